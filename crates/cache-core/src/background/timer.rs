//! Waking tasks at given times, without a runtime.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::lock;
use crate::time::Instant;

/// How long the thread waits for a new alarm before it ends.
const LINGER: Duration = Duration::from_millis(100);

/// Ends the waits of async callers. Housekeeping has a timer of its own, since it runs listeners.
pub(crate) static TIMEOUTS: Timer = Timer::new("cache-timeouts");

/// A future that is ready after `duration`, under any executor. While any such future waits, one thread that
/// all caches share keeps the time.
pub fn sleep(duration: Duration) -> impl Future<Output = ()> + Send + Unpin {
    let (end, mut alarm) = (Instant::now().checked_add(duration), None);
    std::future::poll_fn(move |context| {
        if end.is_some_and(|end| end <= Instant::now()) {
            return Poll::Ready(());
        }
        drop(std::mem::replace(
            &mut alarm,
            end.map(|end| TIMEOUTS.wake_at(end, context.waker().clone())),
        ));
        Poll::Pending
    })
}

pub(crate) struct Timer {
    thread_name: &'static str,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    alarms: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    has_thread: bool,
}

/// Dropping it cancels the alarm.
pub(crate) struct Alarm {
    timer: &'static Timer,
    key: (Instant, u64),
}

impl Timer {
    pub(super) const fn new(thread_name: &'static str) -> Self {
        let state = State { alarms: BTreeMap::new(), serial: 0, has_thread: false };
        Self { thread_name, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(crate) fn wake_at(&'static self, time: Instant, waker: Waker) -> Alarm {
        let mut state = lock(&self.state);
        state.serial += 1;
        let key = (time, state.serial);
        state.alarms.insert(key, waker);
        if !state.has_thread {
            let thread = std::thread::Builder::new().name(self.thread_name.into());
            let started = thread.spawn(|| self.run());
            state.has_thread = started.is_ok();
            drop(state);
            if let Err(error) = started {
                tracing::error!(target: "cache_core", %error, "cannot start {}", self.thread_name);
            }
        } else if state.alarms.keys().next() == Some(&key) {
            self.changed.notify_one();
        }
        Alarm { timer: self, key }
    }

    fn run(&self) {
        let (mut state, mut has_lingered) = (lock(&self.state), false);
        loop {
            let first = state.alarms.keys().next();
            let wait = first.map(|(time, _)| time.saturating_duration_since(Instant::now()));
            if wait.is_none() && has_lingered {
                return state.has_thread = false;
            }
            if wait == Some(Duration::ZERO) {
                let due = state.alarms.pop_first();
                drop(state);
                _ = catch_unwind(AssertUnwindSafe(|| due.map(|(_, waker)| waker.wake())));
                (state, has_lingered) = (lock(&self.state), false);
            } else {
                let woken = self.changed.wait_timeout(state, wait.unwrap_or(LINGER));
                let (guard, timeout) = woken.unwrap_or_else(PoisonError::into_inner);
                (state, has_lingered) = (guard, timeout.timed_out());
            }
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let mut state = lock(&self.timer.state);
        let waker = state.alarms.remove(&self.key);
        if waker.is_some() && state.alarms.is_empty() {
            self.timer.changed.notify_one();
        }
        // A waker's destructor may drop a task that has an alarm too.
        drop(state);
    }
}
