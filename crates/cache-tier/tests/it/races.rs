//! What a reader can see while others write.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use cache_tier::{Cache, Loaded, Tiered, Ttl};
use test_support::finishes;

use crate::harness::Rig;
use crate::tiers::READS;

type Write = fn(&Tiered<String, u32>);

/// Each with what it leaves under `"k"`.
const WRITES: [(Write, Option<u32>); 4] = [
    (|cache| cache.insert("k".into(), 2).unwrap(), Some(2)),
    (|cache| _ = cache.remove("k").unwrap(), None),
    (|cache| cache.remove_prefix("k").unwrap(), None),
    (|cache| cache.clear().unwrap(), None),
];

#[test]
fn a_slow_read_never_replaces_what_was_written_meanwhile() {
    for read in READS {
        for (write, expected) in WRITES {
            let rig = Rig::new();
            rig.seed("k", 1, Ttl::Never);
            let seen = rig.lower.interrupt(|| read(&rig.cache), || write(&rig.cache));
            assert!([Some(1), expected].contains(&seen));
            assert_eq!(rig.copies("k"), [expected; 3]);
        }
    }
}

#[test]
fn nor_does_a_slow_load() {
    for (write, expected) in WRITES {
        let rig = Rig::new();
        rig.cache.get_or_insert_with("k".into(), || {
            thread::scope(|scope| _ = scope.spawn(|| write(&rig.cache)));
            1
        });
        assert_eq!(rig.copies("k"), [expected; 3]);
    }
}

#[test]
fn a_read_during_a_slow_write_neither_waits_nor_undoes_it() {
    for read in READS {
        for (write, expected) in WRITES {
            let rig = Rig::new();
            rig.cache.insert("k".into(), 1).unwrap();
            rig.cache.memory().clear();
            rig.lower.interrupt(|| write(&rig.cache), || assert_eq!(read(&rig.cache), Some(1)));
            assert_eq!(rig.copies("k"), [expected; 3]);
        }
    }
}

#[test]
fn a_read_never_goes_back_past_a_write_that_has_returned() {
    finishes(|| {
        let (Rig { cache, upper, .. }, written) = (&Rig::new(), &AtomicU32::new(0));
        thread::scope(|scope| {
            for read in &READS[..3] {
                scope.spawn(move || {
                    while let at_least @ ..20_000 = written.load(SeqCst) {
                        assert!(read(cache).is_none_or(|value| value >= at_least));
                        cache.memory().pop();
                        upper.entries.pop();
                    }
                });
            }
            for value in 1..=20_000 {
                cache.insert("k".into(), value).unwrap();
                written.store(value, SeqCst);
            }
        });
    });
}

#[cfg(feature = "tokio")]
#[test]
fn a_slow_store_leaves_the_executor_free() {
    let (rig, (ticked, tick)) = (Rig::new(), std::sync::mpsc::channel());
    let reading = || {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.spawn(async move { ticked.send(()) });
        runtime.block_on(rig.cache.get_or_insert_async("k".into(), async { 7 }))
    };
    assert_eq!(
        rig.lower.interrupt(reading, || tick.recv_timeout(test_support::secs(30)).unwrap()),
        7
    );
}

fn reload(cache: &Tiered<String, u32>, value: u32, meanwhile: impl FnOnce() + Send) {
    let loader = || {
        thread::scope(|scope| _ = scope.spawn(meanwhile));
        Ok::<_, ()>(Loaded::new(value))
    };
    assert_eq!(cache.reload("k".into(), loader), Ok(value));
}

#[test]
fn a_read_during_a_reload_does_not_keep_the_old_value() {
    for read in &READS[..2] {
        let rig = Rig::new();
        rig.seed("k", 1, Ttl::Never);
        reload(&rig.cache, 2, || assert_eq!(read(&rig.cache), Some(1)));
        assert_eq!(rig.copies("k"), [Some(2); 3]);
    }
}

#[test]
fn a_write_during_a_reload_wins() {
    for (write, expected) in WRITES {
        let rig = Rig::new();
        rig.cache.insert("k".into(), 1).unwrap();
        reload(&rig.cache, 3, || write(&rig.cache));
        assert_eq!(rig.copies("k"), [expected; 3]);
    }
}

#[test]
fn removing_other_keys_does_not_disturb_a_load() {
    let rig = Rig::new();
    let remove_others = || rig.cache.remove_prefix("z").unwrap();
    rig.cache.get_or_insert_with("k".into(), || (remove_others(), 1).1);
    assert_eq!(rig.copies("k"), [Some(1); 3]);
    reload(&rig.cache, 2, remove_others);
    assert_eq!(rig.copies("k"), [Some(2); 3]);
}

#[test]
fn a_refresh_that_is_due_runs_the_loader() {
    let Rig { lower, clock, .. } = Rig::new();
    let memory = Cache::builder().refresh_after(test_support::secs(5)).clock(clock.clone()).build();
    let cache = Tiered::builder(memory).namespace("").store(lower.clone()).build();
    assert_eq!([1, 2].map(|value| cache.get_or_insert_with(0, || value)), [1, 1]);
    clock.advance(test_support::secs(6));
    assert_eq!([3, 4].map(|value| cache.get_or_insert_with(0, || value)), [3, 3]);
    assert_eq!(crate::harness::over(&lower).get(&0), Some(3));
}

#[test]
fn a_value_promoted_during_a_load_gives_way_to_it() {
    let rig = Rig::new();
    rig.cache.get_or_insert_with("k".into(), || {
        rig.seed("k", 1, Ttl::Never);
        assert_eq!(rig.cache.get("k"), Some(1));
        2
    });
    assert_eq!(rig.copies("k"), [Some(2); 3]);
}

#[cfg(feature = "tokio")]
#[test]
fn what_a_circular_async_load_gives_is_not_stored() {
    let rig = Rig::new();
    let inner = rig.cache.get_or_insert_async("k".into(), async { 1 });
    futures_lite::future::block_on(
        rig.cache.get_or_insert_async("k".into(), async { inner.await + 1 }),
    );
    assert_eq!(rig.copies("k"), [Some(2); 3]);
}
