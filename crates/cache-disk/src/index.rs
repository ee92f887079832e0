//! What one process knows of the entries, and the choice of what to prune. It does no I/O.

use std::collections::{BTreeSet, HashMap};

use cache_tier::store_kit::Timestamp;

use crate::PruneReason;
use crate::directory::Id;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct IndexEntry {
    pub(crate) bytes: u64,
    /// A read may have renewed it since, so it is checked before an eviction.
    pub(crate) mtime: Timestamp,
    /// The mtime, or when it was first seen if that was in the future.
    pub(crate) rank: Timestamp,
    pub(crate) expires_at: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) bytes: u64,
    pub(crate) entries: usize,
}

impl Limits {
    pub(crate) fn for_one_log(self) -> u64 {
        (self.bytes / 16).min(8 << 20)
    }

    pub(crate) fn for_all_logs(self) -> u64 {
        self.bytes / 4
    }

    /// Room is set aside for a log in steps, so that few appends have to prune.
    pub(crate) fn room_for_log(self, len: u64) -> u64 {
        let step = (self.for_one_log() / 64).max(1);
        len.div_ceil(step).saturating_mul(step)
    }
}

#[derive(Default)]
pub(crate) struct Index {
    /// The room that is set aside for the logs.
    pub(crate) logs: u64,
    indexed: HashMap<Id, IndexEntry, cache_core::DefaultHashBuilder>,
    by_mtime: BTreeSet<(Timestamp, Id)>,
    by_expiry: BTreeSet<(Timestamp, Id)>,
    bytes: u128,
}

impl Index {
    pub(crate) fn len(&self) -> usize {
        self.indexed.len()
    }

    pub(crate) fn get(&self, id: Id) -> Option<IndexEntry> {
        self.indexed.get(&id).copied()
    }

    pub(crate) fn set(&mut self, id: Id, indexed: Option<IndexEntry>) {
        if let Some(old) = self.indexed.remove(&id) {
            self.by_mtime.remove(&(old.rank, id));
            self.by_expiry.remove(&(old.expires_at, id));
            self.bytes -= u128::from(old.bytes);
        }
        if let Some(new) = indexed {
            self.indexed.insert(id, new);
            self.by_mtime.insert((new.rank, id));
            self.by_expiry
                .extend((new.expires_at != Timestamp::NEVER).then_some((new.expires_at, id)));
            self.bytes += u128::from(new.bytes);
        }
    }

    pub(crate) fn excess(&self, limits: Limits) -> Option<PruneReason> {
        let too_many = (self.len() > limits.entries).then_some(PruneReason::TooMany);
        let bytes = self.bytes + u128::from(self.logs);
        too_many.or((bytes > limits.bytes.into()).then_some(PruneReason::TooLarge))
    }

    /// The too old, then the oldest mtime while a limit is passed. `newest` goes last whatever its
    /// mtime, in case others are dated in the future.
    pub(crate) fn next_victim(
        &self,
        limits: Limits,
        now: Timestamp,
        newest: Option<Id>,
    ) -> Option<(Id, PruneReason)> {
        if let Some(&(_, id)) = self.by_expiry.first().filter(|(expires_at, _)| *expires_at <= now)
        {
            return Some((id, PruneReason::TooOld));
        }
        let reason = self.excess(limits)?;
        let oldest = self.by_mtime.iter().map(|&(_, id)| id).find(|&id| Some(id) != newest);
        Some((oldest.or(newest.filter(|id| self.indexed.contains_key(id)))?, reason))
    }
}
