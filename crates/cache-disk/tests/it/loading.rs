//! Loading within one process. `processes` has the rest.

use std::io;
use std::thread;
use std::time::Duration;

use cache_disk::DiskCache;

use crate::harness::{Rig, files, rig};

#[test]
fn threads_and_handles_that_miss_together_share_one_load() {
    let rig = rig(DiskCache::builder());
    let handles = [rig.disk.clone(), rig.reopen(DiskCache::builder())];
    let total = |count: fn(cache_disk::Stats) -> u64| {
        handles.iter().map(|disk| count(disk.stats())).sum::<u64>()
    };
    let load = || {
        while total(|stats| stats.misses) < 16 {
            thread::yield_now();
        }
        7
    };
    thread::scope(|scope| {
        for disk in handles.iter().cycle().take(16) {
            scope.spawn(move || assert_eq!(disk.get_or_insert_data_with("k", load).unwrap(), 7));
        }
    });
    assert_eq!(
        (total(|stats| stats.loads), files(&rig.dir.path().join(".cache-disk"), "lock")),
        (1, vec![])
    );
}

#[test]
fn a_failure_or_a_panic_stores_nothing_and_frees_the_key() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    let error = disk.try_get_or_insert_with("k", || Err::<&str, _>(io::Error::other("down")));
    assert_eq!(error.unwrap_err().to_string(), "down");
    assert!(
        thread::scope(|scope| scope
            .spawn(|| disk.get_or_insert_with("k", || -> &str { panic!() }))
            .join())
        .is_err()
    );
    assert_eq!(
        (disk.get_or_insert_with("k", || "v").unwrap(), disk.stats().load_failures),
        ("v".into(), 2)
    );
    assert!(disk.contains_key("k").unwrap());
}

#[test]
fn a_loader_may_ask_for_its_own_key() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    let outer =
        disk.get_or_insert_data_with("k", || 1 + disk.get_or_insert_data_with("k", || 10).unwrap());
    assert_eq!((outer.unwrap(), disk.get_data("k").unwrap()), (11, Some(11)));
}

#[test]
fn a_write_or_removal_during_a_load_wins() {
    type Meddle = fn(&DiskCache);
    let ways: [(Meddle, Option<Vec<u8>>); 3] = [
        (|disk| _ = disk.remove("k"), None),
        (|disk| disk.clear().unwrap(), None),
        (|disk| disk.insert("k", "new").unwrap(), Some("new".into())),
    ];
    for (meddle, expected) in ways {
        let rig = rig(DiskCache::builder());
        let load = || {
            meddle(&rig.reopen(DiskCache::builder()));
            "old"
        };
        assert_eq!(rig.disk.get_or_insert_with("k", load).unwrap(), b"old");
        assert_eq!(rig.disk.get("k").unwrap(), expected);
    }
}

#[test]
fn a_waiter_loads_for_itself_after_the_timeout() {
    let rig = rig(DiskCache::builder());
    let impatient = rig.reopen(DiskCache::builder().lock_timeout(Duration::from_millis(20)));
    let inner = || impatient.get_or_insert_with("k", || "own").unwrap();
    assert_eq!(rig.disk.get_or_insert_with("k", inner).unwrap(), b"own");
}

#[test]
fn a_value_of_another_type_is_loaded_anew() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    disk.insert_data("k", "text").unwrap();
    assert_eq!(
        (disk.get_or_insert_data_with("k", || 7).unwrap(), disk.get_data("k").unwrap()),
        (7, Some(7))
    );
}

#[test]
fn a_waiter_that_timed_out_still_heeds_a_removal() {
    let rig = rig(DiskCache::builder());
    let impatient = rig.reopen(DiskCache::builder().lock_timeout(Duration::ZERO));
    let stale = || {
        rig.reopen(DiskCache::builder()).remove("k").unwrap();
        "stale"
    };
    rig.disk.get_or_insert_with("k", || impatient.get_or_insert_with("k", stale).unwrap()).unwrap();
    assert_eq!(rig.disk.get("k").unwrap(), None);
}

#[test]
fn a_caller_after_another_process_removed_the_key_does_not_get_the_old_load() {
    let rig = rig(DiskCache::builder());
    thread::scope(|scope| {
        let old = || {
            rig.reopen(DiskCache::builder()).remove("k").unwrap();
            scope.spawn(|| assert_eq!(rig.disk.get_or_insert_with("k", || "new").unwrap(), b"new"));
            while rig.disk.stats().misses < 2 {
                thread::yield_now();
            }
            // Makes it likely that the other call has joined; it must hold either way.
            thread::sleep(Duration::from_millis(20));
            "old"
        };
        rig.disk.get_or_insert_with("k", old).unwrap();
    });
}

#[test]
fn failed_loads_leave_no_lock_files() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder());
    assert!(disk.try_get_or_insert_with("k", || Err::<&str, _>(io::Error::other("down"))).is_err());
    assert_eq!(files(&dir.path().join(".cache-disk"), "lock"), []);
}
