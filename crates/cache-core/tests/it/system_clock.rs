//! Lifetimes under the real clock, where hits and writes take shortcuts that a manual one disables.

use std::time::{Duration, Instant};

use cache_core::{Cache, LocalCache, Ttl};

use crate::harness::secs;

#[test]
fn a_local_cache_ends_a_life_neither_early_nor_late() {
    // The longer one starts on the path that reads only the coarse clock.
    for ttl in [3, 400].map(Duration::from_millis) {
        let mut local = LocalCache::builder().ttl(ttl).build();
        let before = Instant::now();
        local.insert(1, ());
        let written = Instant::now();
        loop {
            let is_over = written.elapsed() >= ttl;
            let is_hit = local.get(&1).is_some();
            assert!(is_hit || before.elapsed() >= ttl, "it expired early");
            if is_over {
                break assert!(!is_hit);
            }
        }
    }
}

#[test]
fn a_long_lifetime_is_never_longer_than_asked_for_and_a_hit_renews_an_idle_one() {
    let time_left = |cache: &Cache<u8, ()>| match cache.ttl_of(&1) {
        Some(Ttl::After(left)) => left,
        other => panic!("{other:?}"),
    };
    let (fixed, idle) =
        (Cache::builder().ttl(secs(20)).build(), Cache::builder().time_to_idle(secs(20)).build());
    for cache in [&fixed, &idle] {
        cache.insert(1, ());
        assert!(time_left(cache) <= secs(20));
    }
    // Each new cache meets the scheduler's tick at another point.
    for _ in 0..30 {
        let cache = Cache::builder().ttl(secs(20)).build();
        std::thread::sleep(Duration::from_micros(1_700));
        cache.insert(1, ());
        assert!(time_left(&cache) <= secs(20));
    }
    std::thread::sleep(secs(1) / 2);
    let before = Instant::now();
    assert!(fixed.get(&1).is_some() && idle.get(&1).is_some());
    assert!(time_left(&fixed) <= secs(39) / 2);
    let left = time_left(&idle);
    assert!(left <= secs(20) && left + before.elapsed() > secs(39) / 2, "{left:?}");
}
