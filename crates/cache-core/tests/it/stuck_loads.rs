//! Every wait for another caller's load has a way out.

use std::future::pending;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use cache_core::{Cache, Change};
use futures_lite::future::{block_on, poll_once, yield_now};
use rayon::prelude::*;

use crate::harness::{PausedLoad, finishes, rig, until, waiter};

#[test]
fn after_two_failures_the_other_callers_load_side_by_side() {
    finishes(|| {
        let (cache, loads, together) =
            (rig(Cache::builder()).cache, AtomicU64::new(0), Barrier::new(6));
        let mut callers = [(); 8].map(|()| {
            let load = || {
                match loads.fetch_add(1, SeqCst) {
                    0 | 1 => {}
                    _ => _ = together.wait(),
                }
                Err("down")
            };
            Box::pin(cache.try_get_or_insert_async("k", async move {
                yield_now().await;
                load()
            }))
        });
        // Polled by hand, so that each has joined a load before that one fails.
        assert!(callers.iter_mut().all(|caller| block_on(poll_once(caller)).is_none()));
        for leader in 0..2 {
            assert_eq!(block_on(&mut callers[leader]), Err("down"));
            callers[leader + 1..]
                .iter_mut()
                .for_each(|it| assert_eq!(block_on(poll_once(it)), None));
        }
        thread::scope(|scope| {
            for caller in &mut callers[2..] {
                scope.spawn(|| assert_eq!(block_on(caller), Err("down")));
            }
        });
    });
}

#[test]
fn a_shared_error_answers_all_who_waited_for_it() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = || {
            until(|| cache.stats().misses == 20);
            Err::<u64, _>(std::io::Error::other("down"))
        };
        let ask = |index| match index % 2 {
            0 => cache.try_get_or_insert_shared("k", load),
            _ => block_on(cache.try_get_or_insert_shared_async("k", async { load() })),
        };
        let errors: Vec<_> = thread::scope(|scope| {
            let threads: Vec<_> = (0..20).map(|index| scope.spawn(move || ask(index))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap().unwrap_err()).collect()
        });
        assert!(errors.iter().all(|error| Arc::ptr_eq(error, &errors[0])));
        assert_eq!((cache.stats().load_failures, cache.get_or_insert_with("k", || 1)), (1, 1));
    });
}

#[test]
fn loaders_may_use_the_rayon_pool_that_calls_them() {
    finishes(|| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(8).build().unwrap();
        let cache = Cache::new(10);
        let spin = |n: u64| (0..20).fold(n, |n, _| std::hint::black_box(n));
        let load = || (0..10_000).into_par_iter().map(spin).sum::<u64>();
        for _ in 0..20 {
            cache.clear();
            let ask = |item: u64| cache.get_or_insert_with(item % 4, load);
            assert_eq!(
                pool.install(|| (0..64).into_par_iter().map(ask).sum::<u64>()),
                64 * 49_995_000
            );
        }
    });
}

#[test]
fn a_rayon_thread_with_a_part_of_the_load_under_it_does_not_wait_for_that_load() {
    finishes(|| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
        let cache = rig(Cache::builder()).cache;
        let stay = || until(|| cache.stats().misses == 2);
        let load = || rayon::join(stay, || cache.get_or_insert_with("k", || 1)).1;
        let start = std::time::Instant::now();
        assert_eq!(pool.install(|| cache.get_or_insert_with("k", load)), 1);
        assert!(start.elapsed() < Duration::from_secs(29), "only the last resort ended the wait");
    });
}

#[test]
fn rayon_threads_still_share_a_load_that_is_only_slow() {
    finishes(|| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(4).build().unwrap();
        let cache = rig(Cache::builder()).cache;
        let load = || {
            until(|| cache.stats().misses == 4);
            thread::sleep(Duration::from_millis(100));
            1
        };
        pool.broadcast(|_| cache.get_or_insert_with("k", load));
        assert_eq!(cache.stats().loads, 1);
    });
}

#[test]
fn a_task_takes_over_from_a_future_that_was_woken_and_is_not_polled() {
    finishes(|| {
        for is_woken_later in [false, true] {
            let (cache, (wake, woken)) = (Cache::new(10), tokio::sync::oneshot::channel());
            let mut left = pin!(cache.get_or_insert_async("k", async { woken.await.unwrap() }));
            let mut also_left = pin!(cache.get_or_insert_async("k", pending()));
            let mut polled = pin!(cache.get_or_insert_async("k", async { 2 }));
            assert_eq!(
                [block_on(poll_once(&mut left)), block_on(poll_once(&mut also_left))],
                [None; 2]
            );
            let delay = Duration::from_millis(if is_woken_later { 50 } else { 0 });
            thread::spawn(move || (thread::sleep(delay), wake.send(1)));
            assert_eq!(block_on(&mut polled), 2);
            assert_eq!((block_on(also_left), block_on(left), cache.get("k")), (2, 1, Some(2)));
        }
    });
}

#[test]
fn a_task_that_waits_for_a_slow_load_is_not_polled_meanwhile() {
    finishes(|| {
        let (cache, mut polls) = (rig(Cache::builder()).cache, 0);
        let load = PausedLoad::start(&cache);
        let mut waiting = pin!(cache.get_or_insert_async("k", pending()));
        thread::spawn(|| (thread::sleep(Duration::from_millis(400)), load.finish(Ok(1))));
        let counted = std::future::poll_fn(|context| {
            polls += 1;
            waiting.as_mut().poll(context)
        });
        assert_eq!(block_on(counted), 1);
        assert!(polls <= 2, "{polls} polls");
    });
}

#[test]
fn a_blocking_batch_gives_up_on_all_the_keys_of_a_suspended_task_at_once() {
    // At two seconds for each key this would count as a hang.
    finishes(|| {
        let cache = Cache::new(100);
        let mut suspended =
            pin!(cache.get_or_insert_many_async(0..50, |_| pending::<[(u64, u64); 0]>()));
        assert_eq!(block_on(poll_once(&mut suspended)), None);
        let ask =
            || cache.get_or_insert_many_with(0..50, |keys| keys.into_iter().map(|key| (key, 1)));
        assert_eq!(thread::scope(|scope| scope.spawn(ask).join().unwrap()).len(), 50);
    });
}

#[test]
fn an_overdue_load_is_run_again_and_the_first_to_end_serves_everyone() {
    finishes(|| {
        let cache = rig(Cache::builder().load_wait(Duration::from_millis(50))).cache;
        let slow = PausedLoad::start(&cache);
        let slower = PausedLoad::start(&cache);
        let mut task = pin!(cache.get_or_insert_async("k", pending()));
        assert_eq!(block_on(poll_once(&mut task)), None);
        assert_eq!((slow.finish(Ok(1)), block_on(task)), (Ok(1), 1));
        assert_eq!((slower.finish(Ok(2)), cache.get("k")), (Ok(2), Some(1)));

        cache.clear();
        let _stuck = PausedLoad::start(&cache);
        assert_eq!(block_on(cache.get_or_insert_async("k", async { 3 })), 3);
        cache.clear();
        let _stuck = PausedLoad::start(&cache);
        assert_eq!(waiter(&cache, Ok(4)).join().unwrap(), Ok(4));
    });
}

#[test]
fn an_update_decides_at_most_four_times_however_many_compete() {
    finishes(|| {
        let cache = Cache::new(10);
        let increment = || {
            let mut decisions = 0;
            cache.update("k", |count| {
                decisions += 1;
                thread::yield_now();
                Change::Insert(count.map_or(1, |count| count + 1))
            });
            assert!(decisions <= 4, "{decisions} decisions");
        };
        thread::scope(|scope| {
            (0..32).for_each(|_| _ = scope.spawn(|| (0..50).for_each(|_| increment())));
        });
        assert_eq!(cache.get("k"), Some(1_600));
    });
}

#[tokio::test]
async fn async_updates_take_turns_in_order_and_each_decides_once() {
    let (cache, decisions) = (Cache::new(10), Arc::new(AtomicU64::new(0)));
    let append = |item: u64| {
        let (cache, decisions) = (cache.clone(), decisions.clone());
        let decide = move |list: Option<Vec<u64>>| {
            decisions.fetch_add(1, SeqCst);
            async move {
                tokio::task::yield_now().await;
                Change::Insert([list.unwrap_or_default(), vec![item]].concat())
            }
        };
        async move { cache.update_async("k", decide).await }
    };
    let polls = Arc::new(AtomicU64::new(0));
    let counted = |item| {
        let (mut update, polls) = (Box::pin(append(item)), polls.clone());
        std::future::poll_fn(move |context| {
            (polls.fetch_add(1, SeqCst), update.as_mut().poll(context)).1
        })
    };
    (0..400).map(counted).collect::<tokio::task::JoinSet<_>>().join_all().await;
    assert!(polls.load(SeqCst) < 400 * 100, "{polls:?} polls");
    assert_eq!((cache.get("k"), decisions.load(SeqCst)), (Some((0..400).collect()), 400));
}

#[test]
fn an_async_update_that_is_dropped_left_unpolled_or_nested_holds_nobody_up() {
    finishes(|| {
        let cache = Cache::new(10);
        let add = |count: Option<u64>| async move {
            yield_now().await;
            Change::Insert(count.unwrap_or(0) + 1)
        };
        assert_eq!(block_on(poll_once(cache.update_async("k", add))), None);
        let mut left = [(); 12].map(|()| Box::pin(cache.update_async("k", add)));
        assert!(left.iter_mut().all(|update| block_on(poll_once(update)).is_none()));
        assert_eq!(block_on(cache.update_async("k", add)), Some(1));
        assert_eq!(left.map(block_on).last(), Some(&Some(13)));

        let nested = |_| async {
            cache.update_async("k", add).await;
            Change::Keep
        };
        assert_eq!(
            (block_on(cache.update_async("k", nested)), cache.get("k")),
            (Some(13), Some(14))
        );
    });
}
