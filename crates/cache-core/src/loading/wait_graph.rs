//! Who waits for whom, across all caches, so that a wait that could never end is refused.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::runner::{Id, Runner, ids, running};
use crate::background::lock;

/// From a thread or runner, and one of its waits, to the load it waits for.
type Edges = BTreeMap<(Id, Id), Arc<Target>>;

static EDGES: Mutex<Edges> = Mutex::new(BTreeMap::new());

/// The load of one key, as something to wait for.
pub(super) struct Target {
    pub(super) runner: Arc<Runner>,
    /// A wait for a load that is over holds nobody up, even before the waiter wakes.
    pub(super) is_over: AtomicBool,
}

/// A recorded wait.
pub(super) struct Edge {
    pub(super) id: Id,
    waiting: Vec<Id>,
}

impl Edge {
    /// Records that the current runners, and the whole thread if `is_blocking`, wait for `target`.
    /// Returns `None` if `target` itself depends on one of those.
    pub(super) fn add(target: &Arc<Target>, is_blocking: bool) -> Option<Self> {
        let (thread, id) = ids();
        let mut waiting: Vec<_> =
            running(|runners| runners.iter().map(|&(runner, _)| runner).collect());
        waiting.extend(is_blocking.then_some(thread));
        if !waiting.is_empty() {
            let mut edges = lock(&EDGES);
            if depends_on(&edges, target, &waiting) {
                return None;
            }
            edges.extend(waiting.iter().map(|&waiter| ((waiter, id), target.clone())));
        }
        Some(Self { id, waiting })
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        if !self.waiting.is_empty() {
            let mut edges = lock(&EDGES);
            for &waiter in &self.waiting {
                edges.remove(&(waiter, self.id));
            }
        }
    }
}

fn depends_on(edges: &Edges, start: &Target, any_of: &[Id]) -> bool {
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(Target { runner, is_over }) = pending.pop() {
        if is_over.load(Relaxed) {
            continue;
        }
        for id in [runner.id, runner.thread.load(Relaxed)] {
            if any_of.contains(&id) {
                return true;
            }
            if seen.insert(id) {
                pending.extend(edges.range((id, 0)..=(id, Id::MAX)).map(|(_, next)| &**next));
            }
        }
    }
    false
}
