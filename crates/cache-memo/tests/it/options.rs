//! The options that set up the cache.

use std::sync::LazyLock;

use cache_memo::{ManualClock, Policy, SharedCache, SharedValue, Ttl, memoize};
use test_support::secs;

use crate::run;

#[test]
fn sizes_policies_and_lifetimes_reach_the_cache() {
    const POLICY: Policy = Policy::Mru;
    #[memoize]
    fn default() {}
    #[memoize(max_entries = 5 * 2, policy = "LRU", ttl = "1h 30m")]
    fn literal() {}
    #[memoize(unbounded, policy = POLICY, ttl = secs(7),)]
    fn computed() {}
    #[memoize(policy = Fifo, ttl = "never")]
    fn bare() {}

    let caches = [default::cache(), literal::cache(), computed::cache(), bare::cache()];
    assert_eq!(
        caches.map(|cache| (cache.max_entries(), cache.policy(), cache.ttl())),
        [
            (Some(256), Policy::Adaptive, Ttl::Never),
            (Some(10), Policy::Lru, secs(5_400).into()),
            (None, Policy::Mru, secs(7).into()),
            (Some(256), Policy::Fifo, Ttl::Never),
        ]
    );
    _ = (default, literal, computed, bare);
}

#[test]
fn a_weigher_sees_the_key_and_the_ok_value() {
    #[memoize(max_weight = 10, weigher = |key, value| (key.len() + value.len()) as u64, stats)]
    fn twice(text: &str) -> Result<String, ()> {
        (!text.is_empty()).then(|| text.repeat(2)).ok_or(())
    }
    assert_eq!([twice("abc"), twice("long")], [Ok("abcabc".into()), Ok("longlong".into())]);
    assert_eq!((twice::cache().weight(), twice::cache().stats().rejections), (9, 1));
}

#[test]
fn refreshing_stale_serving_and_idling_work() {
    #[memoize(skip(up), ttl = "1m", refresh_after = "10s", stale_on_error = "1m", stale_while_refresh = secs(1))]
    fn fetch(up: bool) -> Result<u64, ()> {
        up.then(run).ok_or(())
    }
    #[memoize(time_to_idle = "10s")]
    fn idle() -> u64 {
        run()
    }
    let clock = ManualClock::new();
    fetch::cache().set_clock(clock.clone());
    idle::cache().set_clock(clock.clone());
    let after = |seconds| clock.advance(secs(seconds));
    let results = [(0, true), (9, true), (1, true), (119, false), (1, false)].map(|(wait, up)| {
        after(wait);
        fetch(up)
    });
    assert_eq!(results, [Ok(1), Ok(1), Ok(2), Ok(2), Err(())]);
    let results = [0, 9, 9, 10].map(|wait| {
        after(wait);
        idle()
    });
    assert_eq!(results, [3, 3, 3, 4]);
}

#[test]
fn each_call_counts_as_one_hit_or_one_miss() {
    #[memoize(stats)]
    fn identity(n: u8) -> u8 {
        n
    }
    assert_eq!([1, 1, 1, 2].map(identity), [1, 1, 1, 2]);
    let stats = identity::cache().stats();
    assert_eq!((stats.hits, stats.misses, stats.loads), (2, 2, 2));
}

#[test]
fn functions_that_share_a_cache_share_its_limit_and_nothing_else() {
    static SHARED: LazyLock<SharedCache> = LazyLock::new(|| {
        let weigh = |_: &_, value: &SharedValue| {
            value.downcast_ref::<String>().map_or(1, |text| text.len() as u64)
        };
        SharedCache::builder().max_weight(100, weigh).clock(ManualClock::new()).build()
    });
    #[memoize(cache = SHARED)]
    fn upper(text: &str) -> String {
        text.to_uppercase()
    }
    #[memoize(cache = SHARED, ttl = "5s")]
    fn lower(text: &str) -> String {
        text.to_lowercase()
    }
    #[memoize(cache = SHARED)]
    fn size<T>(_text: &str) -> usize {
        size_of::<T>()
    }
    for _ in 0..2 {
        assert_eq!([upper("Ab"), lower("Ab")], ["AB", "ab"]);
        assert_eq!([size::<u8>("Ab"), size::<u16>("Ab")], [1, 2]);
    }
    assert_eq!((SHARED.len(), SHARED.weight()), (4, 6));
    assert_eq!(SHARED.ttl_of(&lower::cache_key("Ab")), Some(secs(5).into()));
    upper::invalidate_all();
    assert_eq!((upper::invalidate("Ab"), lower::invalidate("Ab"), SHARED.len()), (false, true, 2));
}

#[test]
fn costly_results_outlast_cheap_ones() {
    #[memoize(max_entries = 50, cost_by_load_time)]
    fn timed(n: u64) -> u64 {
        if n == 0 {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        n
    }

    #[memoize(max_entries = 50, policy = "worth", cost = |_, value| *value)]
    fn priced(n: u64) -> u64 {
        if n == 0 { 1_000 } else { 1 }
    }

    (0..300).for_each(|n| _ = (timed(n), priced(n)));
    assert!(timed::cache().contains_key(&0) && priced::cache().contains_key(&0));
}
