//! Eviction by cost, weight and use.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use cache_core::{Builder, Cache, CacheConfig, LocalCache, ManualClock, Policy, Registry};
use futures_lite::future::block_on;

fn kept<S: BuildHasher>(cache: &Cache<u64, u64, S>, keys: std::ops::Range<u64>) -> usize {
    keys.filter(|key| cache.contains_key(key)).count()
}

/// Each value is its entry's cost.
fn by_value() -> Builder<u64, u64> {
    Cache::builder().cost(|_, &cost| cost)
}

#[test]
fn costly_entries_outlast_cheap_ones_also_when_shards_split() {
    for builder in [by_value().max_entries(6_000), by_value().max_weight(6_000, |_, _| 1)] {
        let cache = builder.build();
        cache.insert_many((0..1_000).map(|key| (key, 1_000)));
        cache.insert_many((1_000..40_000).map(|key| (key, key % 3)));
        assert_eq!((kept(&cache, 0..1_000), cache.len()), (1_000, 6_000));
    }
}

#[test]
fn at_equal_cost_light_entries_outlast_heavy_ones() {
    let cache = Cache::builder().policy(Policy::Worth).max_weight(5_000, |_, &it| it).build();
    cache.insert_many((0..100).map(|key| (key, 1)).chain((100..1_000).map(|key| (key, 40))));
    assert_eq!(kept(&cache, 0..100), 100);
}

#[test]
fn at_equal_cost_used_entries_outlast_a_scan_and_regain_their_uses_after_removal() {
    let cache = Cache::builder().policy(Policy::Worth).max_entries(500).build();
    let mut fresh = 1_000..;
    for key in (0..10).flat_map(|_| 0..100) {
        cache.get_or_insert_with(key, || 0);
        cache.insert(fresh.next().unwrap(), 0);
    }
    cache.remove_many(|&key: &u64| key < 50);
    cache.insert_many((0..50).chain(fresh.take(3_000)).map(|key| (key, 0)));
    assert!(kept(&cache, 0..100) >= 97);
}

#[test]
fn no_cost_keeps_an_unused_entry_for_ever() {
    let cache = by_value().max_entries(100).build();
    cache.insert_many([(0, u64::MAX), (1, u64::MAX)]);
    for key in 2..12_000 {
        cache.insert(key, 0);
        cache.get(&1);
    }
    assert_eq!((kept(&cache, 0..1), kept(&cache, 1..2)), (0, 1));
}

/// Keys under 20 are a thousand times slower to load.
fn take_time(clock: &ManualClock, key: u64) -> u64 {
    clock.advance(Duration::from_micros(if key < 20 { 10_000 } else { 10 }));
    key
}

#[test]
fn every_way_of_loading_keeps_its_slow_results() {
    type Load = fn(&Cache<u64, u64>, &ManualClock, u64);
    let ways: [Load; 4] = [
        |cache, clock, key| _ = cache.get_or_insert_with(key, || take_time(clock, key)),
        |cache, clock, key| {
            _ = block_on(cache.get_or_insert_async(key, async { take_time(clock, key) }));
        },
        |cache, clock, key| {
            _ = cache.reload(key, || Ok::<_, ()>(cache_core::Loaded::new(take_time(clock, key))));
        },
        // A large batch of quick keys takes longer in all than one slow key.
        |cache, clock, key| {
            let more = (1..if key % 1_000 == 999 { 1_500 } else { 1 }).map(|at| key << 20 | at);
            let load = |keys: Vec<u64>| keys.into_iter().map(|key| (key, take_time(clock, key)));
            cache.get_or_insert_many_with(more.chain([key]), load);
        },
    ];
    for load in ways {
        let clock = ManualClock::new();
        let cache =
            Cache::builder().max_entries(200).cost_by_load_time().clock(clock.clone()).build();
        (0..1_200).for_each(|key| load(&cache, &clock, key));
        assert_eq!(kept(&cache, 0..20), 20);
    }

    let clock = ManualClock::new();
    let mut local =
        LocalCache::builder().max_entries(200).cost_by_load_time().clock(clock.clone()).build();
    (0..1_200).for_each(|key| _ = local.get_or_insert_with(key, || take_time(&clock, key)));
    assert!((0..20).all(|key| local.contains_key(&key)));
}

#[test]
fn an_insert_keeps_the_load_time_that_it_replaces_or_gets_the_usual_one() {
    let clock = ManualClock::new();
    // Victims come from samples of the table, which under some hashes pass over a few entries.
    let builder = Cache::builder().hasher(BuildHasherDefault::<DefaultHasher>::new());
    let cache = builder.max_entries(200).cost_by_load_time().clock(clock.clone()).build();
    let load = |key| _ = cache.get_or_insert_with(key, || take_time(&clock, key));
    (0..400).for_each(load);
    cache.insert_many((0..20).chain(5_000..5_040).map(|key| (key, 0)));
    (400..420).for_each(load);
    assert!(kept(&cache, 5_000..5_040) >= 38);
    (420..1_400).for_each(load);
    assert_eq!(kept(&cache, 0..20), 20);
    assert_eq!(kept(&cache, 5_000..5_040), 0);
}

#[test]
fn a_registry_creates_caches_that_time_their_loads_and_refuses_to_change_that() {
    let registry = Registry::<u64, u64>::with_defaults(CacheConfig::new().policy(Policy::Lru));
    let timed = CacheConfig::new().cost_by_load_time(true);
    assert_eq!(registry.configure("timed", timed).unwrap().policy(), Policy::Worth);
    assert_eq!(registry.configure("plain", CacheConfig::new()).unwrap().policy(), Policy::Lru);
    let error = registry.configure("plain", timed).unwrap_err().to_string();
    assert!(error.contains("cannot change `cost_by_load_time`"), "{error}");
}
