//! What a shard is made of.

use super::entries::{ShardTable, WeightedTable};
use super::size::Size;
use crate::expiry::{Deadlines, Rules, Timeline};
use crate::policy::{AnyPolicy, Policy};
use crate::table::{CellsAddress, Column, Slot, Table};

/// What every insert changes comes first, apart from what readers only read, so that a write
/// takes few cache lines away from other cores.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    pub(super) policy: AnyPolicy,
    pub(super) entries: WeightedTable<K, V>,
    pub(super) deadlines: Deadlines,
    /// Its part of the cache's limit. It guides the size of the table, and limits nothing.
    pub(super) share: Size,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(policy: Policy, share: Size, timeline: Timeline, rules: Rules) -> Self {
        Self {
            policy: AnyPolicy::new(policy),
            entries: WeightedTable { weight: 0, table: Table::new(), weights: Column::default() },
            deadlines: Deadlines::new(timeline, rules),
            share,
        }
    }

    /// The number of entries, expired ones included.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.entries.table.len()
    }

    /// The room that the entries take, expired ones included.
    #[inline(always)]
    pub(crate) fn size(&self) -> Size {
        Size { entries: self.len() as u64, weight: self.entries.weight }
    }

    #[inline(always)]
    pub(crate) fn size_of(&self, slot: Slot) -> Size {
        Size::of_entry(self.entries.weights.get(slot))
    }

    #[inline(always)]
    pub(crate) fn deadlines(&self) -> &Deadlines {
        &self.deadlines
    }

    pub(crate) fn set_timeline(&mut self, timeline: Timeline) {
        self.deadlines.set_timeline(timeline);
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> CellsAddress {
        self.entries.table.address()
    }

    /// Starts fetching where an entry with this hash is likely to be, in the shard at `address`.
    #[inline(always)]
    pub(crate) fn prefetch_at(address: CellsAddress, hash: u64) {
        ShardTable::<K, V>::prefetch_at(address, hash as u32);
    }
}
