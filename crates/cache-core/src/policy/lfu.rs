//! LFU: entries sorted by their number of uses, then by the time of their write.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

use super::contract::{Arrival, Direction, Entries, EvictionPolicy, Metas, Removal};
use super::standing::Standing;
use crate::table::{Column, Slot};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    uses: u64,
    written: u64,
}

#[derive(Default)]
pub(crate) struct Lfu {
    sorted: BTreeMap<Rank, Slot>,
    uses: Column<0>,
    written: Column<0>,
    writes: u64,
    restored: u64,
}

/// Writes count up from here, and restored entries down.
const FIRST_WRITE: u64 = 1 << 63;

impl Lfu {
    fn rank_of(&self, slot: Slot) -> Rank {
        Rank { uses: self.uses.get(slot), written: self.written.get(slot) }
    }

    fn place(&mut self, slot: Slot, rank: Rank) {
        self.uses.set(slot, rank.uses);
        self.written.set(slot, rank.written);
        self.sorted.insert(rank, slot);
    }

    fn take(&mut self, slot: Slot) -> Rank {
        let rank = self.rank_of(slot);
        self.sorted.remove(&rank);
        rank
    }
}

impl EvictionPolicy for Lfu {
    fn on_insert(&mut self, slot: Slot, _: Arrival, _: &mut impl Entries) {
        self.writes += 1;
        self.place(slot, Rank { uses: 0, written: FIRST_WRITE + self.writes });
    }

    fn reorder(&mut self, slot: Slot, _: &mut impl Metas) {
        let rank = self.take(slot);
        self.place(slot, Rank { uses: rank.uses + 1, ..rank });
    }

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        self.next(None, Direction::Forward, entries)
    }

    fn on_remove(&mut self, slot: Slot, _: Removal, _: &mut impl Entries) {
        self.take(slot);
    }

    fn standing(&self, slot: Slot, _: &impl Entries) -> Standing {
        Standing { uses: self.uses.get(slot).try_into().unwrap_or(u32::MAX), ..Standing::default() }
    }

    fn on_restore(&mut self, slot: Slot, _: Arrival, was: Standing, _: &mut impl Entries) {
        self.restored += 1;
        self.place(slot, Rank { uses: was.uses.into(), written: FIRST_WRITE - self.restored });
    }

    fn on_move(&mut self, from: Slot, to: Slot, _: &mut impl Metas) {
        self.place(to, self.rank_of(from));
    }

    fn on_resize(&mut self, slots: &Range<Slot>, _: &impl Entries) {
        self.uses.retain(slots);
        self.written.retain(slots);
    }

    #[inline(never)]
    fn next(&self, slot: Option<Slot>, way: Direction, _: &impl Entries) -> Option<Slot> {
        let past = slot.map_or(Unbounded, |slot| Excluded(self.rank_of(slot)));
        let found = match way {
            Direction::Forward => self.sorted.range((past, Unbounded)).next(),
            Direction::Backward => self.sorted.range((Unbounded, past)).next_back(),
        };
        found.map(|(_, &slot)| slot)
    }
}
