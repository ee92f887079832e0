//! Loading in tasks, on tokio and on an executor that is not tokio.

use std::future::pending;
use std::pin::pin;

use cache_core::Cache;
use futures_lite::future::{block_on, poll_once, zip};
use tokio::runtime::Builder;
use tokio::task::yield_now;

use crate::harness::{PausedLoad, finishes, rig, secs, waiter};

/// Runs `test` with one thread and with two.
fn on_tokio<F: Future<Output = ()> + 'static>(test: fn() -> F) {
    finishes(move || {
        Builder::new_current_thread().build().unwrap().block_on(test());
        Builder::new_multi_thread().worker_threads(2).build().unwrap().block_on(test());
    });
}

async fn until_misses(cache: &Cache<&str, u64>, misses: u64) {
    while cache.stats().misses < misses {
        yield_now().await;
    }
}

#[test]
fn tasks_that_miss_together_share_one_load() {
    on_tokio(|| async {
        for builder in [Cache::builder(), Cache::builder().ttl(secs(0))] {
            let cache = rig(builder).cache;
            let task = |cache: Cache<_, _>| async move {
                let load = async {
                    until_misses(&cache, 32).await;
                    7
                };
                cache.get_or_insert_async("k", load).await
            };
            let tasks: tokio::task::JoinSet<_> = (0..32).map(|_| task(cache.clone())).collect();
            assert_eq!((tasks.join_all().await, cache.stats().loads), (vec![7; 32], 1));
        }
    });
}

#[test]
fn a_waiter_takes_over_from_a_task_that_is_aborted_or_panics() {
    on_tokio(|| async {
        for abort in [true, false] {
            let cache = rig(Cache::builder()).cache;
            let (leading, waiting) = (cache.clone(), cache.clone());
            let (fail, failed) = tokio::sync::oneshot::channel::<u64>();
            let load = async { failed.await.expect("the loader is told to panic") };
            let leader = tokio::spawn(async move { leading.get_or_insert_async("k", load).await });
            until_misses(&cache, 1).await;
            let waiter =
                tokio::spawn(async move { waiting.get_or_insert_async("k", async { 2 }).await });
            until_misses(&cache, 2).await;
            if abort {
                leader.abort();
            } else {
                drop(fail);
            }
            assert_eq!(leader.await.unwrap_err().is_cancelled(), abort);
            assert_eq!(waiter.await.unwrap(), 2);
            assert_eq!(cache.get_or_insert_async("k", pending()).await, 2);
        }
    });
}

#[test]
fn an_async_loader_may_load_its_own_key() {
    on_tokio(|| async {
        let cache = Cache::new(10);
        let load = async {
            yield_now().await;
            cache.get_or_insert_async("k", async { 1 }).await + cache.get_or_insert_with("k", || 10)
        };
        assert_eq!((cache.get_or_insert_async("k", load).await, cache.get("k")), (11, Some(11)));
    });
}

#[test]
fn async_loaders_that_wait_for_each_other_finish() {
    on_tokio(|| async {
        let cache = rig(Cache::builder()).cache;
        let cross = async |own, other| {
            let load = async {
                until_misses(&cache, 2).await;
                1 + cache.get_or_insert_async(other, async { 0 }).await
            };
            cache.get_or_insert_async(own, load).await
        };
        let (a, b) = zip(cross("a", "b"), cross("b", "a")).await;
        assert_eq!(a + b, 1 + 2);
    });
}

#[test]
fn a_blocking_call_does_not_wait_for_a_load_suspended_on_its_own_thread() {
    finishes(|| {
        let cache = Cache::new(10);
        let mut suspended = pin!(cache.get_or_insert_async("k", pending()));
        assert_eq!(block_on(poll_once(&mut suspended)), None);
        assert_eq!(cache.get_or_insert_with("k", || 1), 1);
    });
}

#[test]
fn tasks_and_threads_wait_for_each_other() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        let mut task = pin!(cache.try_get_or_insert_async("k", async { Err("unused") }));
        assert_eq!(block_on(poll_once(&mut task)), None);
        assert_eq!(block_on(poll_once(cache.get_or_insert_async("k", pending()))), None);
        assert_eq!((load.finish(Ok(1)), block_on(task)), (Ok(1), Ok(1)));

        cache.clear();
        let mut task = pin!(cache.get_or_insert_async("k", async {
            futures_lite::future::yield_now().await;
            2
        }));
        assert_eq!(block_on(poll_once(&mut task)), None);
        let thread = waiter(&cache, Err("unused"));
        assert_eq!((block_on(task), thread.join().unwrap()), (2, Ok(2)));
    });
}

#[test]
fn threads_give_up_on_a_stalled_task_and_share_one_new_load() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let mut stalled = pin!(cache.get_or_insert_async("k", pending()));
        assert_eq!(block_on(poll_once(&mut stalled)), None);
        let threads = [waiter(&cache, Ok(1)), waiter(&cache, Ok(1))];
        assert_eq!(threads.map(|thread| thread.join().unwrap()), [Ok(1), Ok(1)]);
        assert_eq!((cache.stats().loads, cache.get("k")), (1, Some(1)));
    });
}
