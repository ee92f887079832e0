//! Timeouts, shared errors and refreshes in the background.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use cache_memo::{Ttl, memoize};
use futures_lite::future::block_on;
use test_support::eventually;

use crate::finishes;

#[test]
fn a_call_that_times_out_leaves_its_body_running_and_its_result_is_kept() {
    #[memoize(timeout = "20ms", on_timeout = Err(format!("{name} is slow")), skip(gate))]
    fn length(
        name: &str,
        (mut extra, _): (usize, u8),
        gate: &Arc<Barrier>,
    ) -> Result<usize, String> {
        gate.wait();
        extra += name.len();
        if name.is_empty() { Err("no name".into()) } else { Ok(extra) }
    }
    finishes(|| {
        let gate = Arc::new(Barrier::new(2));
        assert_eq!(length(&String::from("four"), (1, 0), &gate), Err("four is slow".into()));
        gate.wait();
        eventually(|| length("four", (1, 0), &gate) == Ok(5));
    });
}

#[test]
fn no_call_waits_for_a_refresh_in_the_background() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    static GATE: Barrier = Barrier::new(2);
    #[memoize(refresh_after = "0s", background_refresh, helpers = false)]
    async fn version<T: Default + 'static>(mut floor: u64) -> std::io::Result<u64> {
        floor += RUNS.fetch_add(1, SeqCst);
        if floor == 1 {
            GATE.wait();
        }
        Ok(floor)
    }
    finishes(|| {
        assert_eq!([(); 3].map(|()| block_on(version::<u8>(0)).unwrap()), [0; 3]);
        GATE.wait();
        eventually(|| block_on(version::<u8>(0)).unwrap() > 0);
    });
}

#[test]
fn an_error_that_is_not_shared_reaches_the_call_whose_body_gave_it() {
    #[memoize(max_concurrent_loads = 2, skip(own))]
    fn failing(own: u8) -> std::io::Result<()> {
        thread::sleep(Duration::from_millis(5));
        Err(std::io::Error::other(own.to_string()))
    }
    finishes(|| {
        let check = |own| assert_eq!(failing(own).unwrap_err().to_string(), own.to_string());
        thread::scope(|scope| (0..8).for_each(|own| _ = scope.spawn(move || check(own))));
    });
}

#[test]
fn a_shared_error_answers_all_waiters_and_may_be_remembered() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[memoize(share_errors, stats)]
    fn shared() -> Result<(), u64> {
        eventually(|| shared::cache().stats().misses == 8);
        Err(RUNS.fetch_add(1, SeqCst))
    }
    #[memoize(retry_after = "1h")]
    fn remembered() -> Result<(), u64> {
        Err(RUNS.fetch_add(1, SeqCst))
    }
    thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| assert_eq!(shared(), Err(0)))));
    assert_eq!([remembered(), remembered()], [Err(1); 2]);
    remembered::invalidate();
    assert_eq!(remembered(), Err(2));
}

#[test]
fn a_method_runs_on_a_clone_of_self_and_a_panic_reaches_its_caller() {
    #[derive(Clone)]
    struct Shop(Arc<str>);
    impl Shop {
        #[memoize(skip(self), helpers, timeout = "1m", on_timeout = String::new())]
        fn label(&self, items: &[u8]) -> String {
            format!("{}/{}", self.0, items[0])
        }

        #[memoize(skip(self), helpers, timeout = "1m", on_timeout = 0)]
        async fn length(self: Arc<Self>) -> usize {
            self.0.len()
        }
    }
    let shop = Arc::new(Shop("tea".into()));
    assert_eq!((shop.label(&[7]), block_on(shop.clone().length())), ("tea/7".into(), 3));
    assert!(thread::spawn(move || shop.label(&[])).join().is_err());
}

#[test]
fn a_body_in_the_background_may_recurse() {
    #[memoize(max_concurrent_loads = 1, timeout = "1ms", on_timeout = 0)]
    fn fib(n: u64) -> u64 {
        if n < 2 {
            (thread::sleep(Duration::from_millis(10)), n).1
        } else {
            fib(n - 1) + fib(n - 2)
        }
    }
    #[memoize(timeout = "1m", on_timeout = panic!("{name} is slow"), helpers = false)]
    fn owned(name: String) -> String {
        name
    }
    eventually(|| fib(20) != 0);
    assert_eq!((fib(20), owned("a".into())), (6_765, "a".into()));
}

#[test]
fn jitter_shortens_the_lifetimes_of_results() {
    #[memoize(ttl = "100h", ttl_jitter = 0.5, housekeeping = "1h", load_wait = "5m")]
    fn same(n: u8) -> u8 {
        n
    }
    let lifetimes: Vec<_> = (0..100).filter_map(|n| same::cache().ttl_of(&same(n))).collect();
    let hours = |count: u64| Ttl::from(Duration::from_secs(count * 3_600));
    assert!((hours(49)..hours(75)).contains(lifetimes.iter().min().unwrap()));
}
