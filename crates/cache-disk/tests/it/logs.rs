//! Ages and logs, as a tiered cache asks for them.

use cache_disk::{DiskCache, Store};
use cache_tier::store_kit::{Answer, Call, LogRecord};

use crate::harness::{Rig, files, rig, secs};

fn append(disk: &DiskCache, log: &str, message: &[u8]) {
    let append = Call::Append { log: log.into(), messages: vec![message.into()], keep: 100_000 };
    disk.execute(&[append]).unwrap();
}

fn read(disk: &DiskCache, log: &str) -> Vec<LogRecord> {
    match disk
        .execute(&[Call::ReadLog { log: log.into(), from: 0, most: usize::MAX }])
        .unwrap()
        .pop()
    {
        Some(Answer::Log(records)) => records,
        other => panic!("{other:?}"),
    }
}

fn bytes_in(disk: &DiskCache) -> u64 {
    let logs = files(&disk.dir().join(".cache-disk"), "records");
    files(disk.dir(), "entry").iter().chain(&logs).map(|it| it.1).sum()
}

#[test]
fn a_record_has_its_age() {
    let Rig { disk, clock, .. } = &rig(DiskCache::builder());
    disk.insert("k", "v").unwrap();
    clock.advance(secs(7));
    assert!(disk.tells_ages());
    assert_eq!(Store::get(disk, "k").unwrap().unwrap().age, Some(secs(7)));
}

#[test]
fn old_records_expire_and_indices_rise_after_the_log_has_gone() {
    let Rig { disk, clock, .. } = &rig(DiskCache::builder());
    let expire = Call::ExpireLog { log: "log".into(), after: secs(60) };
    for message in [b"old", b"new"] {
        append(disk, "log", message);
        clock.advance(secs(40));
    }
    let before = read(disk, "log");
    disk.execute(std::slice::from_ref(&expire)).unwrap();
    assert_eq!(read(disk, "log"), before[1..]);
    clock.advance(secs(40));
    let mut last = before[1].index;
    for removal in [expire, Call::RemoveLog("log".into())] {
        disk.execute(&[removal]).unwrap();
        assert_eq!(read(disk, "log"), []);
        append(disk, "log", b"again");
        assert!(std::mem::replace(&mut last, read(disk, "log")[0].index) < last);
    }
}

#[test]
fn entries_and_logs_together_keep_to_the_limit() {
    const LIMIT: u64 = 64 << 10;
    for logs in [1, 12, 100] {
        let rig = rig(DiskCache::builder().max_bytes(LIMIT));
        let handles = [&rig.disk, &rig.reopen(DiskCache::builder())];
        for round in 0..400 {
            let disk = handles[round % 2];
            let log = (round % logs).to_string();
            disk.insert(round.to_string(), [0; 500]).unwrap();
            append(disk, &log, &[round as u8; 1_100]);
            assert!(bytes_in(disk) <= LIMIT, "{logs} logs, round {round}");
            assert_eq!(read(disk, &log).last().unwrap().message[0], round as u8);
        }
        assert!(rig.disk.total_bytes().unwrap() > LIMIT * 2 / 5);
    }
}

#[test]
fn a_log_is_bounded_without_a_limit_and_is_cut_before_entries_are_evicted_for_it() {
    let rig = rig(DiskCache::builder().max_bytes(1 << 20));
    rig.disk.insert("kept", "v").unwrap();
    let unlimited = rig.reopen(DiskCache::builder().max_bytes(u64::MAX).auto_prune(false));
    for _ in 0..300 {
        append(&unlimited, "log", &vec![0; 40_000]);
        assert!(bytes_in(&unlimited) < (8 << 20) + 100);
    }
    rig.disk.insert("new", "v").unwrap();
    assert!(bytes_in(&rig.disk) <= 1 << 20 && rig.disk.contains_key("kept").unwrap());
}

#[test]
fn a_running_tiered_cache_hears_of_the_stores_own_writes_and_removals() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    let tiered: cache_tier::Tiered<String, u8> =
        cache_tier::Tiered::builder(cache_tier::Cache::new(9))
            .namespace("n")
            .invalidate_others()
            .store(disk.clone())
            .build();
    let changes: [(fn(&DiskCache), _); 3] = [
        (|disk| assert!(disk.remove("n:0:=k").unwrap()), None),
        (|disk| assert_eq!(disk.remove_prefix("n:").unwrap(), 1), None),
        (|disk| disk.insert_data("n:0:=k", &2).unwrap(), Some(2)),
    ];
    for (change, expected) in changes {
        tiered.insert("k".into(), 1).unwrap();
        change(disk);
        test_support::eventually(|| tiered.get("k") == expected);
    }
}
