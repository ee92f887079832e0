//! Atomicity, threads and waiting.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;
use std::time::Duration;

use cache_token::{TokenCache, TokenError};
use test_support::finishes;

use crate::harness::{Rig, assert_filled, both_layouts, fill, python_rig, rig};

#[test]
fn an_error_or_a_panic_undoes_entries_tokens_dictionaries_and_own_sql() {
    for Rig { cache, .. } in &both_layouts() {
        cache.insert("kept", "old").unwrap();
        let attempt = |fail: fn() -> Result<(), TokenError>| {
            cache.transaction(|tx| {
                fill(tx, 1, 100);
                cache.remove("kept")?;
                tx.get_or_create_token("word")?;
                tx.sql().execute("CREATE TABLE own (x)", [])?;
                assert_eq!(tx.len()?, 100);
                fail()
            })
        };
        assert!(attempt(|| Err(TokenError::Closed)).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| attempt(|| panic!()))).is_err());
        assert_eq!(
            (
                cache.keys().unwrap(),
                cache.token_count().unwrap(),
                cache.table_exists("own").unwrap()
            ),
            (vec!["kept".into()], 0, false)
        );
        attempt(|| Ok(())).unwrap();
        assert_filled(cache, 1, 100);
    }
}

#[test]
fn a_failed_inner_step_leaves_the_rest_and_an_ended_transaction_takes_no_more() {
    let cache = TokenCache::in_memory().unwrap();
    let outer = cache.transaction(|tx| {
        tx.insert("outer", "")?;
        assert!(
            tx.transaction(|inner| inner.insert("inner", "").and(Err::<(), _>(TokenError::Closed)))
                .is_err()
        );
        assert!(tx.compact().is_err() && tx.close().is_err());
        tx.keys()
    });
    assert_eq!(outer.unwrap(), ["outer".into()]);
    let ended = cache.transaction(|tx| {
        tx.sql().execute_batch("ROLLBACK")?;
        tx.insert("after", "")
    });
    assert!(
        matches!(ended, Err(TokenError::Transaction(_))) && !cache.contains_key("after").unwrap()
    );
}

#[test]
fn while_another_writes_reads_go_on_and_writes_time_out() {
    finishes(|| {
        let rig = rig(TokenCache::builder().busy_timeout(Duration::from_millis(50)));
        let cache = &rig.cache;
        cache.insert("k", "old").unwrap();
        let meanwhile = || {
            assert_eq!(cache.get("k").unwrap(), Some("old".into()));
            assert!(matches!(cache.insert("k", "mine"), Err(TokenError::Busy { .. })));
            assert!(matches!(cache.flush(), Err(TokenError::Busy { .. })));
        };
        let other = rig.sql();
        other.execute_batch("BEGIN IMMEDIATE; DELETE FROM entries").unwrap();
        meanwhile();
        assert_eq!(rig.reopen(TokenCache::builder()).len().unwrap(), 1);
        other.execute_batch("ROLLBACK").unwrap();
        let in_another_thread = || thread::scope(|scope| scope.spawn(meanwhile).join().unwrap());
        cache.transaction(|tx| tx.insert("k", "new").map(|()| in_another_thread())).unwrap();
        assert_eq!((cache.get("k").unwrap(), cache.total_hits().unwrap()), (Some("new".into()), 3));
    });
}

#[test]
fn one_handle_serves_many_threads() {
    let [native, python] = both_layouts();
    for cache in [&native.cache, &python.cache, &TokenCache::in_memory().unwrap()] {
        thread::scope(|scope| {
            for kind in 0..4 {
                scope.spawn(move || {
                    fill(cache, kind, 200);
                    assert_filled(cache, kind, 200);
                });
            }
        });
        assert_eq!((cache.len().unwrap(), cache.total_hits().unwrap()), (800, 800));
    }
}

#[test]
fn the_wal_stays_bounded_under_overlapping_readers_and_shrinks_afterwards() {
    let rig = rig(TokenCache::builder());
    let mut value = vec![0; 50_000];
    fastrand::Rng::with_seed(1).fill(&mut value);
    let write = |count| {
        (0..count)
            .map(|_| rig.cache.insert("k", &value).map(|()| rig.file_len("-wal")).unwrap())
            .max()
    };
    let peak = thread::scope(|scope| {
        let (has_read, next_read) = std::sync::mpsc::sync_channel(0);
        // The writer waits for the readers now and then, since the WAL must grow while one is stalled.
        let writer = scope.spawn(move || {
            (0..50).flat_map(|_| next_read.recv().map(|()| write(40))).max().flatten()
        });
        // One of the two is always inside a read.
        let readers = [rig.sql(), rig.sql()];
        for (next, previous) in
            [(0, 1), (1, 0)].into_iter().cycle().take_while(|_| !writer.is_finished())
        {
            readers[next].execute_batch("BEGIN; SELECT count(*) FROM entries").unwrap();
            _ = readers[previous].execute_batch("COMMIT");
            _ = has_read.try_send(());
            thread::sleep(Duration::from_millis(2));
        }
        writer.join().unwrap()
    });
    assert!(peak < Some(40 << 20), "{peak:?} of 100 MB written");
    write(200);
    assert!(rig.file_len("-wal") < 5 << 20);
}

#[test]
fn hits_saved_by_a_transaction_that_rolls_back_are_pending_again() {
    for Rig { cache, .. } in &both_layouts() {
        cache.insert("k", "").unwrap();
        cache.get("k").unwrap();
        let undone =
            cache.transaction(|tx| tx.remove("other").and(Err::<(), _>(TokenError::Closed)));
        assert_eq!((undone.is_err(), cache.total_hits().unwrap()), (true, 1));
        cache.transaction(|tx| tx.remove("other")).unwrap();
        assert_eq!(cache.total_hits().unwrap(), 1);
    }
}

#[test]
fn reads_go_on_through_an_upgrade() {
    for _ in 0..15 {
        let rig = python_rig();
        rig.cache.insert("k", "").unwrap();
        let (other, started) = (rig.reopen(TokenCache::builder()), std::sync::Barrier::new(2));
        thread::scope(|scope| {
            let upgrade = scope.spawn(|| (started.wait(), other.upgrade().unwrap()));
            started.wait();
            while !upgrade.is_finished() {
                assert!(rig.cache.contains_key("k").unwrap());
            }
        });
    }
}

#[test]
fn an_upgrade_spares_a_table_that_refers_to_the_entries() {
    let rig = python_rig();
    rig.cache.insert("k", "").unwrap();
    let notes = "CREATE TABLE notes (hash, seq, FOREIGN KEY (hash, seq) REFERENCES Cache_Entries ON DELETE CASCADE);
        INSERT INTO notes VALUES ('k', 0)";
    rig.sql().execute_batch(notes).unwrap();
    assert!(
        matches!(rig.cache.upgrade(), Err(TokenError::Referenced { table, .. }) if table == "notes")
    );
    assert_eq!(rig.ask::<i64>("SELECT count(*) FROM notes"), 1);
}
