//! Where threads and tasks wait for a load that someone else runs.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::runner::{Runner, Target, Wait};
use crate::sync::{Condvar, Mutex, lock};

/// How long a thread waits for a task. The thread may be the executor's, and so be what holds the
/// task up; nothing here can tell.
const MAX_WAIT_FOR_TASK: Duration = Duration::from_secs(2);

/// How a wait ended.
pub(crate) enum WaitOutcome<V> {
    Value(V),
    /// The load failed, panicked or was cancelled. The waiter starts over.
    Abandoned,
    /// The load depends on the waiter, which must do without it.
    Circular,
    /// A thread has waited too long for this task's load, and starts one in its place.
    Stalled(Arc<Waiters<V>>),
}

enum State<V> {
    /// With the tasks to wake, by their wait's id.
    Pending(BTreeMap<u64, Waker>),
    Over(Option<V>),
}

/// Those who wait for one load, and its value once it has one.
pub(crate) struct Waiters<V> {
    target: Arc<Target>,
    state: Mutex<State<V>>,
    over: Condvar,
}

impl<V> Waiters<V> {
    pub(super) fn new(runner: Arc<Runner>) -> Self {
        Self {
            target: Target::new(runner),
            state: Mutex::new(State::Pending(BTreeMap::new())),
            over: Condvar::new(),
        }
    }

    pub(super) fn finish(&self, value: Option<V>) {
        self.target.end();
        let before = std::mem::replace(&mut *lock(&self.state), State::Over(value));
        self.over.notify_all();
        if let State::Pending(wakers) = before {
            wakers.into_values().for_each(Waker::wake);
        }
    }
}

impl<V: Clone> Waiters<V> {
    pub(crate) fn block(self: &Arc<Self>) -> WaitOutcome<V> {
        let Some(_wait) = Wait::begin(&self.target, true) else { return WaitOutcome::Circular };
        let (mut state, mut timed_out) = (lock(&self.state), false);
        loop {
            if let State::Over(value) = &*state {
                return value.clone().map_or(WaitOutcome::Abandoned, WaitOutcome::Value);
            }
            if timed_out && self.target.is_task() {
                return WaitOutcome::Stalled(self.clone());
            }
            let woken = self.over.wait_timeout(state, MAX_WAIT_FOR_TASK);
            let (guard, timeout) = woken.unwrap_or_else(PoisonError::into_inner);
            (state, timed_out) = (guard, timeout.timed_out());
        }
    }

    pub(crate) async fn wait(&self) -> WaitOutcome<V> {
        let Some(wait) = Wait::begin(&self.target, false) else { return WaitOutcome::Circular };
        let waiter = Waiter { waiters: self, wait };
        std::future::poll_fn(|context| waiter.poll(context.waker().clone())).await
    }
}

/// Takes its waker away when dropped, so that cancelled tasks do not pile up behind a slow load.
struct Waiter<'a, V> {
    waiters: &'a Waiters<V>,
    wait: Wait,
}

impl<V: Clone> Waiter<'_, V> {
    fn poll(&self, waker: Waker) -> Poll<WaitOutcome<V>> {
        let _replaced = match &mut *lock(&self.waiters.state) {
            State::Pending(wakers) => wakers.insert(self.wait.id(), waker),
            State::Over(value) => {
                return Poll::Ready(
                    value.clone().map_or(WaitOutcome::Abandoned, WaitOutcome::Value),
                );
            }
        };
        Poll::Pending
    }
}

impl<V> Drop for Waiter<'_, V> {
    fn drop(&mut self) {
        let _waker = match &mut *lock(&self.waiters.state) {
            State::Pending(wakers) => wakers.remove(&self.wait.id()),
            State::Over(_) => None,
        };
    }
}
