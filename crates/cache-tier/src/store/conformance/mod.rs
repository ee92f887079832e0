//! One suite that every [`Store`] must pass, yours too.
//!
//! ```no_run
//! # fn test(my_store: impl cache_tier::Store) {
//! cache_tier::conformance::check(&my_store, std::thread::sleep).unwrap();
//! # }
//! ```

mod asynchronous;
mod calls;

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use cache_core::Ttl;

use crate::store_kit::{Answer, Answers};
use crate::{Lease, Store, StoreError};

/// A rule of the [`Store`] contract that a store broke.
#[derive(Debug, thiserror::Error)]
#[error("the store {store:?} breaks the rule that {rule}: {cause}")]
#[non_exhaustive]
pub struct Violation {
    /// The store's name.
    pub store: String,
    /// The rule, in words.
    pub rule: &'static str,
    /// What was seen, or the store's own error.
    pub cause: StoreError,
}

type Verdict = Result<(), StoreError>;
type Wait<'a> = &'a dyn Fn(Duration);

/// Tests a store that starts empty, has room for 100 entries and 4 MiB, and sets no lifetime of
/// its own. It removes what it writes. It makes no async call: [`check_async`] does.
///
/// `wait` lets time pass for the store, under two seconds in all: sleep, or advance its clock.
///
/// # Errors
///
/// The first rule that the store breaks.
pub fn check(store: &dyn Store, wait: impl Fn(Duration)) -> Result<(), Violation> {
    type Rule = (&'static str, fn(&dyn Store, Wait<'_>) -> Verdict);
    let rules: [Rule; 11] = [
        ("a read gives the last write", last_write),
        ("any bytes survive", any_bytes),
        ("keys are plain text", plain_keys),
        ("entries end at their deadline", deadlines),
        ("extreme lifetimes work", extreme_lifetimes),
        ("batches act as single calls do", batches),
        ("concurrent reads give whole values", concurrency),
        ("a lease has one holder at a time", leases),
        ("only a live token stores a loaded value", calls::tokens),
        ("writes and removals cancel tokens", calls::cancelled_tokens),
        ("a log keeps its last records in order", calls::logs),
    ];
    rules.into_iter().try_for_each(|(rule, test)| {
        test(store, &wait).and_then(|()| empty(store)).map_err(|cause| Violation {
            store: store.name().into(),
            rule,
            cause,
        })
    })
}

/// As [`check`], through the store's [`execute_async`](Store::execute_async). `block_on` runs one future on your
/// executor, and is called from several threads. [`store_kit`](crate::store_kit#async-calls) has an example.
///
/// # Errors
///
/// The first rule that the store breaks, or that it took no call as async.
pub fn check_async(
    store: impl Store,
    wait: impl Fn(Duration),
    block_on: impl Fn(Answers<'_>) -> Result<Vec<Answer>, StoreError> + Send + Sync + 'static,
) -> Result<(), Violation> {
    let (store, block_on) = (Arc::new(store), Arc::new(block_on));
    let side = asynchronous::AsyncSide { store, block_on, was_used: Arc::default() };
    check(&side, wait)?;
    side.was_used.load(Relaxed).then_some(()).ok_or_else(|| Violation {
        store: side.name().into(),
        rule: "it has async calls",
        cause: "`execute_async` always gave `None`".into(),
    })
}

fn expect<T: PartialEq + Debug>(what: &str, actual: &T, expected: &T) -> Verdict {
    if actual == expected {
        return Ok(());
    }
    let start = |value: &T| format!("{value:?}").chars().take(200).collect::<String>();
    Err(format!("{what} gave {}, not {}", start(actual), start(expected)).into())
}

fn expect_bytes(store: &dyn Store, key: &str, expected: Option<&[u8]>) -> Verdict {
    let actual = store.get(key)?.map(|record| record.bytes);
    expect(&format!("get({})", brief(key)), &actual.as_deref(), &expected)
}

fn expect_keys(store: &dyn Store, prefix: &str, expected: &[&str]) -> Verdict {
    let (mut actual, mut expected) = (store.keys(prefix)?, expected.to_vec());
    actual.sort();
    expected.sort_unstable();
    expect(
        &format!("keys({})", brief(prefix)),
        &actual.iter().map(String::as_str).collect(),
        &expected,
    )
}

fn empty(store: &dyn Store) -> Verdict {
    for key in store.keys("")? {
        expect("removing a listed key", &store.remove(&key)?, &true)?;
    }
    expect_keys(store, "", &[])
}

fn last_write(store: &dyn Store, _: Wait<'_>) -> Verdict {
    expect_bytes(store, "k", None)?;
    for value in [&b"a long first value"[..], b"short"] {
        store.insert("k", value, Ttl::Never)?;
        expect_bytes(store, "k", Some(value))?;
    }
    expect("removing twice", &[store.remove("k")?, store.remove("k")?], &[true, false])?;
    expect_bytes(store, "k", None)
}

fn leases(store: &dyn Store, _: Wait<'_>) -> Verdict {
    let first = store.lease("k")?;
    if matches!(first, Lease::Unsupported) {
        return Ok(());
    }
    let while_held = format!("{first:?}, {:?}", store.lease("k")?);
    expect("asking twice", &while_held.as_str(), &"Granted, Taken")?;
    drop(first);
    expect("asking once it is dropped", &format!("{:?}", store.lease("k")?).as_str(), &"Granted")
}

fn any_bytes(store: &dyn Store, _: Wait<'_>) -> Verdict {
    let large: Vec<u8> =
        (0..1_u32 << 20).map(|index| (index.wrapping_mul(index) >> 7) as u8).collect();
    for value in [&[][..], &[0], b"null", &[0xff, 0xfe, b'\r', b'\n'], &large] {
        store.insert("k", value, Ttl::Never)?;
        expect_bytes(store, "k", Some(value))?;
    }
    Ok(())
}

fn plain_keys(store: &dyn Store, _: Wait<'_>) -> Verdict {
    let long = ["x".repeat(10_000), "x".repeat(9_999) + "y"];
    let mut keys =
        vec!["", "a", "A", "ab", "a b", "a\0", "a\0b", "a\n", "é", "e\u{301}", "\u{10ffff}"];
    keys.extend([
        "a/b", "a\\b", "../a", "/", ".", "CON", "a*", "a?", "a[b]", "a%", "a_", "{a}", "'; --",
    ]);
    keys.extend(long.iter().map(String::as_str));
    for key in &keys {
        store.insert(key, key.as_bytes(), Ttl::Never)?;
    }
    keys.iter().try_for_each(|key| {
        expect_bytes(store, key, Some(key.as_bytes()))?;
        let extensions: Vec<_> =
            keys.iter().copied().filter(|other| other.starts_with(key)).collect();
        expect_keys(store, key, &extensions)
    })
}

fn deadlines(store: &dyn Store, wait: Wait<'_>) -> Verdict {
    let [short, long] = [100, 1_500].map(|millis| Ttl::from(Duration::from_millis(millis)));
    let hour = Ttl::from(Duration::from_secs(3600));
    for (key, ttl) in
        [("short", short), ("long", long), ("hour", hour), ("saved", short), ("saved", Ttl::Never)]
    {
        store.insert(key, b"v", ttl)?;
    }
    wait(Duration::from_millis(150));
    expect_bytes(store, "short", None)?;
    // Only upper bounds are certain: the machine may stall at any point.
    let left = |key| store.get(key).map(|record| record.map(|record| record.ttl));
    expect(
        "1.5 s less 150 ms",
        &(left("long")? <= Some(Duration::from_millis(1_351).into())),
        &true,
    )?;
    wait(Duration::from_millis(1_400));
    expect_keys(store, "", &["hour", "saved"])?;
    expect("removing a dead entry", &store.remove("long")?, &false)?;
    expect("the time left with no deadline", &left("saved")?, &Some(Ttl::Never))?;
    let about_an_hour = Some(Duration::from_secs(3_000).into())..Some(hour);
    expect("an hour less 1.5 s", &about_an_hour.contains(&left("hour")?), &true)
}

fn extreme_lifetimes(store: &dyn Store, _: Wait<'_>) -> Verdict {
    for huge in [Duration::MAX, Duration::from_secs(u64::MAX / 1_000), Duration::from_secs(1 << 32)]
    {
        store.insert("k", b"v", huge.into())?;
        expect_bytes(store, "k", Some(b"v"))?;
    }
    store.insert("k", b"dead", Duration::ZERO.into())?;
    expect_bytes(store, "k", None)?;
    store.insert("k", b"v", Duration::from_nanos(1).into())?;
    store.remove("k").map(drop)
}

fn batches(store: &dyn Store, _: Wait<'_>) -> Verdict {
    store.insert_many(&[])?;
    expect("empty batches", &(store.get_many(&[])?.len(), store.remove_many(&[])?), &(0, 0))?;
    let dead = Duration::ZERO.into();
    store.insert_many(&[
        ("a", b"1", Ttl::Never),
        ("b", b"2", Ttl::Never),
        ("a", b"3", Ttl::Never),
        ("c", b"4", dead),
    ])?;
    let records = store.get_many(&["b", "c", "a", "b"])?;
    let values: Vec<_> =
        records.iter().map(|record| record.as_ref().map(|record| &record.bytes[..])).collect();
    expect("get_many", &values, &vec![Some(&b"2"[..]), None, Some(b"3"), Some(b"2")])?;
    expect("remove_many", &store.remove_many(&["a", "c", "a"])?, &1)?;
    expect_keys(store, "", &["b"])
}

fn concurrency(store: &dyn Store, _: Wait<'_>) -> Verdict {
    let value = |mark: u8| vec![mark; 1_000 + usize::from(mark) * 40];
    let work = |thread: u8| -> Verdict {
        let own = format!("own{thread}");
        for mark in (0..50).map(|round| thread * 50 + round) {
            store.insert("shared", &value(mark), Ttl::Never)?;
            store.insert(&own, &[mark], Ttl::Never)?;
            expect_bytes(store, &own, Some(&[mark]))?;
            if let Some(record) = store.get("shared")? {
                let whole = value(record.bytes.first().copied().unwrap_or_default());
                expect("a contended read", &record.bytes, &whole)?;
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || work(thread)));
        threads
            .map(|thread| thread.join().unwrap_or_else(|_| Err("a call panicked".into())))
            .into_iter()
            .collect()
    })
}

/// One of the suite's keys, quoted and cut short.
fn brief(key: &str) -> String {
    match key.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &key[..end]),
        None => format!("{key:?}"),
    }
}
