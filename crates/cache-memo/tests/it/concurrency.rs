//! Recursion, threads and tasks.

use std::sync::Barrier;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use cache_memo::memoize;
use futures_lite::future::{block_on, yield_now, zip};

use crate::{finishes, run, runs};

const FIB_80: u128 = 23_416_728_348_467_685;

#[test]
fn recursion_runs_the_body_once_per_argument() {
    #[memoize]
    fn fib(n: u64) -> u128 {
        run();
        if n < 2 { n.into() } else { fib(n - 1) + fib(n - 2) }
    }
    #[memoize]
    async fn fib_async(n: u64) -> u128 {
        run();
        yield_now().await;
        if n < 2 {
            n.into()
        } else {
            Box::pin(fib_async(n - 1)).await + Box::pin(fib_async(n - 2)).await
        }
    }
    fn sendable<T: Send>(future: T) -> T {
        future
    }
    finishes(|| {
        assert_eq!(runs(|| assert_eq!(fib(80), FIB_80)), 81);
        assert_eq!(runs(|| assert_eq!(block_on(sendable(fib_async(80))), FIB_80)), 81);
    });
}

#[test]
fn recursion_deeper_than_the_cache_stays_linear() {
    #[memoize(max_entries = 10)]
    fn fib(n: u64) -> u128 {
        run();
        if n < 2 { n.into() } else { fib(n - 1) + fib(n - 2) }
    }
    finishes(|| assert!(runs(|| fib(150)) < 300));
}

#[test]
fn concurrent_calls_with_one_key_run_the_body_once() {
    #[memoize(stats, ttl = "0s")]
    fn slow(_key: &str) -> u64 {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        while slow::cache().stats().misses < 32 {
            thread::yield_now();
        }
        RUNS.fetch_add(1, SeqCst)
    }
    finishes(|| {
        let threads = [(); 32].map(|()| thread::spawn(|| slow("k")));
        assert_eq!(threads.map(|thread| thread.join().unwrap()), [0; 32]);
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_tasks_with_one_key_run_the_body_once() {
    #[memoize(stats)]
    async fn slow(_key: &str) -> std::io::Result<u64> {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        while slow::cache().stats().misses < 32 {
            tokio::task::yield_now().await;
        }
        Ok(RUNS.fetch_add(1, SeqCst))
    }
    let tasks: tokio::task::JoinSet<_> =
        (0..32).map(|_| async { slow("k").await.unwrap() }).collect();
    let results = tokio::time::timeout(std::time::Duration::from_secs(60), tasks.join_all());
    assert_eq!(results.await.unwrap(), [0; 32]);
}

#[test]
fn different_keys_never_queue() {
    #[memoize]
    fn meet(n: u8) -> u8 {
        static BOTH: Barrier = Barrier::new(2);
        BOTH.wait();
        n
    }
    #[memoize(skip(both))]
    async fn meet_async(n: u8, both: &tokio::sync::Barrier) -> u8 {
        both.wait().await;
        n
    }
    finishes(|| {
        let other = thread::spawn(|| meet(1));
        assert_eq!((meet(2), other.join().unwrap()), (2, 1));
        let both = tokio::sync::Barrier::new(2);
        assert_eq!(block_on(zip(meet_async(1, &both), meet_async(2, &both))), (1, 2));
    });
}

#[test]
fn a_panic_is_not_cached() {
    #[memoize]
    fn flaky() -> u64 {
        assert_ne!(run(), 1, "the first run fails");
        7
    }
    assert!(std::panic::catch_unwind(flaky).is_err());
    assert_eq!(flaky(), 7);
}
