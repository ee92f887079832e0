//! What a shard is made of.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::size::Size;
use crate::expiry::{Deadlines, Rules, Stamp, Timeline};
use crate::policy::{AnyPolicy, Entries, Policy, PolicyMeta};
use crate::table::{CellsAddress, Column, Entry, Slot, Table};

/// The [`Stamp`] until which a hit need not look at the entry's deadlines.
pub(super) struct FreshUntil(AtomicU32);

impl FreshUntil {
    #[inline(always)]
    pub(super) fn new(stamp: Stamp) -> Self {
        Self(stamp.0.into())
    }

    #[inline(always)]
    pub(super) fn get(&self) -> Stamp {
        Stamp(self.0.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn set(&self, stamp: Stamp) {
        self.0.store(stamp.0, Relaxed);
    }
}

pub(super) type ShardEntry<K, V> = Entry<K, V, FreshUntil>;
type ShardTable<K, V> = Table<K, V, FreshUntil, PolicyMeta>;

/// What every insert changes comes first, apart from what readers only read, so that a write
/// takes few cache lines away from other cores.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    pub(super) weight: u64,
    pub(super) policy: AnyPolicy,
    pub(super) table: ShardTable<K, V>,
    pub(super) deadlines: Deadlines,
    pub(super) weights: Column<0>,
    /// Its part of the cache's limit. It guides the size of the table, and limits nothing.
    pub(super) share: Size,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(policy: Policy, share: Size, timeline: Timeline, rules: Rules) -> Self {
        Self {
            weight: 0,
            policy: AnyPolicy::new(policy),
            table: Table::new(),
            deadlines: Deadlines::new(timeline, rules),
            weights: Column::default(),
            share,
        }
    }

    /// The number of entries, expired ones included.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// The room that the entries take, expired ones included.
    #[inline(always)]
    pub(crate) fn size(&self) -> Size {
        Size { entries: self.len() as u64, weight: self.weight }
    }

    #[inline(always)]
    pub(crate) fn size_of(&self, slot: Slot) -> Size {
        Size::of_entry(self.weights.get(slot))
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
        self.table.address()
    }

    /// Starts fetching where an entry with this hash is likely to be, in the shard at `address`.
    #[inline(always)]
    pub(crate) fn prefetch_at(address: CellsAddress, hash: u64) {
        ShardTable::<K, V>::prefetch_at(address, hash as u32);
    }
}

impl<K, V> Entries for ShardTable<K, V> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.len()
    }

    #[inline(always)]
    fn hash(&self, slot: Slot) -> u32 {
        self.get(slot).hash()
    }

    #[inline(always)]
    fn meta(&self, slot: Slot) -> &PolicyMeta {
        &self.cell(slot).meta
    }

    #[inline(always)]
    fn meta_mut(&mut self, slot: Slot) -> &mut PolicyMeta {
        &mut self.cell_mut(slot).meta
    }

    #[inline(always)]
    fn prefetch(&self, slot: Slot) {
        self.prefetch(slot);
    }

    fn slots(&self, within: Range<Slot>) -> impl DoubleEndedIterator<Item = Slot> {
        self.slots(within)
    }

    fn sample(&self, rng: &mut fastrand::Rng) -> Option<Slot> {
        let [low, high] = self.slot_ranges();
        let draw = || {
            let drawn = rng.usize(..low.len() + high.len());
            low.clone().chain(high.clone()).nth(drawn).filter(|&slot| self.is_occupied(slot))
        };
        (self.len() > 0).then(|| std::iter::repeat_with(draw).flatten().next()).flatten()
    }
}
