//! Limits on count and weight.

use std::sync::Arc;
use std::thread;

use cache_core::RemovalCause::{Evicted, Rejected, Replaced};
use cache_core::{Cache, Policy};

use crate::harness::{Rig, finishes, rig, secs};

fn each_policy() -> impl Iterator<Item = cache_core::Builder<u64, u64>> {
    Policy::ALL.iter().map(|&policy| Cache::builder().policy(policy))
}

fn weighted(limit: u64, shards: usize) -> Rig {
    rig(Cache::builder().max_weight(limit, |_, &weight| weight).shards(shards))
}

#[test]
fn a_million_concurrent_loads_never_pass_the_limit_and_leave_nothing_behind() {
    finishes(|| {
        // Every copy of a key or value, in an entry or a claim, holds one count of this.
        let alive = Arc::new(());
        let builder = Cache::builder().max_entries(1_000).shards(4).ttl(secs(3600));
        let cache = builder.on_remove(|_, _, cause| assert_eq!(cause, Evicted)).stats(true).build();
        thread::scope(|scope| {
            for thread in 0..8 {
                let (cache, alive) = (&cache, &alive);
                scope.spawn(move || {
                    for key in 0..125_000 {
                        cache.get_or_insert_with((thread, key, alive.clone()), || alive.clone());
                        assert!(cache.len() <= 1_000);
                    }
                });
            }
        });
        assert_eq!((cache.keys().len(), cache.stats().evictions), (1_000, 999_000));
        assert_eq!(Arc::strong_count(&alive), 1 + 2 * 1_000);
    });
}

#[test]
fn every_capacity_is_respected_exactly() {
    for capacity in (0..=10).chain([usize::MAX]) {
        for builder in each_policy() {
            let cache = builder.max_entries(capacity).build();
            for key in 0..30 {
                assert_eq!(cache.get_or_insert_with(key, || key), key);
                assert_eq!(cache.contains_key(&key), capacity > 0);
                assert_eq!(cache.len(), capacity.min(key as usize + 1));
            }
            assert_eq!(cache.is_full(), capacity <= 10);
            assert_eq!(cache.max_entries(), (capacity <= 10).then_some(capacity));
        }
    }
}

#[test]
fn the_default_limit_is_256_entries() {
    let cache = Cache::default();
    cache.insert_many((0..300).map(|key| (key, ())));
    assert_eq!(cache.len(), 256);
}

#[test]
fn a_cache_below_its_limit_evicts_nothing_however_it_is_sharded() {
    for shards in [0, 1, 3, 64, usize::MAX] {
        let Rig { cache, clock, .. } = rig(Cache::builder().max_entries(500).shards(shards));
        cache.insert_many((0..490).map(|key| (key, 0)));
        for round in 1..20 {
            cache.insert_many_with_ttl((0..10).map(|key| (round * 1_000 + key, 0)), secs(1));
            clock.advance(secs(1));
        }
        assert_eq!((cache.stats().evictions, cache.len()), (0, 490));
    }
}

#[test]
fn a_heavy_entry_is_kept_and_one_over_the_limit_is_refused() {
    for shards in [1, 8, 64] {
        let Rig { cache, removed, .. } = weighted(100, shards);
        cache.insert("heavy", 60);
        cache.insert("too heavy", 101);
        assert_eq!(removed.take(), [("too heavy", 101, Rejected)]);
        assert_eq!((cache.entries(), cache.stats().rejections), (vec![("heavy", 60)], 1));

        cache.insert("all of it", 100);
        assert_eq!(removed.take(), [("heavy", 60, Evicted)]);
        assert!(cache.is_full());
    }
}

#[test]
fn a_refused_overwrite_leaves_no_outdated_value_unless_the_caller_is_told() {
    let Rig { cache, removed, .. } = weighted(100, 1);
    cache.insert("k", 1);
    assert_eq!(cache.try_insert("k", 101).unwrap_err().value, 101);
    assert_eq!((cache.get("k"), removed.take()), (Some(1), vec![]));

    assert_eq!(cache.insert("k", 101), Some(1));
    assert_eq!(removed.take(), [("k", 101, Rejected), ("k", 1, Replaced)]);
    assert_eq!(cache.get("k"), None);
}

#[test]
fn maximal_weights_do_not_overflow_and_zero_counts_as_one() {
    for shards in [1, 4] {
        let cache = weighted(u64::MAX, shards).cache;
        cache.insert_many([("a", u64::MAX), ("b", u64::MAX), ("b", u64::MAX), ("c", 0), ("d", 0)]);
        assert_eq!((cache.len(), cache.weight()), (2, 2));
    }
}

#[test]
fn limits_on_count_and_weight_both_hold() {
    let builder = Cache::builder().policy(Policy::Fifo).max_entries(2);
    let cache = builder.max_weight(10, |_, &weight| weight).build();
    cache.insert_many([("a", 1), ("b", 1), ("c", 1)]);
    assert_eq!(cache.keys(), ["b", "c"]);
    cache.insert("d", 10);
    assert_eq!(cache.keys(), ["d"]);
}

#[test]
fn overwrite_evicts_nothing() {
    for builder in each_policy() {
        let cache = builder.max_entries(3).build();
        cache.insert_many([(0, 0), (1, 0), (2, 0)]);
        cache.insert_many((0..100).map(|value| (1, value)));
        assert_eq!(cache.get_many([0, 1, 2]), [(0, 0), (1, 99), (2, 0)]);
    }
}

#[test]
fn shrinking_evicts_in_policy_order_and_growing_loses_nothing() {
    let Rig { cache, removed, .. } = rig(Cache::builder().policy(Policy::Lru).max_entries(100));
    cache.insert_many((0..100).map(|key| (key, 0)));
    cache.get(&0);
    cache.set_max_entries(10);
    assert_eq!(removed.take(), (1..=90).map(|key| (key, 0, Evicted)).collect::<Vec<_>>());

    cache.set_max_entries(usize::MAX);
    cache.insert_many((100..1_000).map(|key| (key, 0)));
    assert_eq!((cache.len(), removed.take()), (910, vec![]));
}

#[test]
fn weights_stay_within_the_limit_and_add_up_under_contention() {
    finishes(|| {
        let builder = Cache::builder().max_weight(200, |_, &weight| weight).shards(8);
        let cache = builder.build();
        thread::scope(|scope| {
            for seed in 0..4 {
                let (cache, mut rng) = (&cache, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    for _ in 0..20_000 {
                        match rng.u8(..100) {
                            0 => cache.clear(),
                            1 => cache.set_max_weight(rng.u64(100..=200)),
                            2..20 => _ = cache.remove(&rng.u8(..40)),
                            _ => _ = cache.insert(rng.u8(..40), rng.u64(1..120)),
                        }
                        assert!(cache.weight() <= 200);
                    }
                });
            }
        });
        assert_eq!(cache.weight(), cache.values().iter().sum::<u64>());
    });
}

#[test]
fn keys_that_all_collide_stay_apart() {
    #[derive(Default)]
    struct Constant;
    impl std::hash::Hasher for Constant {
        fn write(&mut self, _: &[u8]) {}
        fn finish(&self) -> u64 {
            0
        }
    }
    let hasher = std::hash::BuildHasherDefault::<Constant>::new();
    let cache = Cache::builder().max_entries(50).shards(4).hasher(hasher).build();
    for key in (0..100).cycle().take(1_000) {
        assert_eq!(cache.get_or_insert_with(key, || key), key);
    }
    assert_eq!(cache.len(), 50);
}
