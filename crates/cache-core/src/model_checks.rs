//! Runs the real lock, engine and loading under shuttle, which chooses the thread schedule.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shuttle::future;
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::atomic::AtomicU64;
use shuttle::thread;

use crate::loading::{BlockingWork, Spawner};
use crate::raw::RwLock;
use crate::{Cache, Change, LoadError, LoadingCache, ManualClock, Policy};

const SCHEDULES: usize = 1_000;

/// Fails on a panic, a deadlock or an endless spin in any of the schedules it tries.
fn explore(test: impl Fn() + Clone + Send + Sync + 'static) {
    let config = || {
        let mut config = shuttle::Config::new();
        config.silence_warnings = true;
        config.stack_size = 256 << 10;
        config
    };
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config()).run(test.clone());
    shuttle::Runner::new(PctScheduler::new_from_seed(1, 3, SCHEDULES), config()).run(test);
}

/// Runs `work` on `count` threads and returns their results.
fn together<T: Send + 'static>(
    count: u64,
    work: impl Fn(u64) -> T + Send + Sync + 'static,
) -> Vec<T> {
    let work = Arc::new(work);
    let spawn = |index| {
        let work = work.clone();
        thread::spawn(move || work(index))
    };
    let threads: Vec<_> = (0..count).map(spawn).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

fn counter() -> Arc<AtomicU64> {
    Arc::new(AtomicU64::new(0))
}

#[test]
fn a_writer_excludes_readers_and_other_writers() {
    explore(|| {
        // Each step on the atomic lets shuttle switch threads inside the critical section.
        let lock = RwLock::new(AtomicU64::new(0));
        together(5, move |index| {
            // Repeated reads bias the lock and register the thread, so later ones use its slot.
            for _ in 0..if index < 2 { 2 } else { 5 } {
                let inside = lock.read();
                assert!(inside.fetch_add(1, SeqCst) < 100);
                assert!(inside.fetch_sub(1, SeqCst) < 100);
            }
            if index < 2 {
                let inside = lock.write();
                assert_eq!(inside.fetch_add(100, SeqCst), 0);
                assert_eq!(inside.fetch_sub(100, SeqCst), 100);
            }
        });
    });
}

#[test]
fn a_writer_that_gives_up_leaves_readers_as_protected_as_before() {
    explore(|| {
        let lock = RwLock::new(AtomicU64::new(0));
        together(4, move |index| {
            for _ in 0..if index < 2 { 2 } else { 8 } {
                let inside = lock.read();
                assert!(inside.fetch_add(1, SeqCst) < 100);
                assert!(inside.fetch_sub(1, SeqCst) < 100);
            }
            for _ in 0..if index < 2 { 2 } else { 0 } {
                if let Some(inside) = lock.try_write() {
                    assert_eq!(inside.fetch_add(100, SeqCst), 0);
                    assert_eq!(inside.fetch_sub(100, SeqCst), 100);
                }
            }
        });
    });
}

#[test]
fn a_split_hides_no_entry_and_loses_no_load_or_removal() {
    explore(|| {
        let cache = Cache::builder().max_weight(1 << 20, |_, _| 1).build();
        let size = 2 * crate::concurrent::SMALLEST_SHARD;
        cache.insert_many((0..size - 1).map(|key| (key, key)));
        let shared = cache.clone();
        together(3, move |index| match index {
            0 => shared.insert_many((size..size + 3).map(|key| (key, key))),
            1 => (1..size - 1).for_each(|key| assert_eq!(shared.get(&key), Some(key))),
            _ => {
                shared.get_or_insert_with(100, || 100);
                assert_eq!(shared.remove(&0), Some(0));
            }
        });
        assert_eq!((cache.len() as u64, cache.get(&100)), (size + 2, Some(100)));
    });
}

#[test]
fn reads_see_their_own_key_and_the_limit_holds_while_others_evict() {
    for (policy, shards) in [(Policy::Adaptive, 1), (Policy::Adaptive, 2), (Policy::Lru, 1)] {
        explore(move || {
            let cache = Cache::builder().max_entries(2).policy(policy).shards(shards).build();
            let shared = cache.clone();
            together(3, move |key| {
                shared.insert(key, key * 10);
                for other in 0..3 {
                    assert!(shared.get(&other).is_none_or(|value| value == other * 10));
                }
                assert!(shared.len() <= 2);
            });
            assert_eq!((cache.len(), cache.keys().len()), (2, 2));
        });
    }
}

#[test]
fn a_read_after_a_write_never_sees_the_value_before_it() {
    explore(|| {
        let (cache, written) = (Cache::new(10), counter());
        together(3, move |index| {
            for version in 1..=2 {
                if index == 0 {
                    cache.insert("k", version);
                    written.store(version, SeqCst);
                } else {
                    let at_least = written.load(SeqCst);
                    assert!(cache.get("k").unwrap_or(0) >= at_least);
                }
            }
        });
    });
}

#[test]
fn threads_and_tasks_that_miss_together_load_once() {
    explore(|| {
        let (cache, loads) = (Cache::new(10), counter());
        let values = together(4, move |index| {
            let load = || loads.fetch_add(1, SeqCst);
            match index % 2 {
                0 => cache.get_or_insert_with("k", load),
                _ => future::block_on(cache.get_or_insert_async("k", async { load() })),
            }
        });
        assert_eq!(values, [0; 4]);
    });
}

#[test]
fn a_failed_or_cancelled_load_passes_to_a_waiter() {
    explore(|| {
        let (cache, loads) = (Cache::new(10), counter());
        together(4, move |index| match index {
            0 => _ = cache.try_get_or_insert_with("k", || Err(())),
            1 => {
                let stuck = cache.get_or_insert_async("k", std::future::pending());
                future::block_on(futures_lite::future::poll_once(stuck));
            }
            _ => assert_eq!(cache.get_or_insert_with("k", || loads.fetch_add(1, SeqCst)), 0),
        });
    });
}

#[test]
fn a_load_never_stores_what_was_invalidated_under_it() {
    type Invalidate = fn(&Cache<&'static str, u64>);
    let ways: [Invalidate; 4] = [
        |cache| _ = cache.remove("k"),
        |cache| _ = cache.insert("k", 1),
        |cache| _ = cache.remove_many(|_: &&str| true),
        Cache::clear,
    ];
    for invalidate in ways {
        explore(move || {
            let (cache, source) = (Cache::new(10), counter());
            let shared = cache.clone();
            together(3, move |index| {
                if index == 0 {
                    source.store(1, SeqCst);
                    invalidate(&shared);
                }
                let value = shared.get_or_insert_with("k", || source.load(SeqCst));
                assert!(index != 0 || value == 1);
            });
            assert_eq!(cache.get("k"), Some(1));
        });
    }
}

#[test]
fn loaders_that_need_each_other_all_finish() {
    explore(|| {
        let cache = Cache::new(10);
        let values = together(3, move |key| {
            cache.get_or_insert_with(key, || 1 + cache.get_or_insert_with((key + 1) % 3, || 0))
        });
        assert!(values.iter().all(|&value| value <= 4), "{values:?}");
    });
}

#[test]
fn nested_loads_that_form_no_cycle_run_once_each() {
    explore(|| {
        let (cache, loads) = (Cache::new(10), counter());
        let counted = loads.clone();
        together(2, move |index| {
            let inner = || cache.get_or_insert_with("inner", || counted.fetch_add(1, SeqCst));
            if index == 0 {
                inner();
            }
            cache.get_or_insert_with("outer", || inner() + counted.fetch_add(1, SeqCst))
        });
        assert_eq!(loads.load(SeqCst), 2);
    });
}

#[test]
fn batches_that_overlap_in_opposite_orders_load_each_key_once() {
    explore(|| {
        let (cache, loads) = (Cache::new(10), counter());
        let counted = loads.clone();
        together(2, move |first| {
            let found = cache.get_or_insert_many_with([first, 1 - first], |missing| {
                counted.fetch_add(missing.len() as u64, SeqCst);
                missing.into_iter().map(|key| (key, key))
            });
            assert_eq!(found, [(first, first), (1 - first, 1 - first)]);
        });
        assert_eq!(loads.load(SeqCst), 2);
    });
}

#[test]
fn one_caller_refreshes_and_the_rest_get_either_value() {
    explore(|| {
        let (clock, loads, second) = (ManualClock::new(), counter(), Duration::from_secs(1));
        let cache = Cache::builder().refresh_after(second).clock(clock.clone()).build();
        cache.insert("k", 100);
        clock.advance(second);
        let shared = cache.clone();
        let values =
            together(3, move |_| shared.get_or_insert_with("k", || loads.fetch_add(1, SeqCst)));
        assert!(values.iter().all(|value| [0, 100].contains(value)), "{values:?}");
        assert_eq!(cache.get("k"), Some(0));
    });
}

#[test]
fn updates_lose_nothing_to_each_other_or_to_a_removal() {
    explore(|| {
        let cache = Cache::new(10);
        let shared = cache.clone();
        let drained = together(4, move |index| {
            if index == 0 {
                return shared.remove("k").unwrap_or(0);
            }
            shared.update("k", |count| Change::Insert(count.map_or(1, |count| count + 1)));
            0
        });
        assert_eq!(drained[0] + cache.get_or("k", 0), 3);
    });
}

#[test]
fn async_updates_take_turns_and_one_that_is_dropped_passes_its_turn_on() {
    explore(|| {
        let (cache, decisions) = (Cache::new(10), counter());
        let (shared, counted) = (cache.clone(), decisions.clone());
        together(4, move |index| {
            if index == 0 {
                let stuck = shared.update_async("k", |_| std::future::pending());
                future::block_on(futures_lite::future::poll_once(stuck));
                return;
            }
            future::block_on(shared.update_async("k", |count| {
                counted.fetch_add(1, SeqCst);
                async move { Change::Insert(count.map_or(1, |count| count + 1)) }
            }));
        });
        assert_eq!((cache.get("k"), decisions.load(SeqCst)), (Some(3), 3));
    });
}

#[test]
fn callers_of_a_failing_loader_each_get_their_own_error_or_one_that_was_shared() {
    explore(|| {
        let cache = Cache::<_, ()>::new(10);
        together(5, move |index| match index {
            0..3 => assert_eq!(cache.try_get_or_insert_with("k", || Err(index)), Err(index)),
            _ => assert!(*cache.try_get_or_insert_shared("k", || Err(index)).unwrap_err() >= 3),
        });
    });
}

struct ModelThreads;

impl Spawner for ModelThreads {
    fn spawn_blocking(&self, work: BlockingWork) {
        thread::spawn(work);
    }
}

#[test]
fn background_loads_keep_their_limit_and_never_store_what_was_invalidated() {
    explore(|| {
        let (source, running) = (counter(), counter());
        let origin = source.clone();
        let builder = LoadingCache::builder(Cache::new(10)).max_concurrent_loads(1);
        let cache = builder.spawner(ModelThreads).build(move |_: &u64| {
            assert_eq!(running.fetch_add(1, SeqCst), 0);
            let value = origin.load(SeqCst);
            running.fetch_sub(1, SeqCst);
            Ok::<_, ()>(value)
        });
        let shared = cache.clone();
        together(3, move |index| {
            if index == 0 {
                source.store(1, SeqCst);
                shared.remove(&0).unwrap();
            }
            let value = shared.get(&(index / 2)).unwrap();
            assert!(index != 0 || value == 1);
        });
        assert_eq!(cache.get(&0), Ok(1));
    });
}

#[test]
fn a_dead_origin_is_called_once_in_each_interval() {
    explore(|| {
        let (memory, calls) = (Cache::<u64, ()>::builder().clock(ManualClock::new()), counter());
        let builder = LoadingCache::builder(memory.build()).retry_after(Duration::from_secs(1));
        let cache = builder.spawner(ModelThreads).build(move |_| Err(calls.fetch_add(1, SeqCst)));
        together(3, move |_| assert_eq!(cache.get(&0), Err(LoadError::Failed(0.into()))));
    });
}
