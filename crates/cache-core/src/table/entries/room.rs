//! Making room for many entries at once, and keeping a table from shrinking meanwhile.

use super::{Array, CELLS, Slot, Table, groups_for, lengths_that_suit};

/// A larger array for a table. It is prepared apart from the table, so that no lock need be held.
pub(crate) struct Room<K, V, S, M> {
    array: Array<K, V, S, M>,
    groups: usize,
    first: Slot,
}

impl<K, V, S, M: Default> Room<K, V, S, M> {
    pub(crate) fn prepare(&mut self) {
        (self.array.groups()..self.groups).for_each(|_| self.array.add_group());
    }
}

impl<K, V, S, M: Default> Table<K, V, S, M> {
    /// Keeps the table from shrinking, until it is unpinned as often or its expected length is set.
    pub(crate) fn pin(&mut self, is_pinned: bool) {
        self.pins = if is_pinned { self.pins + 1 } else { self.pins.saturating_sub(1) };
        if !self.settled.is_empty() {
            self.settle();
        }
    }

    pub(super) fn settle(&mut self) {
        let suitable = lengths_that_suit(self.current.groups());
        self.settled = if self.pins == 0 { suitable } else { 0..suitable.end };
    }

    /// The first slot of the next array, which shares none with the current one.
    pub(super) fn first_slot_for(&self, groups: usize) -> Slot {
        let taken = self.current.slots();
        if groups * CELLS <= taken.start as usize { 0 } else { taken.end }
    }

    /// Room for `len` entries, unless the table has that already.
    pub(crate) fn room_for(&self, len: usize, expected: usize) -> Option<Room<K, V, S, M>> {
        let groups = groups_for(len, if expected > 2 * len { len } else { expected });
        let first = self.first_slot_for(groups);
        let is_needed = len >= lengths_that_suit(self.current.groups()).end;
        is_needed.then(|| Room { array: Array::reserve(groups, first), groups, first })
    }

    /// Starts a resize into `room`, which is prepared. Hands it back if the table has changed too much.
    pub(crate) fn move_into(&mut self, room: Room<K, V, S, M>) -> Option<Room<K, V, S, M>> {
        let is_larger = room.groups > self.current.groups();
        if self.old.is_some() || !is_larger || room.first != self.first_slot_for(room.groups) {
            return Some(room);
        }
        (self.next, self.settled) = (None, 0..0);
        self.replace_current(room.array);
        None
    }
}
