//! Trouble with the cache costs no value, and opening a directory surprises nobody.

use std::time::SystemTime;

use cache_disk::{DiskCache, DiskError, ManualClock, Ttl};
use test_support::secs;

#[test]
fn a_value_that_cannot_be_stored_is_returned_and_counted() {
    let disk = DiskCache::builder().max_bytes(1_000).open().unwrap();
    assert_eq!(disk.get_or_insert_with("large", || [7; 2_000]).unwrap(), [7; 2_000]);
    let early = std::time::UNIX_EPOCH - std::time::Duration::from_secs(1);
    assert_eq!(disk.get_or_insert_data_with("odd", || early).unwrap(), early);
    let stats = disk.stats();
    assert_eq!((stats.rejections, stats.errors, stats.entries), (1, 1, 0));

    std::fs::create_dir(disk.path_of("blocked")).unwrap();
    assert_eq!(disk.get_or_insert_with("blocked", || "value").unwrap(), b"value");
    assert_eq!(disk.stats().errors, 2);
    std::fs::remove_dir(disk.path_of("blocked")).unwrap();
}

#[test]
fn a_read_only_cache_serves_loads_and_changes_nothing() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let builder = || DiskCache::builder().dir(&dir).clock(clock.clone());
    let writer = builder().ttl(secs(5)).open().unwrap();
    writer.insert_with_ttl("kept", "1", Ttl::Never).unwrap();
    writer.insert("expired", "2").unwrap();
    clock.advance(secs(5));
    let files = || -> Vec<SystemTime> {
        let paths =
            [writer.path_of("kept"), writer.path_of("expired"), dir.path().join(".cache-disk")];
        paths.map(|path| path.metadata().unwrap().modified().unwrap()).into()
    };
    let (before, disk) = (files(), builder().read_only(true).destroy_on_drop(true).open().unwrap());
    assert_eq!(
        (disk.get("kept").unwrap(), disk.get("expired").unwrap()),
        (Some(b"1".into()), None)
    );
    assert_eq!(disk.get_or_insert_with("new", || "3").unwrap(), b"3");
    for result in
        [disk.insert("k", ""), disk.clear(), disk.prune().map(drop), disk.remove("kept").map(drop)]
    {
        assert!(matches!(result, Err(DiskError::ReadOnly { .. })));
    }
    drop(disk);
    assert_eq!(files(), before);
    assert!(builder().dir(dir.path().join("missing")).read_only(true).open().is_err());
}

#[test]
fn an_opener_that_names_no_limit_prunes_nothing_by_surprise() {
    let dir = tempfile::tempdir().unwrap();
    let first = DiskCache::builder().dir(&dir).max_bytes(1 << 30).max_entries(13).open().unwrap();
    (0..12).for_each(|key| first.insert(key.to_string(), vec![0; 1 << 20]).unwrap());
    let second = DiskCache::open(&dir).unwrap();
    second.insert("a", "").and(second.insert("b", "")).unwrap();
    assert_eq!(second.len().unwrap(), 13);

    // As the first release left it.
    std::fs::remove_file(dir.path().join(".cache-disk/limits")).unwrap();
    assert_eq!(DiskCache::open(&dir).unwrap().prune().unwrap(), []);
}

#[test]
fn removal_by_prefix_takes_entries_and_running_loads() {
    let disk = DiskCache::builder().stats(false).open().unwrap();
    for key in ["a1", "a2", "b1"] {
        disk.insert(key, "").unwrap();
    }
    disk.get_or_insert_with("a3", || (assert_eq!(disk.remove_prefix("a").unwrap(), 2), "").1)
        .unwrap();
    assert_eq!((disk.keys().unwrap(), disk.stats().misses), (vec!["b1".to_owned()], 0));
}

#[test]
fn a_sweep_takes_no_file_from_a_writer_that_lives() {
    let disk = DiskCache::builder().prune_every(1).open().unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let own = DiskCache::builder().dir(disk.dir()).prune_every(1).open().unwrap();
            scope.spawn(move || {
                (0..200).for_each(|key| own.insert(format!("{thread} {key}"), "v").unwrap());
            });
        }
    });
    assert_eq!(disk.len().unwrap(), 800);
}

#[cfg(all(feature = "tokio", target_os = "linux"))]
#[tokio::test]
async fn two_thousand_loads_at_once_hold_few_descriptors_and_are_all_stored() {
    const LOADS: usize = 2_000;
    let disk = DiskCache::builder().open().unwrap();
    let all_loading = std::sync::Arc::new(tokio::sync::Barrier::new(LOADS));
    let load = |key: usize| {
        let (disk, all_loading) = (disk.clone(), all_loading.clone());
        async move {
            let loader = async {
                if all_loading.wait().await.is_leader() {
                    assert!(std::fs::read_dir("/proc/self/fd").unwrap().count() < 600);
                }
                "v"
            };
            disk.get_or_insert_async(key.to_string(), loader).await.unwrap()
        }
    };
    (0..LOADS).map(load).collect::<tokio::task::JoinSet<_>>().join_all().await;
    assert_eq!((disk.len().unwrap(), disk.stats().errors), (LOADS, 0));
}
