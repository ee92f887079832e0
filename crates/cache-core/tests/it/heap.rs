//! A cache gives its heap bytes back.

use cache_core::{Cache, LocalCache, ManualClock, Policy};
use test_support::heap::{Counting, Growth, growth_during};

use crate::harness::secs;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn the_count_tells_what_is_kept_from_what_was_freed() {
    let (_kept, growth) = growth_during(|| vec![0_u8; 5_000].repeat(2));
    assert_eq!(growth, Growth { kept: 10_000, peak: 15_000 });
}

const FULL: u64 = 12_000;
const LEFT: u64 = 100;

/// Checks that what `build` returns holds under a tenth of its bytes after `shrink`.
fn check<C>(how: &str, build: impl FnOnce() -> C, shrink: impl FnOnce(&mut C)) {
    let (mut cache, Growth { kept: full, .. }) = growth_during(build);
    let left = full + growth_during(|| shrink(&mut cache)).1.kept;
    assert!(left < full / 10, "{how}: {left} of {full} bytes are left");
}

/// Each value is its weight. The cache has evicted, so that the policy has its full size too.
fn full(policy: Policy, clock: &ManualClock) -> Cache<u64, u64> {
    let builder = Cache::builder().max_weight(FULL, |_, &weight| weight).policy(policy).shards(4);
    let cache = builder.ttl(secs(10)).clock(clock.clone()).build();
    cache.insert_many((0..FULL + 2_000).map(|key| (key, 1)));
    cache
}

#[test]
fn memory_comes_back_however_a_cache_shrinks() {
    type Shrink = fn(&Cache<u64, u64>, &ManualClock);
    let ways: [(&str, Shrink); 9] = [
        ("remove_many", |cache, _| _ = cache.remove_many(|key: &u64| *key >= LEFT)),
        ("remove", |cache, _| (LEFT..2 * FULL).for_each(|key| _ = cache.remove(&key))),
        ("pop", |cache, _| (LEFT..FULL).for_each(|_| _ = cache.pop())),
        ("clear", |cache, _| cache.clear()),
        ("fewer entries", |cache, _| cache.set_max_entries(LEFT as usize)),
        ("less weight", |cache, _| cache.set_max_weight(LEFT)),
        ("heavier entries", |cache, _| {
            cache.insert_many(cache.keys().into_iter().rev().map(|key| (key, FULL / LEFT)));
        }),
        ("remove_expired", |cache, clock| {
            clock.advance(secs(10));
            cache.remove_expired();
        }),
        ("expiry during use", |cache, clock| {
            clock.advance(secs(10));
            (0..FULL / 5).for_each(|step| _ = cache.insert(step % LEFT, 1));
        }),
    ];
    for policy in [Policy::Adaptive, Policy::Lru, Policy::Lfu, Policy::Worth] {
        for (how, shrink) in ways {
            let clock = ManualClock::new();
            check(&format!("{how}, {policy:?}"), || full(policy, &clock), |it| shrink(it, &clock));
        }
    }
}

#[test]
fn memory_comes_back_however_a_local_cache_shrinks() {
    type Shrink = fn(&mut LocalCache<u64, u64>);
    let ways: [(&str, Shrink); 4] = [
        ("retain", |cache| cache.retain(|key, _| *key < LEFT)),
        ("remove", |cache| (LEFT..2 * FULL).for_each(|key| _ = cache.remove(&key))),
        ("clear", LocalCache::clear),
        ("fewer entries", |cache| cache.set_max_entries(LEFT as usize)),
    ];
    for (how, shrink) in ways {
        let fill = || {
            let mut cache = LocalCache::new(FULL as usize);
            cache.extend((0..FULL + 2_000).map(|key| (key, 1)));
            cache
        };
        check(how, fill, shrink);
    }
}

#[test]
fn the_records_of_tags_stay_bounded() {
    let cache = Cache::new(100);
    let churn = |from: u64| {
        for key in from..from + 60_000 {
            cache.insert_tagged(key, 0, [key.to_string()]);
            cache.invalidate_tag(format!("unused {key}"));
        }
    };
    let first = growth_during(|| churn(0)).1.kept;
    let second = growth_during(|| churn(60_000)).1.kept;
    assert!(first < 2 << 20 && second < first / 10, "{first} bytes, then {second} more");
}
