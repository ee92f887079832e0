//! Copying what a store has given to memory.

use cache_core::{Cache, Loaded};

type Change = fn(&Cache<u32, u32>);

/// Each with what it leaves under the key 0.
const CHANGES: [(Change, Option<u32>); 7] = [
    (|cache| _ = cache.remove(&0), None),
    (|cache| _ = (cache.insert(0, 2), cache.remove(&0)), None),
    (|cache| _ = cache.get_or_insert_with(0, || 2), Some(2)),
    (|cache| cache.begin_write(0).commit(Loaded::new(2)), Some(2)),
    (|cache| _ = cache.remove_many(|key: &u32| *key == 0), None),
    (|cache| cache.invalidate_tag("tag"), None),
    (Cache::clear, None),
];

/// A cache that is limited by weight starts with one shard.
fn splitting() -> Cache<u32, u32> {
    Cache::builder().max_weight(100_000, |_, _| 1).build()
}

#[test]
fn a_copy_never_undoes_a_change_whatever_else_is_written_and_however_shards_split() {
    for (change, expected) in CHANGES {
        for others in [0, 1, 2_000, 20_000] {
            let cache = splitting();
            let pending = cache.begin_copy(0);
            cache.insert_many((1..=others).map(|key| (key, key)));
            let later = cache.begin_copy(0);
            change(&cache);
            cache.insert_many((1..=others / 10).map(|key| (key, key)));
            for pending in [pending, later] {
                pending.promote(Loaded::new(1).tagged(["tag"]));
            }
            assert_eq!(cache.get(&0), expected);
        }
    }
}

#[test]
fn shards_that_are_split_off_take_copies_and_notice_changes() {
    let cache = splitting();
    drop(cache.begin_copy(0));
    cache.insert_many((1_000..30_000).map(|key| (key, key)));
    for key in 0..1_000 {
        let pending = cache.begin_copy(key);
        if key % 2 == 1 {
            cache.remove(&key);
        }
        pending.promote(Loaded::new(key));
        assert_eq!(cache.contains_key(&key), key % 2 == 0);
    }
}

#[test]
fn other_copies_and_one_write_stop_no_copy_and_many_writes_stop_few() {
    for (writes, at_least) in [(0, 10_000), (1, 10_000), (100, 9_800)] {
        let cache = Cache::new(100_000);
        let pending: Vec<_> = (0..10_000).map(|key| cache.begin_copy(key)).collect();
        cache.insert_many((10_000..).take(writes).map(|key| (key, 0)));
        for pending in pending {
            pending.promote(Loaded::new(1));
        }
        assert!(cache.len() - writes >= at_least, "{} after {writes} writes", cache.len());
    }
}
