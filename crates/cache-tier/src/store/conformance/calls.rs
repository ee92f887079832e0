//! The rules for load permits and logs. A store that answers neither passes them.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use cache_core::Ttl;

use super::{Verdict, Wait, expect, expect_bytes, expect_keys};
use crate::store_kit::{Answer, Call, KeyFilter, LoadToken, LogRecord};
use crate::{Store, StoreError};

pub(super) fn call(store: &dyn Store, call: Call) -> Result<Answer, StoreError> {
    let [answer] =
        store.execute(&[call])?.try_into().map_err(|_| "one call did not get one answer")?;
    Ok(answer)
}

/// `None` if the store has no tokens.
fn begin(store: &dyn Store, key: &str, supersedes: bool) -> Result<Option<LoadToken>, StoreError> {
    let token = LoadToken::random();
    let answer = call(store, Call::BeginLoad { key: key.into(), token, supersedes })?;
    Ok((!matches!(answer, Answer::Unsupported)).then_some(token))
}

fn finish(
    store: &dyn Store,
    key: &str,
    token: Option<LoadToken>,
    value: Option<&[u8]>,
    is_copy: bool,
) -> Result<bool, StoreError> {
    let (token, value) =
        (token.ok_or("only some loads get a token")?, value.map(|it| (it.into(), Ttl::Never)));
    match call(store, Call::FinishLoad { key: key.into(), token, value, is_copy })? {
        Answer::Flag(was_live) => Ok(was_live),
        other => Err(format!("FinishLoad gave {other:?}").into()),
    }
}

pub(super) fn tokens(store: &dyn Store, _: Wait<'_>) -> Verdict {
    let Some(token) = begin(store, "k", false)? else { return Ok(()) };
    expect_bytes(store, "k", None)?;
    expect_keys(store, "", &[])?;
    call(store, Call::AbandonLoad { key: "k".into(), token })?;
    expect(
        "finishing an abandoned load",
        &finish(store, "k", Some(token), Some(b"late"), false)?,
        &false,
    )?;
    begin(store, "k", false)?;
    expect("removing a key that has only a token", &store.remove("k")?, &false)?;

    let hour = Ttl::from(Duration::from_secs(3_600));
    store.insert("k", b"old", hour)?;
    let [copy, first, second] =
        [begin(store, "k", false)?, begin(store, "k", false)?, begin(store, "k", false)?];
    expect_bytes(store, "k", Some(b"old"))?;
    expect("keeping its deadline", &store.get("k")?.is_some_and(|it| it.ttl <= hour), &true)?;
    let ends = [
        finish(store, "k", copy, Some(b"copy"), true)?,
        finish(store, "k", first, Some(b"first"), false)?,
        finish(store, "k", second, Some(b"second"), false)?,
        finish(store, "k", first, Some(b"again"), false)?,
    ];
    expect("finishing a copy, two loads and the first again", &ends, &[true, true, false, false])?;
    expect_bytes(store, "k", Some(b"first"))?;
    let [earlier, later] = [begin(store, "k", false)?, begin(store, "k", true)?];
    let ends = [
        finish(store, "k", earlier, Some(b"earlier"), false)?,
        finish(store, "k", later, None, false)?,
    ];
    expect("finishing a load, and one that supersedes it", &ends, &[false, true])?;
    expect_bytes(store, "k", None)
}

pub(super) fn cancelled_tokens(store: &dyn Store, _: Wait<'_>) -> Verdict {
    let changes: [(_, Option<&[u8]>); 4] = [
        (Call::Insert(vec![("ab".into(), b"new"[..].into(), Ttl::Never)]), Some(b"new")),
        (Call::Remove(vec!["ab".into()]), None),
        (Call::Remove(vec!["ab".into()]), None),
        (Call::RemoveMatching(KeyFilter::new("a", |rest| rest == "b")), None),
    ];
    for (change, left) in changes {
        let (token @ Some(_), other) = (begin(store, "ab", false)?, begin(store, "ac", false)?)
        else {
            return Ok(());
        };
        let what = format!("finishing loads of its key and another after {change:?}");
        call(store, change)?;
        let ends = [
            finish(store, "ab", token, Some(b"late"), false)?,
            finish(store, "ac", other, Some(b"v"), false)?,
        ];
        expect(&what, &ends, &[false, true])?;
        expect_bytes(store, "ab", left)?;
    }
    for _ in 0..50 {
        let token = begin(store, "k", false)?;
        thread::scope(|scope| {
            let load = scope.spawn(|| finish(store, "k", token, Some(b"late"), false).map(drop));
            store.remove("k")?;
            load.join().unwrap_or_else(|_| Err("a call panicked".into()))
        })?;
        expect_bytes(store, "k", None)?;
    }
    Ok(())
}

pub(super) fn logs(store: &dyn Store, _: Wait<'_>) -> Verdict {
    if !store.has_logs() {
        return Ok(());
    }
    let (log, other): (Arc<str>, Arc<str>) = ("a:../*".into(), "A:../*".into());
    let records = |request| match call(store, request)? {
        Answer::Log(records) => Ok::<_, StoreError>(records),
        other => Err(format!("reading a log gave {other:?}").into()),
    };
    let read = |log: &Arc<str>, from, most| records(Call::ReadLog { log: log.clone(), from, most });
    let append = |log: &Arc<str>, numbers: std::ops::Range<u16>, keep| {
        let messages = numbers.map(|it| it.to_le_bytes().into()).collect();
        call(store, Call::Append { log: log.clone(), messages, keep })
    };
    let numbers = |records: &[LogRecord]| -> Vec<_> {
        records
            .iter()
            .map(|it| it.message[..].try_into().map_or(u16::MAX, u16::from_le_bytes))
            .collect()
    };

    expect(
        "a missing log",
        &(read(&log, 0, 10)?, records(Call::LogEnd(log.clone()))?),
        &(vec![], vec![]),
    )?;
    append(&log, 0..3, 100)?;
    append(&other, 7..8, 100)?;
    append(&log, 3..5, 100)?;
    let all = read(&log, 0, 10)?;
    expect("its messages", &numbers(&all), &vec![0, 1, 2, 3, 4])?;
    expect("rising indices", &all.is_sorted_by(|one, next| one.index < next.index), &true)?;
    expect("reading from the second", &&read(&log, all[1].index, 2)?[..], &&all[1..3])?;
    expect("reading from just past it", &&read(&log, all[1].index + 1, 9)?[..], &&all[2..])?;
    expect("reading past the end", &read(&log, all[4].index + 1, 9)?, &vec![])?;
    expect("its end", &&records(Call::LogEnd(log.clone()))?[..], &&all[4..])?;
    call(
        store,
        Call::AwaitLog { log: log.clone(), after: all[3].index, wait: Duration::from_secs(1) },
    )?;
    call(store, Call::RemoveMatching(KeyFilter::new("", |_| true)))?;
    expect_keys(store, "", &[])?;
    expect("the log after all keys were removed", &read(&log, 0, 10)?, &all)?;

    for start in (5..2_005).step_by(100) {
        append(&log, start..start + 100, 10)?;
    }
    let kept = read(&log, 0, 5_000)?;
    expect("keeping about 10 of 2,005", &(1..1_000).contains(&kept.len()), &true)?;
    expect("the last of them", &numbers(&kept), &(0..2_005).skip(2_005 - kept.len()).collect())?;
    expect("rising indices", &(kept[0].index > all[4].index), &true)?;
    call(store, Call::RemoveLog(log.clone()))?;
    expect(
        "a removed log and another",
        &[read(&log, 0, 9)?.len(), read(&other, 0, 9)?.len()],
        &[0, 1],
    )?;
    call(store, Call::RemoveLog(other)).map(drop)
}
