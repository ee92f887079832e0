//! Uses of the default policy that LRU handles well, and that favouring frequent keys could ruin.

use cache_core::{Builder, Cache};

#[test]
fn large_entries_that_are_seen_once_do_not_flush_small_hot_ones() {
    for (hot, small, large) in [(10_000, 1 << 10, 300 << 10), (500, 10, 200), (3_000, 1, 30)] {
        let cache = Cache::builder().max_weight(2 * hot * small, |_, &weight| weight).build();
        for key in (0..3).flat_map(|_| 0..hot) {
            cache.get_or_insert_with(key, || small);
        }
        for key in hot..hot + 400 {
            cache.get_or_insert_with(key, || large);
        }
        let kept = (0..hot).filter(|key| cache.contains_key(key)).count() as u64;
        assert!(kept * 100 >= hot * 95, "{kept} of {hot}");
    }
}

/// The share of `steps` reads that find the key written `lag` steps before. Nothing is reloaded.
fn found_after_write(cache: &Cache<u64, u64>, lag: u64, steps: std::ops::Range<u64>) -> f64 {
    let found = steps.clone().filter(|&key| {
        cache.insert(key + lag, 1 + key % 9);
        cache.get(&key).is_some()
    });
    found.count() as f64 / (steps.end - steps.start) as f64
}

fn full(builder: Builder<u64, u64>) -> Cache<u64, u64> {
    let cache = builder.build();
    cache.insert_many((1 << 40..).take(12_000).map(|key| (key, 5)));
    cache
}

#[test]
fn a_key_that_is_written_and_read_soon_after_is_found_almost_from_the_start() {
    let cache = full(Cache::builder().max_entries(10_000));
    assert!(found_after_write(&cache, 200, 0..50_000) >= 0.99);
}

#[test]
fn a_key_that_is_written_and_read_later_is_found_at_any_capacity_lag_and_weight() {
    for (capacity, lag) in [(60, 20), (1_000, 30), (1_000, 480), (6_000, 2_500)] {
        let by_weight = Cache::builder().max_weight(5 * capacity, |_, &weight| weight);
        for builder in [Cache::builder().max_entries(capacity as usize), by_weight] {
            let cache = full(builder);
            found_after_write(&cache, lag, 0..3 * capacity + 500);
            let found = found_after_write(&cache, lag, 3 * capacity + 500..5 * capacity + 1_000);
            assert!(found >= 0.99, "{found} at lag {lag} in {cache:?}");
        }
    }
}

#[test]
fn the_window_gives_its_room_back_when_frequent_keys_need_it() {
    let cache = full(Cache::builder().max_entries(1_000));
    assert!(found_after_write(&cache, 450, 0..10_000) > 0.8);
    let (mut rng, mut hits) = (fastrand::Rng::with_seed(1), 0);
    for step in 0..40_000 {
        let key = rng.u64(..900) << 20;
        hits += u32::from(cache.get(&key).is_some() && step >= 30_000);
        cache.add(key, 1);
        cache.insert(1 << 50 | step, 1);
    }
    assert!(hits > 9_500, "{hits}");
}

#[test]
fn weights_near_the_largest_number_do_not_overflow() {
    let cache = Cache::builder().max_weight(u64::MAX - 1, |_, &weight| weight).build();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5_000 {
        let (key, weight) = (rng.u8(..20), rng.u64(..) >> rng.u32(..4));
        cache.get(&rng.u8(..20));
        cache.insert(key, weight);
        assert_eq!(cache.get(&key), Some(weight));
    }
}
