//! Putting a lock's waiters to sleep, and waking them.
//!
//! Waiters queue on an ordinary mutex, and only the first in the queue watches the lock itself. So
//! unlocking wakes at most two threads, however many wait: that one, and a writer that is waiting
//! for readers to leave.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;
use std::time::Duration;

use super::backoff::pause_if_repeated;
use crate::sync::{AtomicBool, Condvar, Mutex, lock, spin_loop};

/// How often a waiter looks before it sleeps. It comes to a few microseconds, which is longer than
/// a running thread holds the lock.
const SPINS: u32 = if cfg!(test) { 1 } else { 100 };

/// Unlocking runs no fence, so it can miss a thread that goes to sleep at the same instant. That
/// thread therefore looks again after this long, by when every other thread can see that it sleeps.
const FIRST_SLEEP: Duration = Duration::from_micros(200);
const LATER_SLEEP: Duration = Duration::from_secs(1);

/// After this many sleeps, the first in the queue stops new writers from going before it.
const SLEEPS_UNTIL_STARVING: u32 = 2;

#[derive(Default)]
pub(super) struct Parking {
    has_sleeper: AtomicBool,
    is_starving: AtomicBool,
    queue: Box<Queue>,
}

#[derive(Default)]
struct Queue {
    first_place: Mutex<()>,
    sleep: Mutex<()>,
    wake: Condvar,
}

impl Parking {
    /// Whether a writer must join the queue even if the lock is free.
    #[inline(always)]
    pub(super) fn is_starving(&self) -> bool {
        self.is_starving.load(Relaxed)
    }

    /// Must follow every change that a waiter may be waiting for.
    #[inline(always)]
    pub(super) fn notify(&self) {
        compiler_fence(SeqCst);
        if self.has_sleeper.load(Relaxed) {
            self.wake_sleepers();
        }
    }

    #[cold]
    fn wake_sleepers(&self) {
        if self.has_sleeper.swap(false, SeqCst) {
            drop(lock(&self.queue.sleep));
            self.queue.wake.notify_all();
        }
    }

    /// Calls `attempt` whenever `is_free`, until it succeeds.
    pub(super) fn acquire<T>(
        &self,
        is_free: impl Fn() -> bool,
        attempt: impl Fn() -> Option<T>,
    ) -> T {
        pause_if_repeated(std::ptr::from_ref(self).addr());
        let spin = |may_try: &dyn Fn() -> bool| {
            (0..SPINS).find_map(|_| {
                spin_loop();
                may_try().then(&attempt).flatten()
            })
        };
        if let Some(acquired) = spin(&|| is_free() && !self.is_starving()) {
            return acquired;
        }
        let _first_place = lock(&self.queue.first_place);
        let (mut sleeps, mut timed_out) = (0_u32, false);
        loop {
            if let Some(acquired) = spin(&is_free) {
                if sleeps >= SLEEPS_UNTIL_STARVING {
                    self.is_starving.store(false, Relaxed);
                }
                return acquired;
            }
            sleeps = sleeps.saturating_add(1);
            if sleeps == SLEEPS_UNTIL_STARVING {
                self.is_starving.store(true, Relaxed);
            }
            timed_out = self.sleep_unless(&is_free, timed_out);
        }
    }

    /// Waits until `is_done`, outside the queue. It is for the one writer that owns the lock.
    #[cold]
    pub(super) fn wait_until(&self, is_done: impl Fn() -> bool) {
        let mut timed_out = false;
        while !spin_until(&is_done) {
            timed_out = self.sleep_unless(&is_done, timed_out);
        }
    }

    /// Returns whether the sleep timed out.
    fn sleep_unless(&self, is_ready: impl Fn() -> bool, timed_out_before: bool) -> bool {
        let asleep = lock(&self.queue.sleep);
        let is_visible = self.has_sleeper.swap(true, SeqCst) && timed_out_before;
        if is_ready() {
            return false;
        }
        let timeout = if is_visible { LATER_SLEEP } else { FIRST_SLEEP };
        let woken = self.queue.wake.wait_timeout(asleep, timeout);
        woken.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

/// Whether `is_done` became true within a few microseconds.
pub(super) fn spin_until(is_done: impl Fn() -> bool) -> bool {
    (0..SPINS).any(|_| {
        let done = is_done();
        if !done {
            spin_loop();
        }
        done
    })
}
