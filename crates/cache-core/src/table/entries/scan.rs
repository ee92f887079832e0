//! Visiting every entry of a table that may change between the steps.

use std::ops::Range;

use super::{Slot, Table};

/// A table that is resized this often during one scan is given up on, so that every scan ends.
const MOST_ARRAYS: u32 = 64;

/// How far a scan has come.
///
/// Entries only ever move from the old array to the current one, and a scan takes the arrays in that
/// order. So it meets every entry that stays in the table, and meets some twice during a resize.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scan {
    /// The [generation](Table::generation) of the array that it is in.
    generation: u64,
    next: Slot,
    arrays: u32,
    is_done: bool,
}

impl Scan {
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }

    pub(crate) fn has_given_up(&self) -> bool {
        self.arrays >= MOST_ARRAYS
    }

    /// Makes `slot`, which the last step gave, the start of the next step.
    pub(crate) fn resume_at(&mut self, slot: Slot) {
        self.next = slot;
    }
}

impl<K, V, S, M: Default> Table<K, V, S, M> {
    /// Up to `most` further slots, vacant ones included, or `None` at the end.
    pub(crate) fn scan(&self, scan: &mut Scan, most: Slot) -> Option<Range<Slot>> {
        let old = self.old.as_ref().map(|old| (self.generation - 1, old.slots()));
        for (generation, slots) in old.into_iter().chain([(self.generation, self.current.slots())])
        {
            if scan.generation < generation && scan.arrays < MOST_ARRAYS {
                *scan = Scan { generation, next: 0, arrays: scan.arrays + 1, is_done: false };
            }
            let start = scan.next.max(slots.start);
            if scan.generation == generation && start < slots.end {
                scan.next = slots.end.min(start.saturating_add(most));
                return Some(start..scan.next);
            }
        }
        scan.is_done = true;
        None
    }
}
