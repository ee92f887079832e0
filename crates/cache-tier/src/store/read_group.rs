//! Which async reads may go to a store together.

use std::hash::{DefaultHasher, Hash, Hasher};

/// The answer to [`Store::read_group`](crate::Store::read_group).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadGroup(u64);

impl ReadGroup {
    /// The reads that tasks of one tokio `runtime` make of one `server`. For the first, pass the `id()` of
    /// tokio's current `Handle`, which needs tokio 1.49. A task on the first reader's runtime sends the whole
    /// batch, so readers on another runtime would wait for as long as that one is idle. A store with one server
    /// passes any constant for the second.
    pub fn new(runtime: impl Hash, server: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (runtime, server).hash(&mut hasher);
        Self(hasher.finish())
    }
}
