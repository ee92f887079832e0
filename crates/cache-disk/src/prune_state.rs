//! What a process keeps between writes in order to prune.

use std::time::Instant;

use cache_tier::store_kit::Timestamp;

use crate::directory::Id;
use crate::index::Index;
use crate::journal::Follower;

/// Its lock is held from a write's rename until that write's pruning is over.
#[derive(Default)]
pub(crate) struct PruneState {
    pub(crate) index: Index,
    pub(crate) journal: Follower,
    /// Evictions that the next write will record. Until then, another process finds them gone when it comes to
    /// evict them itself, since they are its oldest entries too.
    pub(crate) unrecorded: Vec<Id>,
    pub(crate) latest_write: Option<Timestamp>,
    pub(crate) writes_since_routine: u32,
    pub(crate) last_routine: Option<Instant>,
}

impl PruneState {
    /// Replacing the journal makes every process list the directory. At this length, that costs an eighth of a
    /// look at one file for each change.
    pub(crate) fn journal_limit(&self) -> usize {
        self.index.len() * 8 + 1024
    }
}
