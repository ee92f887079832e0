//! Loading on threads.

use std::sync::Barrier;
use std::thread;

use cache_core::{Cache, Change, Fetched, Loaded};

use crate::harness::{PausedLoad, Rig, finishes, rig, secs, until, waiter};

#[test]
fn threads_that_miss_together_share_one_load() {
    finishes(|| {
        let builder = Cache::builder;
        for builder in [builder(), builder().ttl(secs(0)), builder().max_entries(0)] {
            let cache = rig(builder).cache;
            let load = || {
                until(|| cache.stats().misses == 32);
                7
            };
            thread::scope(|scope| {
                for _ in 0..32 {
                    scope.spawn(|| assert_eq!(cache.get_or_insert_with("k", load), 7));
                }
            });
            assert_eq!(cache.stats().loads, 1);
        }
    });
}

#[test]
fn a_load_delays_no_other_key() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        assert_eq!((cache.get_or_insert_with("other", || 1), cache.get("k")), (1, None));
        assert_eq!((load.finish(Ok(2)), cache.get("k")), (Ok(2), Some(2)));
    });
}

#[test]
fn a_loader_may_load_other_keys_and_its_own() {
    finishes(|| {
        let cache = Cache::builder().shards(1).build();
        let other = || 1 + cache.get_or_insert_with("b", || 10);
        let own = || 1 + cache.get_or_insert_with("c", || 20);
        assert_eq!(
            (cache.get_or_insert_with("a", other), cache.get_or_insert_with("c", own)),
            (11, 21)
        );
        assert_eq!(cache.get_many(["a", "b", "c"]), [("a", 11), ("b", 10), ("c", 21)]);
    });
}

#[test]
fn loaders_that_wait_for_each_other_across_two_caches_finish() {
    finishes(|| {
        let (caches, both_loading) = ([Cache::new(1), Cache::new(1)], Barrier::new(2));
        let cross = |own: usize| {
            caches[own].get_or_insert_with("k", || {
                both_loading.wait();
                1 + caches[1 - own].get_or_insert_with("k", || 0)
            })
        };
        let sum = thread::scope(|scope| {
            let other = scope.spawn(|| cross(0));
            cross(1) + other.join().unwrap()
        });
        assert_eq!(sum, 1 + 2);
    });
}

#[test]
fn a_panic_reaches_its_own_caller_and_a_waiter_takes_over() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        let waiters = [waiter(&cache, Ok(2)), waiter(&cache, Ok(2))];
        assert!(load.panic());
        assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [Ok(2), Ok(2)]);
        let stats = cache.stats();
        assert_eq!((stats.loads, stats.load_failures, cache.get("k")), (1, 1, Some(2)));
    });
}

#[test]
fn an_error_goes_to_its_own_caller_and_is_not_stored() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        let waiter = waiter(&cache, Err("second"));
        assert_eq!(
            (load.finish(Err("first")), waiter.join().unwrap()),
            (Err("first"), Err("second"))
        );
        assert!(cache.is_empty());
    });
}

#[test]
fn a_load_or_refresh_that_was_invalidated_is_not_stored() {
    type Invalidate = fn(&Cache<&'static str, u64>);
    let ways: [Invalidate; 6] = [
        |cache| _ = cache.remove("k"),
        |cache| _ = cache.remove_many(["k"]),
        |cache| _ = cache.remove_many(|key: &&str| *key == "k"),
        |cache| _ = cache.update("k", |_| Change::Remove),
        |cache| _ = cache.insert_with_ttl("k", 0, secs(0)),
        Cache::clear,
    ];
    finishes(move || {
        for (invalidate, refreshing) in ways.into_iter().flat_map(|way| [(way, false), (way, true)])
        {
            let Rig { cache, clock, .. } = rig(Cache::builder().refresh_after(secs(1)));
            if refreshing {
                cache.insert("k", 0);
                clock.advance(secs(1));
            }
            let load = PausedLoad::start(&cache);
            invalidate(&cache);
            assert_eq!(load.finish(Ok(1)), Ok(1));
            assert_eq!(cache.get_or_insert_with("k", || 2), 2);
        }
    });
}

#[test]
fn after_an_invalidation_new_callers_do_not_join_the_old_load() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let old = PausedLoad::start(&cache);
        let early = waiter(&cache, Ok(0));
        cache.remove("k");
        let new = PausedLoad::start(&cache);
        assert_eq!(
            (old.finish(Ok(1)), early.join().unwrap(), cache.get("k")),
            (Ok(1), Ok(1), None)
        );
        assert_eq!((new.finish(Ok(2)), cache.get("k")), (Ok(2), Some(2)));
    });
}

#[test]
fn a_write_during_a_load_wins() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        assert!(cache.add("k", 2));
        assert_eq!((load.finish(Ok(1)), cache.get("k")), (Ok(1), Some(2)));
    });
}

#[test]
fn clear_takes_effect_at_once_and_spares_later_writes() {
    let cache = rig(Cache::builder().ttl(secs(1))).cache;
    cache.insert("before", 1);
    cache.clear();
    assert_eq!((cache.get("before"), cache.len()), (None, 0));
    cache.insert("after", 2);
    assert_eq!((cache.get("after"), cache.len()), (Some(2), 1));
}

#[test]
fn a_loader_decides_how_its_value_is_kept() {
    let cache = rig(Cache::builder().ttl(secs(60))).cache;
    assert_eq!(cache.load("brief", || Ok::<_, ()>(Loaded::with_ttl(1, secs(5)))), Ok(1));
    assert_eq!(cache.load("unworthy", || Ok::<_, ()>(Loaded::uncached(2))), Ok(2));
    assert_eq!((cache.ttl_of("brief"), cache.len()), (Some(secs(5).into()), 1));
}

#[test]
fn defaults_are_returned_and_loaded_values_are_stored() {
    let cache = Cache::builder().default_value(0).build();
    assert_eq!((cache.get_or_load(1), cache.get_or(&1, 9), cache.len()), (Some(0), 9, 0));
    cache.set_loader(|key| key * 10);
    assert_eq!((cache.get(&1), cache.get_or_load(1), cache.get(&1)), (None, Some(10), Some(10)));
    cache.unset_loader();
    assert_eq!((cache.get_or_load(1), cache.get_or_load(2)), (Some(10), None));
}

#[test]
fn a_load_by_borrowed_key_allocates_only_on_a_miss_and_says_who_loaded() {
    finishes(|| {
        let cache: Cache<String, u64> = Cache::new(10);
        assert!(cache.entry_ref("k").or_insert_with(|| 1).is_loaded);
        let (hit, heap) =
            test_support::heap::growth_during(|| cache.entry_ref("k").or_insert_with(|| 2));
        assert_eq!((hit.value, hit.is_loaded, heap.peak), (1, false, 0));

        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        thread::scope(|scope| {
            let waiter = scope.spawn(|| cache.entry_ref(&"k").or_insert_with(|| 2));
            until(|| cache.stats().misses == 2);
            load.finish(Ok(1)).unwrap();
            assert!(!waiter.join().unwrap().is_loaded);
        });
    });
}

#[test]
fn every_load_by_borrowed_key_stores_a_value_and_no_error() {
    use futures_lite::future::block_on;
    type Load = fn(&Cache<String, u8>, Result<u8, u8>) -> Result<Fetched<u8>, u8>;
    let loads: [Load; 4] = [
        |cache, result| cache.entry_ref("k").or_try_insert_with(|| result),
        |cache, result| cache.entry_ref("k").or_try_insert_shared(|| result).map_err(|it| *it),
        |cache, result| block_on(cache.entry_ref("k").or_try_insert_async(async { result })),
        |cache, result| {
            let load = cache.entry_ref("k").or_try_insert_shared_async(async { result });
            block_on(load).map_err(|it| *it)
        },
    ];
    let parts = |fetched: Fetched<u8>| (fetched.value, fetched.is_loaded);
    for load in loads {
        let cache = Cache::new(10);
        let results = [Err(9), Ok(1), Ok(2), Err(9)].map(|it| load(&cache, it).map(parts));
        assert_eq!(results, [Err(9), Ok((1, true)), Ok((1, false)), Ok((1, false))]);
    }
    let cache = Cache::<String, u8>::new(10);
    let load = |value| parts(block_on(cache.entry_ref("k").or_insert_async(async { value })));
    assert_eq!([1, 2].map(load), [(1, true), (1, false)]);
}

#[test]
fn a_shared_load_by_borrowed_key_gives_its_error_to_the_waiters() {
    finishes(|| {
        let cache = Cache::<String, u8>::builder().stats(true).build();
        let fail = || {
            until(|| cache.stats().misses == 4);
            Err::<u8, _>("down")
        };
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| cache.entry_ref("k").or_try_insert_shared(fail).unwrap_err());
                scope.spawn(|| {
                    let load = cache.entry_ref("k").or_try_insert_shared_async(async { fail() });
                    futures_lite::future::block_on(load).unwrap_err()
                });
            }
        });
        assert_eq!(cache.stats().load_failures, 1);
    });
}
