//! Lifetimes and clocks.

use std::time::{Duration, Instant};

use cache_core::RemovalCause::{Expired, Replaced};
use cache_core::{Cache, Clock, ManualClock, Policy, SystemClock, Ttl};

use crate::harness::{Log, Rig, finishes, rig, secs};

fn minute_cache() -> Rig {
    rig(Cache::builder().ttl(secs(60)))
}

#[test]
fn a_dead_entry_is_invisible_everywhere() {
    type Sees = fn(&Cache<&'static str, u64>) -> bool;
    let views: [Sees; 13] = [
        |cache| cache.get("k").is_some(),
        |cache| cache.peek("k").is_some(),
        |cache| cache.contains_key("k"),
        |cache| cache.ttl_of("k").is_some(),
        |cache| !cache.is_empty(),
        |cache| !cache.keys().is_empty(),
        |cache| !cache.values().is_empty(),
        |cache| !cache.expire_times().is_empty(),
        |cache| !cache.get_many(|_: &&str| true).is_empty(),
        |cache| cache.remove("k").is_some(),
        |cache| cache.pop().is_some(),
        |cache| !cache.add("k", 2),
        |cache| cache.insert("k", 2).is_some(),
    ];
    for (index, sees) in views.into_iter().enumerate() {
        for (age, max_stale) in [(59, 0), (60, 0), (60, 60)] {
            let Rig { cache, clock, .. } =
                rig(Cache::builder().ttl(secs(60)).stale_on_error(secs(max_stale)));
            cache.insert("k", 1);
            clock.advance(secs(age));
            assert_eq!(sees(&cache), age < 60, "view {index} at {age} s, stale {max_stale} s");
        }
    }
}

#[test]
fn a_zero_ttl_is_already_dead_and_evicts_nothing() {
    let Rig { cache, removed, .. } = rig(Cache::builder().max_entries(1));
    cache.insert("a", 1);
    assert!(!cache.add_with_ttl("b", 2, Duration::ZERO));
    assert_eq!(cache.insert_with_ttl("a", 3, Duration::ZERO), Some(1));
    assert_eq!(removed.take(), [("b", 2, Expired), ("a", 3, Expired), ("a", 1, Replaced)]);
    assert!(cache.is_empty());
}

#[test]
fn huge_durations_neither_panic_nor_expire() {
    for huge in [Duration::MAX, secs(u64::MAX / 1_000_000_000), secs(300 * 365 * 86_400)] {
        let builder = || {
            let builder = Cache::builder().ttl(huge).time_to_idle(huge).refresh_after(huge);
            builder.stale_on_error(huge).stale_while_refresh(huge)
        };
        let manual = rig(builder());
        for cache in [builder().build(), Cache::builder().ttl(huge).build(), manual.cache] {
            cache.insert("k", 1);
            manual.clock.advance(secs(86_400));
            assert_eq!(cache.get_or_insert_with("k", || 2), 1);
            assert!(cache.ttl_of("k") > Some(secs(86_400).into()));
            assert!(cache.expire_times().iter().all(|(_, at)| *at > Instant::now()));
            assert_eq!((cache.remove_expired(), cache.len()), (0, 1));
        }
    }
}

#[test]
fn advancing_by_the_largest_duration_expires_all_but_the_immortal() {
    let Rig { cache, clock, .. } = minute_cache();
    cache.insert("mortal", 1);
    cache.insert_with_ttl("immortal", 2, Ttl::Never);
    clock.advance(Duration::MAX);
    clock.advance(Duration::MAX);
    assert_eq!(cache.keys(), ["immortal"]);
}

/// Both bounds follow from the order of the readings, so a slow machine cannot fail it.
#[test]
fn the_system_clock_ends_a_life_neither_early_nor_late() {
    finishes(|| {
        for (ttl, policy) in
            [(100, Policy::Adaptive), (100, Policy::Lru), (1_500, Policy::Adaptive)]
        {
            let ttl = Duration::from_millis(ttl);
            let cache = Cache::builder().ttl(ttl).policy(policy).build();
            let before_write = Instant::now();
            cache.insert("k", 1);
            let after_write = Instant::now();
            loop {
                let before_read = Instant::now();
                if cache.get("k").is_none() {
                    break assert!(before_write.elapsed() >= ttl);
                }
                assert!(before_read < after_write + ttl);
            }
        }
    });
}

#[test]
fn stepping_the_wall_clock_changes_no_lifetime() {
    let Rig { cache, clock, .. } = minute_cache();
    cache.insert("k", 1);
    for wall in [clock.wall() + secs(3600), clock.wall() - secs(3600)] {
        clock.set_wall(wall);
        assert_eq!((clock.wall(), cache.ttl_of("k")), (wall, Some(secs(60).into())));
    }
}

#[test]
fn an_immortal_value_outlives_the_deadline_of_the_one_before() {
    for age in [30, 60] {
        let Rig { cache, clock, .. } = minute_cache();
        cache.insert("k", 1);
        clock.advance(secs(age));
        cache.insert_with_ttl("k", 2, Ttl::Never);
        clock.advance(secs(1_000));
        assert_eq!((cache.remove_expired(), cache.get("k")), (0, Some(2)));
    }
}

#[test]
fn a_given_ttl_beats_a_computed_one_which_beats_the_default() {
    let computed = |_: &&str, &value: &u64| (value > 0).then(|| secs(value).into());
    let cache = rig(Cache::builder().ttl(secs(60)).ttl_with(computed)).cache;
    cache.insert("default", 0);
    cache.get_or_insert_with("computed", || 5);
    cache.insert_with_ttl("given", 5, secs(7));
    let left = ["default", "computed", "given"].map(|key| cache.ttl_of(key).unwrap());
    assert_eq!(left, [60, 5, 7].map(|left| secs(left).into()));
}

#[test]
fn hits_put_off_idling_but_not_the_ttl() {
    let Rig { cache, clock, .. } = rig(Cache::builder().ttl(secs(25)).time_to_idle(secs(10)));
    cache.insert_many([("used", 1), ("peeked", 2)]);
    let mut seen = Vec::new();
    for _ in 0..3 {
        clock.advance(secs(9));
        seen.push((cache.get("used"), cache.peek("peeked")));
    }
    assert_eq!(seen, [(Some(1), Some(2)), (Some(1), None), (None, None)]);
}

#[test]
fn ordinary_use_reclaims_dead_entries() {
    type Use = fn(&Cache<u64, u64>);
    let uses: [Use; 2] = [|cache| _ = cache.get(&0), |cache| _ = cache.insert(0, 0)];
    for use_it in uses {
        let Rig { cache, clock, removed } = rig(Cache::builder().max_entries(2_000));
        cache.insert_many_with_ttl((1..=1_000).map(|key| (key, 0)), secs(1));
        cache.insert_with_ttl(0, 0, secs(60));
        clock.advance(secs(1));
        (0..100).for_each(|_| use_it(&cache));
        assert_eq!(removed.take().iter().filter(|event| event.2 == Expired).count(), 1_000);
    }
}

#[test]
fn deadlines_can_be_asked_about() {
    let Rig { cache, clock, .. } = minute_cache();
    cache.insert("k", 1);
    cache.insert_with_ttl("immortal", 1, Ttl::Never);
    let deadline = clock.now() + secs(60);
    assert_eq!(cache.expire_times(), [("k", deadline)]);
    assert_eq!(cache.is_expired_at("k", deadline), Some(true));
    assert_eq!(cache.is_expired_at("k", clock.now() + secs(59)), Some(false));
    assert_eq!((cache.is_expired("k"), cache.is_expired("absent")), (Some(false), None));
    clock.advance(secs(60));
    assert_eq!((cache.is_expired("k"), cache.is_expired("immortal")), (Some(true), Some(false)));
}

#[test]
fn a_new_clock_keeps_the_time_left() {
    let Rig { cache, clock: old, .. } = minute_cache();
    cache.insert("k", 1);
    old.advance(secs(20));
    let new = ManualClock::new();
    new.advance(secs(1_000));
    cache.set_clock(new.clone());
    old.advance(secs(100));
    assert_eq!(cache.expire_times(), [("k", new.now() + secs(40))]);

    cache.set_clock(SystemClock);
    cache.insert("other", 2);
    cache.set_clock(new.clone());
    new.advance(secs(40));
    assert_eq!(cache.get("k"), None);
}

#[test]
fn entries_without_a_deadline_read_no_clock() {
    struct Counting(Log<()>);
    impl Clock for Counting {
        fn now(&self) -> Instant {
            self.0.writer()(());
            Instant::now()
        }
        fn wall(&self) -> std::time::SystemTime {
            unreachable!("memory has no use for the date")
        }
    }
    let readings = Log::new();
    let cache = Cache::builder().max_entries(2).clock(Counting(readings.clone())).build();
    readings.take();
    for key in 0..10 {
        cache.get_or_insert_with(key, || key);
        cache.get(&key);
    }
    assert_eq!((cache.len(), readings.take().len()), (2, 0));

    cache.clear();
    cache.insert_with_ttl(0, 0, secs(60));
    cache.insert(1, 1);
    assert_ne!(readings.take().len(), 0);
    assert_eq!((cache.get(&1), readings.take().len()), (Some(1), 0));
}

#[test]
fn the_system_clock_can_follow_a_manual_one_that_has_run_for_centuries() {
    let clock = ManualClock::new();
    let cache = Cache::builder().clock(clock.clone()).ttl(secs(60)).build();
    cache.insert("old", 1);
    clock.advance(secs(600 * 365 * 24 * 3_600));
    cache.set_clock(SystemClock);
    assert_eq!(cache.get("old"), None);
    cache.insert_with_ttl("new", 2, Ttl::Never);
    assert_eq!((cache.get("old"), cache.get("new")), (None, Some(2)));
}
