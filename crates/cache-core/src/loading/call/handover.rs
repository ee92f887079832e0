//! Handing a call's loads to jobs in the background.

use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use super::Call;
use crate::loading::key_load::{KeyLoad, Memory};
use crate::loading::machine::{Event, Step};
use crate::loading::runner::Runner;
use crate::loading::waiters::SharedError;
use crate::time::Instant;

/// What takes over the loads of a call that runs none itself.
pub(crate) trait Background<K, V>: Sync {
    /// A runner for the next job.
    fn runner(&self) -> Arc<Runner>;
    /// Whether one job can load several keys.
    fn is_batch(&self) -> bool;
    fn submit(&self, keys: Vec<KeyLoad<K, V>>, runner: Arc<Runner>);
    /// A caller has met a load that may still be queued, and waits for it if its runner is given.
    fn hurry(&self, runner: Option<&Runner>);
    /// The soft and the hard one.
    fn deadlines(&self) -> [Option<Instant>; 2];
    /// Whether callers get the errors of loads that they did not start.
    fn shares_errors(&self) -> bool;
    fn error(&self, failure: Failure) -> SharedError;
}

/// How a call can fail although its loader has not.
pub(crate) enum Failure {
    TimedOut,
    Circular,
    Unstored(Arc<str>),
}

impl<M: Memory<K, V>, K: Hash + Eq + Clone, V: Clone, E> Call<'_, M, K, V, E> {
    /// Makes one job of the keys in `range` that have been claimed for one.
    pub(super) fn spawn(&mut self, range: Range<usize>, background: &dyn Background<K, V>) {
        let claimed = |load: &&mut KeyLoad<K, V>| load.machine.step() == Step::Spawn;
        let loads = &mut self.keys[range];
        // The keys are cloned first, so that a panic leaves every in-flight entry with this call.
        let for_job = |load: &mut KeyLoad<K, V>| KeyLoad {
            machine: load.machine.for_job(),
            began: load.began,
            ..KeyLoad::new(load.key.clone(), load.machine.plan())
        };
        let mut job: Vec<_> = loads.iter_mut().filter(claimed).map(for_job).collect();
        for (own, theirs) in loads.iter_mut().filter(claimed).zip(&mut job) {
            theirs.in_flight = own.in_flight.take();
            theirs.old = own.old.take();
            own.machine.advance(Event::Nothing);
        }
        if !job.is_empty() {
            background.submit(job, std::mem::replace(&mut self.runner, background.runner()));
        }
    }
}
