//! A shard's table together with its weights, which is all that a policy sees.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::expiry::Stamp;
use crate::policy::{Entries, Metas, PolicyMeta};
use crate::raw::prefetch_pointee;
use crate::table::{CellsMut, Column, Entry, Slot, Table};

/// The [`Stamp`] until which a hit need not look at the entry's deadlines.
pub(crate) struct FreshUntil(AtomicU32);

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

    /// Whether an export has marked the entry as listed. Setting a new stamp takes the mark off.
    pub(super) fn is_marked(&self) -> bool {
        self.0.load(Relaxed) & 1 == 0
    }

    pub(super) fn mark(&self) {
        self.0.fetch_and(!1, Relaxed);
    }

    pub(super) fn unmark(&self) {
        if self.is_marked() {
            self.0.fetch_or(1, Relaxed);
        }
    }
}

pub(super) type ShardEntry<K, V> = Entry<K, V, FreshUntil>;
pub(super) type ShardTable<K, V> = Table<K, V, FreshUntil, PolicyMeta>;

/// The weights stay zero in a cache without a weigher.
#[repr(C)]
pub(super) struct WeightedTable<K, V> {
    pub(super) weight: u64,
    pub(super) table: ShardTable<K, V>,
    pub(super) weights: Column<0>,
}

impl<K, V> Metas for ShardTable<K, V> {
    #[inline(always)]
    fn meta(&self, slot: Slot) -> &PolicyMeta {
        &self.cell(slot).meta
    }

    #[inline(always)]
    fn meta_mut(&mut self, slot: Slot) -> &mut PolicyMeta {
        &mut self.cell_mut(slot).meta
    }
}

impl<K, V> Metas for CellsMut<'_, K, V, FreshUntil, PolicyMeta> {
    #[inline(always)]
    fn meta(&self, slot: Slot) -> &PolicyMeta {
        self.meta(slot)
    }

    #[inline(always)]
    fn meta_mut(&mut self, slot: Slot) -> &mut PolicyMeta {
        self.meta_mut(slot)
    }
}

impl<K, V> Metas for WeightedTable<K, V> {
    #[inline(always)]
    fn meta(&self, slot: Slot) -> &PolicyMeta {
        self.table.meta(slot)
    }

    #[inline(always)]
    fn meta_mut(&mut self, slot: Slot) -> &mut PolicyMeta {
        self.table.meta_mut(slot)
    }
}

impl<K, V> Entries for WeightedTable<K, V> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.table.len()
    }

    #[inline(always)]
    fn total_weight(&self) -> u64 {
        self.weight.max(self.table.len() as u64)
    }

    #[inline(always)]
    fn weight(&self, slot: Slot) -> u64 {
        if self.weight == 0 { 1 } else { self.weights.get(slot) }
    }

    #[inline(always)]
    fn hash(&self, slot: Slot) -> u32 {
        self.table.get(slot).hash()
    }

    #[inline(always)]
    fn prefetch(&self, slot: Slot) {
        self.table.prefetch(slot);
        if self.weight != 0 {
            self.weights.prefetch(slot);
        }
    }

    #[inline(always)]
    fn prefetch_owned(&self, slot: impl FnOnce() -> Option<Slot>) {
        if std::mem::needs_drop::<(K, V)>() {
            if let Some(entry) = slot().and_then(|slot| self.table.cell(slot).entry.as_ref()) {
                prefetch_pointee(&entry.key);
                prefetch_pointee(&entry.value);
            }
        }
    }

    fn slots(&self, within: Range<Slot>) -> impl DoubleEndedIterator<Item = Slot> {
        self.table.slots(within)
    }

    #[inline(always)]
    fn run(&self, from: Slot, most: usize) -> (Slot, impl Iterator<Item = &PolicyMeta>) {
        self.table.run(from, most)
    }

    fn sample(&self, rng: &mut fastrand::Rng) -> Option<Slot> {
        let [low, high] = self.table.slot_ranges();
        let draw = || {
            let drawn = rng.usize(..low.len() + high.len());
            low.clone().chain(high.clone()).nth(drawn).filter(|&slot| self.table.is_occupied(slot))
        };
        (self.len() > 0).then(|| std::iter::repeat_with(draw).flatten().next()).flatten()
    }
}
