//! Listeners, and other code of the user's that the cache runs.

use std::panic::catch_unwind;
use std::sync::Arc;

use cache_core::RemovalCause::{Cleared, Evicted, Expired, Popped, Removed, Replaced};
use cache_core::{Cache, Change, Policy};
use futures_lite::future::block_on;

use crate::harness::{Log, Own, Rig, finishes, rig, secs, self_aware};

#[test]
fn each_departed_value_is_reported_once_with_its_cause() {
    let Rig { cache, clock, removed } = rig(Cache::builder().policy(Policy::Fifo).max_entries(2));
    cache.insert_many([("a", 1), ("a", 2), ("b", 3), ("c", 4)]);
    block_on(cache.get_or_insert_async("d", async { 5 }));
    cache.remove("c");
    cache.pop();
    assert_eq!(
        removed.take(),
        [
            ("a", 1, Replaced),
            ("a", 2, Evicted),
            ("b", 3, Evicted),
            ("c", 4, Removed),
            ("d", 5, Popped)
        ]
    );

    cache.insert_with_ttl("overwritten", 6, secs(1));
    cache.insert_with_ttl("cleared", 7, secs(2));
    clock.advance(secs(1));
    assert_eq!(removed.take(), [], "nothing watches an idle cache");
    cache.insert("overwritten", 8);
    clock.advance(secs(1));
    cache.clear();
    drop(cache);
    assert_eq!(
        removed.take(),
        [("overwritten", 6, Expired), ("cleared", 7, Expired), ("overwritten", 8, Cleared)]
    );
}

#[test]
fn on_insert_hears_of_stored_values_only() {
    let log = Log::new();
    let write = log.writer();
    let cache =
        Cache::builder().on_insert(move |&k, &new, old| write((k, new, old.copied()))).build();
    cache.insert_many([("a", 1), ("a", 2)]);
    cache.add("a", 3);
    cache.insert_with_ttl("b", 4, secs(0));
    cache.get_or_insert_with("c", || 5);
    assert_eq!(log.take(), [("a", 1, None), ("a", 2, Some(1)), ("c", 5, None)]);
}

#[test]
fn on_get_hears_of_real_reads_only() {
    let log = Log::new();
    let write = log.writer();
    let cache =
        Cache::builder().on_get(move |read| write((read.key.copied(), read.value.copied())));
    let cache = cache.build();
    cache.insert("a", 1);
    _ = (cache.peek("a"), cache.contains_key("a"), cache.ttl_of("a"), cache.add("a", 2));
    _ = (
        cache.get("a"),
        cache.get("b"),
        cache.get_or_load("c"),
        cache.get_or_insert_with("d", || 4),
    );
    assert_eq!(
        log.take(),
        [(Some("a"), Some(1)), (None, None), (Some("c"), None), (Some("d"), None)]
    );
}

#[test]
fn listeners_may_use_their_own_cache_and_key() {
    finishes(|| {
        for &policy in Policy::ALL {
            let cache = self_aware(|own: Own<u64, u64>| {
                // Values of 0 come from here, and start no further round.
                let react = move |&key: &u64, &value: &u64| {
                    let Some(cache) = own.get().filter(|_| value != 0) else { return };
                    cache.insert(key, 0);
                    assert_eq!(cache.get(&key), Some(0));
                    cache.remove(&key);
                    assert_eq!(cache.get_or_insert_with(key, || 0), 0);
                };
                let (on_insert, on_get) = (react.clone(), react.clone());
                Cache::builder()
                    .policy(policy)
                    .on_remove(move |key, value, _| react(key, value))
                    .on_insert(move |key, value, _| on_insert(key, value))
                    .on_get(move |read| _ = read.key.zip(read.value).map(|(k, v)| on_get(k, v)))
                    .build()
            });
            cache.insert(1, 1);
            assert_eq!(cache.get_or_insert_with(2, || 2), 2);
            assert_eq!(cache.get_many([1, 2]), [(1, 0), (2, 0)]);
        }
    });
}

#[test]
fn an_entry_that_a_listener_puts_back_keeps_its_ttl() {
    let cache = self_aware(|own: Own<u64, u64>| {
        let put_back = move |&key: &_, &value: &_, _| {
            own.get().unwrap().insert_with_ttl(key, value, secs(5));
        };
        Cache::builder().clock(cache_core::ManualClock::new()).on_remove(put_back).build()
    });
    cache.insert(1, 1);
    assert_eq!((cache.remove(&1), cache.ttl_of(&1)), (Some(1), Some(secs(5).into())));
}

#[test]
fn a_listener_panic_reaches_the_caller_after_the_other_events() {
    let log = Log::new();
    let write = log.writer();
    let listener = move |&key: &u64, (): &(), _| {
        assert_ne!(key, 0, "the listener fails");
        write(key);
    };
    let cache = Cache::builder().policy(Policy::Fifo).on_remove(listener).build();
    cache.insert_many((0..3).map(|key| (key, ())));
    assert!(catch_unwind(|| cache.clear()).is_err());
    cache.insert(3, ());
    cache.remove(&3);
    assert_eq!((log.take(), cache.len()), (vec![1, 2, 3], 0));
}

#[test]
fn destructors_weighers_and_predicates_run_unlocked() {
    struct Meddler(Own<u64, Arc<Meddler>>);
    impl Meddler {
        /// Locks every shard, so it hangs if this thread holds one.
        fn meddle(&self) {
            self.0.get().inspect(|cache| cache.set_max_entries(2));
        }
    }
    impl Drop for Meddler {
        fn drop(&mut self) {
            self.meddle();
        }
    }
    finishes(|| {
        let (clock, mut handle) = (cache_core::ManualClock::new(), None);
        let cache = self_aware(|own| {
            handle = Some(own);
            let weigh = |_: &u64, value: &Arc<Meddler>| {
                value.meddle();
                1
            };
            Cache::builder().max_weight(9, weigh).ttl(secs(1)).clock(clock.clone()).build()
        });
        let value = || Arc::new(Meddler(handle.clone().unwrap()));
        let fill = || cache.insert_many([1, 1, 2, 3].map(|key| (key, value())));
        fill();
        assert!(!cache.add(3, value()));
        cache.insert_with_ttl(4, value(), secs(0));
        cache.update(3, |_| Change::Insert(value()));
        let meddling = |_: &u64| {
            drop(value());
            true
        };
        assert_eq!(cache.remove_many(meddling), 2);
        fill();
        clock.advance(secs(1));
        fill();
        cache.set_default_value(value());
        cache.unset_loader();
        cache.clear();
        assert!(cache.is_empty());
    });
}

#[test]
fn a_panic_in_clone_leaves_the_cache_usable() {
    struct Fragile;
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            panic!("it cannot be cloned")
        }
    }
    finishes(|| {
        for &policy in Policy::ALL {
            let cache = Cache::builder().policy(policy).build();
            cache.insert(1, Fragile);
            assert!(catch_unwind(|| cache.get(&1)).is_err());
            assert!(catch_unwind(|| cache.get_or_insert_with(2, || Fragile)).is_err());
            assert!(cache.try_get_or_insert_with(2, || Err(())).is_err());
            assert!(cache.remove(&1).is_some());
        }
    });
}

#[test]
fn a_listener_that_uses_its_cache_survives_a_mass_expiry() {
    type Use = fn(&Cache<u64, u64>, u64);
    let uses: [Use; 4] = [
        |cache, key| _ = cache.remove(&(key + 1)),
        |cache, key| _ = cache.get(&(key + 1_000)),
        |cache, key| _ = cache.insert(key, 0),
        |cache, _| _ = cache.len(),
    ];
    for use_it in uses {
        let clock = cache_core::ManualClock::new();
        let cache = self_aware(|own: Own<u64, u64>| {
            let builder = Cache::builder().max_entries(50_000).shards(1).clock(clock.clone());
            builder
                .stats(true)
                .on_remove(move |&key, _, _| use_it(&own.get().unwrap(), key))
                .build()
        });
        cache.insert_many_with_ttl((0..50_000).map(|key| (key, 0)), secs(1));
        clock.advance(secs(1));
        let shared = cache.clone();
        let small_stack = std::thread::Builder::new().stack_size(128 << 10);
        assert_eq!(small_stack.spawn(move || shared.get(&0)).unwrap().join().unwrap(), None);
        assert_eq!(cache.stats().expirations, 50_000);
    }
}
