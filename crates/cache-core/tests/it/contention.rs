//! Many threads, and readers that stop while they hold a lock.

use std::cell::RefCell;
use std::sync::Barrier;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, Scope};

use cache_core::{Cache, ManualClock};

use crate::harness::{finishes, secs};

thread_local! {
    /// Where this thread's next `Clone` says that it has begun, and hears that it may end.
    static PAUSE: RefCell<Option<(Sender<()>, Receiver<()>)>> = const { RefCell::new(None) };
}

#[derive(Debug, PartialEq)]
struct Pausing(u64);

impl Clone for Pausing {
    fn clone(&self) -> Self {
        if let Some((begun, resume)) = PAUSE.take() {
            begun.send(()).unwrap();
            _ = resume.recv();
        }
        Self(self.0)
    }
}

/// Starts a reader of key 0, which stays inside `Clone` until the result is dropped.
fn paused_reader<'s>(scope: &'s Scope<'s, '_>, cache: &'s Cache<u64, Pausing>) -> Sender<()> {
    let ((begun, has_begun), (resume, may_resume)) = (mpsc::channel(), mpsc::channel());
    scope.spawn(move || {
        PAUSE.set(Some((begun, may_resume)));
        assert_eq!(cache.get(&0), Some(Pausing(0)));
    });
    has_begun.recv().unwrap();
    resume
}

#[test]
fn readers_that_are_paused_in_clone_hold_up_no_other_reader() {
    finishes(|| {
        let clock = ManualClock::new();
        let builder = Cache::builder().max_entries(10).time_to_idle(secs(60)).stats(true);
        let cache = builder.clock(clock.clone()).build();
        cache.insert(0, Pausing(0));
        cache.insert_with_ttl(1, Pausing(1), secs(1));
        thread::scope(|scope| {
            // More than the lock has stripes.
            let _paused: Vec<_> = (0..20).map(|_| paused_reader(scope, &cache)).collect();
            // A hit would now like to purge key 1, and must not wait for the chance.
            clock.advance(secs(2));
            for _ in 0..3_000 {
                assert_eq!((cache.get(&0), cache.get(&1)), (Some(Pausing(0)), None));
            }
        });
    });
}

/// The times that this thread has left a processor.
#[cfg(target_os = "linux")]
fn turns_on_a_processor() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/thread-self/status").ok()?;
    let count = |name| status.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    let [given_up, taken]: [Option<u64>; 2] =
        ["voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:"].map(count);
    Some(given_up? + taken?)
}

#[test]
#[cfg(target_os = "linux")]
fn waiters_sleep_until_they_are_woken_and_do_not_poll() {
    const WAITERS: u64 = 32;
    if turns_on_a_processor().is_none() {
        return test_support::skip("/proc does not count context switches");
    }
    finishes(|| {
        let (cache, turns) = (Cache::new(100), AtomicU64::new(0));
        cache.insert(0, Pausing(0));
        thread::scope(|scope| {
            let _paused = paused_reader(scope, &cache);
            for key in 1..=WAITERS {
                let (cache, turns) = (&cache, &turns);
                scope.spawn(move || {
                    let before = turns_on_a_processor().unwrap();
                    cache.insert(key, Pausing(key));
                    turns.fetch_add(turns_on_a_processor().unwrap() - before, SeqCst);
                });
            }
            thread::sleep(secs(1) / 2);
        });
        // Polling even every 10 ms would take 50 turns each.
        assert!(turns.load(SeqCst) < 15 * WAITERS, "{turns:?}");
        assert_eq!(cache.len() as u64, WAITERS + 1);
    });
}

#[test]
fn hundreds_of_threads_in_a_small_cache_all_finish_and_are_all_counted() {
    // More than have counters of their own.
    const THREADS: u64 = 600;
    const REQUESTS: u64 = 300;
    finishes(|| {
        let cache = Cache::builder().max_entries(1_000).stats(true).build();
        let barrier = Barrier::new(THREADS as usize);
        let work = |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            for request in 0..REQUESTS {
                let key = rng.u64(..3_000);
                assert_eq!(
                    cache.get(&key).or_else(|| cache.insert(key, !key)).unwrap_or(!key),
                    !key
                );
                if request == 0 {
                    barrier.wait();
                }
            }
        };
        thread::scope(|scope| (0..THREADS).for_each(|seed| _ = scope.spawn(move || work(seed))));
        let stats = cache.stats();
        assert_eq!((stats.hits + stats.misses, stats.entries), (THREADS * REQUESTS, 1_000));

        cache.stats_control().reset();
        thread::scope(|scope| _ = scope.spawn(|| cache.get(&u64::MAX)));
        assert_eq!((cache.stats().hits, cache.stats().misses), (0, 1));
    });
}
