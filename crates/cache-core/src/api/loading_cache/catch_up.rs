//! Reading the stores' change log apart from the caller, whose timeouts hold however slow the store is.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::jobs::{Handover, Threadsafe};
use crate::loading::{Background, Joined, Limits, Outcome, Waiters};

/// Dropping it tells the caller that waits, also if the read never ran.
struct Reading(Arc<Waiters<()>>);

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.finish(Outcome::Value(()));
    }
}

impl<K, V, E: Threadsafe, S> Handover<'_, K, V, E, S>
where
    K: Hash + Eq + Clone + Threadsafe,
    V: Clone + Threadsafe,
    S: BuildHasher + Threadsafe,
{
    /// Has the log read if that is due. Returns what to wait for, if the memory can serve nothing until then.
    pub(super) fn catch_up(&self) -> Option<(Joined<()>, Limits)> {
        let shared = self.shared;
        if !shared.settings.has_stores || !shared.memory.take_due_check() {
            return None;
        }
        // Each caller starts its own, since another's runtime may be idle. The tiers let them share one read.
        let waiters = Waiters::new(self.runner());
        let (owner, reading) = (shared.clone(), Reading(waiters.clone()));
        let spawner = shared.spawner_for(self.is_task());
        if self.is_task() {
            spawner.spawn(Box::pin(async move {
                owner.target.catch_up_async().await;
                drop(reading);
            }));
        } else {
            spawner.spawn_blocking(Box::new(move || {
                owner.target.catch_up();
                drop(reading);
            }));
        }
        let deadline = self.deadlines().into_iter().flatten().min();
        let limits = Limits { deadline, may_use_timer: true, ..Limits::default() };
        (!shared.memory.has_confirmed_copies()).then(|| (Joined::new(waiters), limits))
    }
}
