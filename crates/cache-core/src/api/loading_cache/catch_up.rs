//! Reading the stores' change log apart from the caller, whose timeouts hold however slow the store is.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::jobs::{Handover, Shared, Threadsafe};
use crate::loading::{Background, Joined, Limits, Outcome, Waiters};
use crate::sync::lock;

/// Dropping it tells the callers that wait, also if it never ran.
struct CatchUp<K, V, E, S>(Arc<Shared<K, V, E, S>>);

impl<K, V, E, S> Drop for CatchUp<K, V, E, S> {
    fn drop(&mut self) {
        let waiters = lock(&self.0.catching_up).take();
        waiters.inspect(|waiters| waiters.finish(Outcome::Value(())));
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
        let mut running = lock(&shared.catching_up);
        let is_first = running.is_none();
        let waiters = running.get_or_insert_with(|| Waiters::new(self.runner())).clone();
        drop(running);
        if is_first {
            let (work, spawner) = (CatchUp(shared.clone()), shared.spawner_for(self.is_task()));
            if self.is_task() {
                spawner.spawn(Box::pin(async move {
                    work.0.target.catch_up_async().await;
                    drop(work);
                }));
            } else {
                spawner.spawn_blocking(Box::new(move || {
                    work.0.target.catch_up();
                    drop(work);
                }));
            }
        }
        let deadline = self.deadlines().into_iter().flatten().min();
        let limits = Limits { deadline, may_use_timer: true, ..Limits::default() };
        (!shared.memory.has_confirmed_copies()).then(|| (Joined::new(waiters), limits))
    }
}
