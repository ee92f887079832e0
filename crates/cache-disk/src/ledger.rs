//! What a process keeps between writes in order to prune.

use std::time::Instant;

use crate::directory::Id;
use crate::index::Index;
use crate::journal::Follower;

/// Held from a write's rename until its pruning is over.
#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) index: Index,
    pub(crate) journal: Follower,
    /// Evictions that the next write will record. Until then, another process finds them gone when it comes to
    /// evict them itself, since they are its oldest entries too.
    pub(crate) unrecorded: Vec<Id>,
    pub(crate) writes_since_routine: u32,
    pub(crate) last_routine: Option<Instant>,
}

impl Ledger {
    /// Each new journal costs every process a walk, which this many changes have paid for.
    pub(crate) fn journal_limit(&self) -> usize {
        self.index.len() * 8 + 1024
    }
}
