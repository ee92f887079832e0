//! What one process knows of the entries, and the choice of what to prune. It does no I/O.

use std::collections::{BTreeSet, HashMap};

use cache_tier::store_kit::Timestamp;

use crate::PruneReason;
use crate::directory::Id;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Facts {
    pub(crate) bytes: u64,
    /// A read may have renewed it since, so it is checked before an eviction.
    pub(crate) mtime: Timestamp,
    /// The mtime, or when it was first seen if that was in the future.
    pub(crate) rank: Timestamp,
    pub(crate) dies: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) bytes: u64,
    pub(crate) entries: usize,
}

#[derive(Default)]
pub(crate) struct Index {
    facts: HashMap<Id, Facts, cache_core::DefaultHashBuilder>,
    by_mtime: BTreeSet<(Timestamp, Id)>,
    by_death: BTreeSet<(Timestamp, Id)>,
    bytes: u128,
}

impl Index {
    pub(crate) fn len(&self) -> usize {
        self.facts.len()
    }

    pub(crate) fn get(&self, id: Id) -> Option<Facts> {
        self.facts.get(&id).copied()
    }

    pub(crate) fn set(&mut self, id: Id, facts: Option<Facts>) {
        if let Some(old) = self.facts.remove(&id) {
            self.by_mtime.remove(&(old.rank, id));
            self.by_death.remove(&(old.dies, id));
            self.bytes -= u128::from(old.bytes);
        }
        if let Some(new) = facts {
            self.facts.insert(id, new);
            self.by_mtime.insert((new.rank, id));
            self.by_death.extend((new.dies != Timestamp::NEVER).then_some((new.dies, id)));
            self.bytes += u128::from(new.bytes);
        }
    }

    pub(crate) fn excess(&self, limits: Limits) -> Option<PruneReason> {
        let too_many = (self.len() > limits.entries).then_some(PruneReason::TooMany);
        too_many.or((self.bytes > limits.bytes.into()).then_some(PruneReason::TooLarge))
    }

    /// The too old, then the oldest mtime while a limit is passed. `newest` goes last whatever its
    /// mtime, in case others are dated in the future.
    pub(crate) fn next_victim(
        &self,
        limits: Limits,
        now: Timestamp,
        newest: Option<Id>,
    ) -> Option<(Id, PruneReason)> {
        if let Some(&(_, id)) = self.by_death.first().filter(|(dies, _)| *dies <= now) {
            return Some((id, PruneReason::TooOld));
        }
        let reason = self.excess(limits)?;
        let oldest = self.by_mtime.iter().map(|&(_, id)| id).find(|&id| Some(id) != newest);
        Some((oldest.or(newest)?, reason))
    }
}
