//! Threads that start when work arrives and end when none has for a while.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::lock;
use super::spawner::{BlockingWork, Spawner};

const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// It runs all its work at once, so its owner must limit that.
#[derive(Default)]
pub(crate) struct Pool(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// It is never longer than `idle`.
    queue: VecDeque<BlockingWork>,
    idle: usize,
    is_closed: bool,
}

impl Spawner for Pool {
    fn spawn_blocking(&self, work: BlockingWork) {
        let mut state = lock(&self.0.state);
        if state.queue.len() < state.idle {
            state.queue.push_back(work);
            return self.0.changed.notify_one();
        }
        drop(state);
        let (thread, shared) = (std::thread::Builder::new(), self.0.clone());
        if let Err(error) = thread.name("cache-loader".into()).spawn(move || shared.run(work)) {
            tracing::error!(target: "cache_core", %error, "cannot start a thread for a load");
        }
    }
}

impl Shared {
    fn run(&self, first: BlockingWork) {
        for work in std::iter::once(first).chain(std::iter::from_fn(|| self.next())) {
            _ = catch_unwind(AssertUnwindSafe(work));
        }
    }

    fn next(&self) -> Option<BlockingWork> {
        let mut state = lock(&self.state);
        state.idle += 1;
        let is_idle = |state: &mut State| state.queue.is_empty() && !state.is_closed;
        let woken = self.changed.wait_timeout_while(state, KEEP_ALIVE, is_idle);
        let (mut state, _) = woken.unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        state.queue.pop_front()
    }
}

impl Pool {
    /// Ends each thread as soon as it is idle.
    pub(crate) fn close(&self) {
        lock(&self.0.state).is_closed = true;
        self.0.changed.notify_all();
    }
}
