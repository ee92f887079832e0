//! Refreshing early and serving stale values.

use cache_core::RemovalCause::Expired;
use cache_core::{Cache, Loaded};

use crate::harness::{PausedLoad, Rig, finishes, rig, secs, waiter};

/// A cache with a TTL of 60 s whose `"k"` is 1 and `age` seconds old.
fn aged(builder: cache_core::Builder<&'static str, u64>, age: u64) -> Rig {
    let rig = rig(builder.ttl(secs(60)));
    rig.cache.insert("k", 1);
    rig.clock.advance(secs(age));
    rig
}

#[test]
fn a_slow_refresh_runs_once_and_is_stored() {
    finishes(|| {
        let Rig { cache, clock, .. } = aged(Cache::builder().refresh_after(secs(10)), 9);
        assert_eq!(cache.get_or_insert_with("k", || 0), 1);
        clock.advance(secs(1));
        let refresh = PausedLoad::start(&cache);
        for _ in 0..3 {
            clock.advance(secs(10));
            assert_eq!((cache.get_or_insert_with("k", || 0), cache.get("k")), (1, Some(1)));
        }
        assert_eq!(refresh.finish(Ok(2)), Ok(2));
        assert_eq!((cache.get("k"), cache.ttl_of("k")), (Some(2), Some(secs(60).into())));
    });
}

#[test]
fn a_stuck_refresh_does_not_keep_the_old_value_past_its_ttl() {
    finishes(|| {
        let Rig { cache, clock, .. } = aged(Cache::builder().refresh_after(secs(10)), 10);
        let refresh = PausedLoad::start(&cache);
        clock.advance(secs(50));
        assert_eq!(cache.get("k"), None);
        let late = waiter(&cache, Ok(0));
        assert_eq!((refresh.finish(Ok(2)), late.join().unwrap()), (Ok(2), Ok(2)));
    });
}

#[test]
fn a_failed_refresh_keeps_the_live_value_and_is_tried_again() {
    let cache = aged(Cache::builder().refresh_after(secs(10)), 10).cache;
    assert_eq!(cache.get_or_load("k"), Some(1));
    assert_eq!(cache.try_get_or_insert_with("k", || Err("down")), Ok(1));
    assert_eq!(cache.get_or_insert_with("k", || 2), 2);
}

#[test]
fn a_stale_value_is_served_during_one_refresh_up_to_its_age() {
    finishes(|| {
        let Rig { cache, clock, removed } =
            aged(Cache::builder().stale_while_refresh(secs(30)), 60);
        assert_eq!((cache.len(), cache.remove_expired(), removed.take()), (0, 0, vec![]));
        let refresh = PausedLoad::start(&cache);
        clock.advance(secs(29));
        assert_eq!((cache.get_or_insert_with("k", || 0), cache.get("k")), (1, None));
        clock.advance(secs(1));
        let late = waiter(&cache, Ok(0));
        assert_eq!((refresh.finish(Ok(2)), late.join().unwrap()), (Ok(2), Ok(2)));
        assert_eq!((cache.len(), removed.take()), (1, vec![("k", 1, Expired)]));
    });
}

#[test]
fn a_stale_value_stands_in_for_an_error_up_to_its_age() {
    finishes(|| {
        let Rig { cache, clock, .. } = aged(Cache::builder().stale_on_error(secs(30)), 89);
        let load = PausedLoad::start(&cache);
        let waiter = waiter(&cache, Ok(0));
        assert_eq!((load.finish(Err("down")), waiter.join().unwrap()), (Ok(1), Ok(1)));

        let load = PausedLoad::start(&cache);
        clock.advance(secs(1));
        assert_eq!(load.finish(Err("down")), Err("down"));
    });
}

#[test]
fn each_kind_of_stale_serving_needs_its_own_option() {
    for builder in [Cache::builder(), Cache::builder().stale_while_refresh(secs(30))] {
        let cache = aged(builder, 60).cache;
        assert_eq!(cache.try_get_or_insert_with("k", || Err("down")), Err("down"));
    }
}

#[test]
fn a_removed_value_is_never_served_stale() {
    let cache = aged(Cache::builder().stale_on_error(secs(30)), 60).cache;
    assert_eq!(cache.remove_many(|_: &&str| true), 0);
    assert_eq!(cache.try_get_or_insert_with("k", || Err("down")), Err("down"));
}

#[test]
fn stale_values_count_towards_the_limit() {
    let Rig { cache, removed, .. } =
        aged(Cache::builder().max_entries(1).stale_on_error(secs(30)), 60);
    cache.insert("new", 2);
    assert_eq!((cache.len(), removed.take()), (1, vec![("k", 1, Expired)]));
}

#[test]
fn a_reload_replaces_a_fresh_value_and_supersedes_a_load() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        assert_eq!(cache.reload("k", || Ok::<_, ()>(Loaded::new(2))), Ok(2));
        assert_eq!((load.finish(Ok(1)), cache.get("k")), (Ok(1), Some(2)));
        assert_eq!((cache.reload("k", || Err("down")), cache.get("k")), (Err("down"), Some(2)));
        assert_eq!(cache.reload("k", || Ok::<_, ()>(Loaded::uncached(3))), Ok(3));
        assert_eq!(cache.get("k"), None);
    });
}

#[test]
fn a_value_served_through_an_outage_does_not_idle_out() {
    let Rig { cache, clock, .. } =
        aged(Cache::builder().refresh_after(secs(2)).time_to_idle(secs(10)), 0);
    for _ in 0..30 {
        clock.advance(secs(1));
        assert_eq!(cache.try_get_or_insert_with("k", || Err("down")), Ok(1));
    }
}

#[test]
fn a_key_that_a_batch_refresh_leaves_out_loses_its_value() {
    let cache = aged(Cache::builder().refresh_after(secs(10)), 10).cache;
    assert_eq!((cache.get_or_insert_many_with(["k"], |_| []), cache.get("k")), (vec![], None));
}
