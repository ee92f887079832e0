//! Limits, order and cost.

use std::fs::{self, File};

use cache_disk::PruneReason::{TooLarge, TooMany, TooOld};
use cache_disk::{Clock, DiskBuilder, DiskCache, DiskError, Evict, Ttl};
use serde_json::Value;

use crate::harness::{Rig, files, padded, rig, secs};

#[test]
fn the_forty_recorded_prunes_replay_exactly() {
    let Some(path) = test_support::reference("disk/prune.json") else { return };
    let text = fs::read_to_string(path).unwrap();
    let scenarios: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert_eq!(scenarios.len(), 40);
    for scenario in scenarios {
        let rig = rig(DiskCache::builder());
        let now = rig.clock.wall();
        for entry in scenario["entries"].as_array().unwrap() {
            let key = entry["key"].as_str().unwrap();
            rig.clock.set_wall(now - secs(entry["age_s"].as_u64().unwrap()));
            let writer = rig.reopen(DiskCache::builder().max_bytes(u64::MAX));
            writer.insert(key, padded(key, entry["size"].as_u64().unwrap() as usize)).unwrap();
        }
        rig.clock.set_wall(now);
        let builder = DiskCache::builder()
            .evict(if scenario["evict"] == "lru" { Evict::Lru } else { Evict::Fifo })
            .max_bytes(scenario["max_size"].as_u64().unwrap_or(u64::MAX))
            .max_entries(scenario["max_n"].as_u64().map_or(usize::MAX, |limit| limit as usize))
            .max_age(scenario["max_age_s"].as_u64().map_or(Ttl::Never, |age| secs(age).into()));
        rig.reopen(builder).prune().unwrap();
        assert_eq!(
            Value::from(rig.disk.keys().unwrap()),
            scenario["survivors"],
            "{}",
            scenario["name"]
        );
    }
}

#[test]
fn a_prune_takes_the_too_old_then_by_count_then_by_size_and_says_so() {
    let builder = DiskCache::builder().max_entries(3).max_bytes(1_000).auto_prune(false);
    let Rig { disk, clock, .. } = &rig(builder);
    for (key, size) in [("a", 100), ("b", 100), ("c", 900), ("d", 200)] {
        disk.insert(key, padded(key, size)).unwrap();
    }
    disk.insert_with_ttl("e", padded("e", 100), secs(1)).unwrap();
    clock.advance(secs(1));
    let pruned = disk
        .prune()
        .unwrap()
        .into_iter()
        .map(|pruned| (pruned.key.unwrap(), pruned.bytes, pruned.reason));
    let expected =
        [("e", 100, TooOld), ("a", 100, TooMany), ("b", 100, TooLarge), ("c", 900, TooLarge)];
    assert_eq!(
        pruned.collect::<Vec<_>>(),
        expected.map(|(key, bytes, reason)| (key.to_owned(), bytes, reason))
    );
    assert_eq!(disk.total_bytes().unwrap(), 200);
}

#[test]
fn a_write_that_passes_a_limit_prunes_at_once_and_hits_count_only_under_lru() {
    let by_count = || DiskCache::builder().max_entries(3);
    let by_size = || DiskCache::builder().max_bytes(300);
    let cases = [(by_count(), "a"), (by_size(), "a"), (by_count().evict(Evict::Fifo), "b")];
    for (builder, survivor) in cases {
        let Rig { disk, .. } = &rig(builder.prune_every(u32::MAX));
        for key in ["a", "b", "c"] {
            disk.insert(key, padded(key, 100)).unwrap();
        }
        _ = (disk.get("a"), disk.contains_key("b"));
        disk.insert("d", padded("d", 100)).unwrap();
        assert_eq!(disk.keys().unwrap(), [survivor, "c", "d"]);
    }
}

#[test]
fn the_mtime_decides_the_order_and_not_the_age() {
    let Rig { disk, clock, .. } =
        &rig(DiskCache::builder().max_entries(2).max_age(secs(60)).auto_prune(false));
    for key in ["a", "b", "c"] {
        disk.insert(key, "v").unwrap();
    }
    for (key, age) in [("c", 2_000), ("b", 1_000)] {
        File::options()
            .write(true)
            .open(disk.path_of(key))
            .unwrap()
            .set_modified(clock.wall() - secs(age))
            .unwrap();
    }
    disk.prune().unwrap();
    assert_eq!(disk.keys().unwrap(), ["a", "b"]);
}

#[test]
fn entries_dated_in_the_future_do_not_keep_new_ones_out() {
    let rig = rig(DiskCache::builder());
    rig.disk.insert("future", "v").unwrap();
    rig.clock.set_wall(rig.clock.wall() - secs(3600));
    let disk = rig.reopen(DiskCache::builder().max_entries(2));
    for key in ["a", "b", "c"] {
        rig.clock.advance(secs(1));
        disk.insert(key, "v").unwrap();
    }
    assert_eq!(rig.disk.keys().unwrap(), ["b", "c"]);
}

#[test]
fn an_oversized_value_is_refused_and_costs_nothing_else() {
    let Rig { disk, .. } = &rig(DiskCache::builder().max_bytes(1_000));
    disk.insert("k", padded("k", 1_000)).unwrap();
    let error = disk.insert("k", padded("k", 1_001)).unwrap_err();
    assert!(matches!(error, DiskError::TooLarge { bytes: 1_001, limit: 1_000, .. }), "{error}");
    assert_eq!((disk.get("k").unwrap(), disk.stats().rejections), (Some(padded("k", 1_000)), 1));
}

#[test]
fn the_routine_prune_comes_by_count_or_by_time() {
    let builder = DiskCache::builder;
    let cases: [(DiskBuilder, u64, Option<usize>); 5] = [
        (builder(), 1, Some(20)),
        (builder(), 5, Some(1)),
        (builder().prune_every(3), 1, Some(3)),
        (builder().prune_interval(secs(60)), 59, Some(20)),
        (builder().auto_prune(false), 60, None),
    ];
    for (builder, wait, expected) in cases {
        let Rig { disk, clock, .. } = &rig(builder);
        disk.insert_with_ttl("dead", "v", secs(1)).unwrap();
        clock.advance(secs(wait));
        let writes =
            (1..50).find(|_| disk.insert("k", "v").is_ok() && !disk.path_of("dead").exists());
        assert_eq!(writes, expected);
    }
}

/// A file that no journal announced is found only by a walk, so it shows whether one happens.
#[test]
fn writes_to_a_large_full_cache_do_not_walk_it() {
    let builder = || DiskCache::builder().max_entries(40_000);
    let rig = rig(builder().auto_prune(false));
    (0..40_000).for_each(|key| rig.disk.insert(key.to_string(), "v").unwrap());
    let (disk, other) = (rig.reopen(builder()), rig.reopen(builder()));
    _ = (disk.prune(), other.prune());
    fs::write(disk.path_of("unannounced"), b"CSDE\x01\x00\xfe\xff cut").unwrap();
    for key in 40_000..41_000 {
        [&disk, &other][key % 2].insert(key.to_string(), "v").unwrap();
    }
    assert_eq!(files(rig.dir.path(), "entry").len(), 40_001);
    assert_eq!(disk.prune().unwrap().len(), 1);
}

#[test]
fn overwriting_one_key_keeps_disk_use_flat() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder());
    let work = dir.path().join(".cache-disk");
    for round in 0..10_000_u32 {
        disk.insert("k", round.to_le_bytes()).unwrap();
        assert!(
            work.join("journal").metadata().map_or(0, |journal| journal.len()) <= (16 << 10) + 128
        );
    }
    assert_eq!((files(dir.path(), "entry").len(), files(&work, "tmp").len()), (1, 0));
}

#[test]
fn handles_that_take_turns_keep_one_exact_lru_order() {
    let builder = || DiskCache::builder().max_entries(8);
    let rig = rig(builder());
    let handles = [rig.reopen(builder()), rig.reopen(builder()), rig.reopen(builder())];
    let model = cache_tier::Cache::builder().max_entries(8).policy(cache_tier::Policy::Lru).build();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..4_000 {
        rig.clock.advance(secs(1));
        let (disk, key) = (rng.choice(&handles).unwrap(), rng.u8(..20).to_string());
        match rng.u8(..10) {
            0 => assert_eq!(disk.remove(&key).unwrap(), model.remove(&key).is_some()),
            1..5 => assert_eq!(disk.get(&key).unwrap(), model.get(&key)),
            _ => {
                let value = vec![rng.u8(..)];
                disk.insert(&key, &value).unwrap();
                model.insert(key, value);
            }
        }
    }
}

#[test]
fn short_lived_handles_keep_the_journal_short_too() {
    let rig = rig(DiskCache::builder());
    for _ in 0..1_500 {
        rig.reopen(DiskCache::builder()).insert("k", "v").unwrap();
    }
    assert!(rig.dir.path().join(".cache-disk/journal").metadata().unwrap().len() < 16 << 10);
}

#[test]
fn naming_only_the_most_entries_lifts_the_default_limit_on_bytes() {
    let rig = rig(DiskCache::builder().max_entries(1_000));
    (0..15).for_each(|key| rig.disk.insert(key.to_string(), vec![0; 1 << 20]).unwrap());
    let unnamed = rig.reopen(DiskCache::builder());
    (15..30).for_each(|key| unnamed.insert(key.to_string(), vec![0; 1 << 20]).unwrap());
    assert_eq!(rig.disk.len().unwrap(), 30);
}
