//! Periodic work, on one thread for all caches.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::task::Wake;
use std::time::Duration;

use super::lock;
use super::timer::{Alarm, Timer};
use crate::time::Instant;

static HOUSEKEEPING: Timer = Timer::new("cache-housekeeping");

const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);

/// Repeats some work on the thread that all [housekeeping](crate::Builder::housekeeping) shares, until
/// it is dropped. You need it only to give a store of your own that option.
pub struct Housekeeper(Arc<Repeating>);

struct Repeating {
    interval: Duration,
    work: Box<dyn Fn() + Send + Sync>,
    state: Mutex<State>,
}

enum State {
    Running(Option<Alarm>),
    Stopped,
}

impl Housekeeper {
    /// Calls `work` whenever `interval`, or at least a millisecond, has passed since it last returned.
    /// All other caches wait for it meanwhile. A panic in it ends only that call.
    pub fn every(interval: Duration, work: impl Fn() + Send + Sync + 'static) -> Self {
        let (interval, work) = (interval.max(SHORTEST_INTERVAL), Box::new(work));
        let repeating = Arc::new(Repeating { interval, work, state: State::Running(None).into() });
        repeating.schedule();
        Self(repeating)
    }
}

impl Repeating {
    fn schedule(self: &Arc<Self>) {
        if let State::Running(alarm) = &mut *lock(&self.state) {
            let time = Instant::now().checked_add(self.interval);
            *alarm = time.map(|time| HOUSEKEEPING.wake_at(time, self.clone().into()));
        }
    }
}

impl Wake for Repeating {
    fn wake(self: Arc<Self>) {
        _ = catch_unwind(AssertUnwindSafe(&self.work));
        self.schedule();
    }
}

impl Drop for Housekeeper {
    fn drop(&mut self) {
        *lock(&self.0.state) = State::Stopped;
    }
}

impl fmt::Debug for Housekeeper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Housekeeper").field("interval", &self.0.interval).finish_non_exhaustive()
    }
}
