//! The table, which changes its size in bounded steps.
//!
//! A resize first prepares an array of the new size, a few groups per step. That array then takes
//! all inserts, and each step moves a few groups over from the old one. Until the old array is
//! empty, a search that fails in the new one looks there too.

mod room;
mod scan;

use std::ops::Range;

use equivalent::Equivalent;

use super::array::{Array, CELLS, Cell, CellsAddress, CellsMut, Entry, Glance, Occupied, Slot};
pub(crate) use room::Room;
pub(crate) use scan::Scan;

// Entries per group of 14 cells. A fuller table is smaller, but more searches visit two groups.
const GROW_AT: usize = 12;
const SETTLED_LOAD: usize = 10;
/// For a table that has outgrown what its owner expected.
const LOAD_AFTER_GROWTH: usize = 8;
const SHRINK_BELOW: usize = 4;

/// Enough for the 2³⁰ entries that a cache may hold. Three such arrays fit in the range of a slot.
const MAX_GROUPS: usize = (1 << 30) / (GROW_AT - 1);

/// The array that is being prepared, and the number of groups that it will have.
type Preparing<K, V, S, M> = (Array<K, V, S, M>, usize);

/// What every insert changes comes first, apart from what searches read.
#[repr(C)]
pub(crate) struct Table<K, V, S, M> {
    len: usize,
    /// The lengths at which the table needs no step of resizing. It is empty during a resize, and
    /// when a rebuild is due.
    settled: Range<usize>,
    next: Option<Box<Preparing<K, V, S, M>>>,
    /// The number of arrays that came before `current`.
    generation: u64,
    /// While there are any, the table does not shrink.
    pins: usize,
    /// With the fields above, it fills a cache line.
    padding: [u8; 16],
    current: Array<K, V, S, M>,
    old: Option<Box<Array<K, V, S, M>>>,
}

impl<K, V, S, M: Default> Table<K, V, S, M> {
    /// The groups that one step prepares or empties: about 16 KiB. With at least four, a resize
    /// ends before inserts can fill either array.
    const STEP: usize = match (16 << 10) / (CELLS * size_of::<Cell<K, V, S, M>>()) {
        0..4 => 4,
        fitting => fitting,
    };

    pub(crate) fn new() -> Self {
        Self {
            len: 0,
            settled: 0..0,
            next: None,
            generation: 0,
            pins: 0,
            padding: [0; 16],
            current: Array::reserve(0, 0),
            old: None,
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The first step of [`Self::find`], for callers that keep the rest out of line.
    #[inline(always)]
    pub(crate) fn glance<Q>(&self, hash: u32, key: &Q) -> Glance<Occupied<'_, K, V, S, M>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.current.glance(hash, |stored| key.equivalent(stored)) {
            Glance::Absent if self.old.is_some() => Glance::Unsure,
            glance => glance,
        }
    }

    /// Searching is all that runs code of the key's here: its `Eq`.
    #[inline(always)]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(&self, hash: u32, key: &Q) -> Option<Slot> {
        match self.glance(hash, key) {
            Glance::Found(found) => Some(found.slot),
            Glance::Absent => None,
            Glance::Unsure => self.search(hash, key),
        }
    }

    /// As [`Self::find`], for a caller whose glance was unsure.
    #[inline(never)]
    pub(crate) fn search<Q: Equivalent<K> + ?Sized>(&self, hash: u32, key: &Q) -> Option<Slot> {
        let is_wanted = |stored: &K| key.equivalent(stored);
        match self.current.search(hash, is_wanted) {
            Some(found) => Some(found.slot),
            None => Some(self.old.as_ref()?.search(hash, is_wanted)?.slot),
        }
    }

    /// As [`Self::find`], for a key that is likely to be absent. That often takes a second group,
    /// so the whole search is inlined.
    #[inline(always)]
    pub(crate) fn lacks<Q: Equivalent<K> + ?Sized>(&self, hash: u32, key: &Q) -> bool {
        self.current.search(hash, |stored| key.equivalent(stored)).is_none()
            && (self.old.is_none() || self.search(hash, key).is_none())
    }

    /// The slot must be in one of the [ranges](Self::slot_ranges).
    #[inline(always)]
    pub(crate) fn cell(&self, slot: Slot) -> &Cell<K, V, S, M> {
        self.current.cell(slot).unwrap_or_else(|| self.old_cell(slot))
    }

    #[cold]
    fn old_cell(&self, slot: Slot) -> &Cell<K, V, S, M> {
        self.old.as_ref().and_then(|old| old.cell(slot)).unwrap_or_else(|| vacant())
    }

    #[inline(always)]
    pub(crate) fn cell_mut(&mut self, slot: Slot) -> &mut Cell<K, V, S, M> {
        if let Some(cell) = self.current.cell_mut(slot) {
            return cell;
        }
        crate::raw::cold_path();
        self.old.as_mut().and_then(|old| old.cell_mut(slot)).unwrap_or_else(|| vacant())
    }

    /// Every cell, unless a resize has spread them over two arrays.
    #[inline(always)]
    pub(crate) fn only_cells(&mut self) -> Option<CellsMut<'_, K, V, S, M>> {
        self.old.is_none().then(|| self.current.cells_mut())
    }

    pub(crate) fn is_occupied(&self, slot: Slot) -> bool {
        let cell = self.current.cell(slot).or_else(|| self.old.as_ref()?.cell(slot));
        cell.is_some_and(|cell| cell.entry.is_some())
    }

    #[inline(always)]
    pub(crate) fn get(&self, slot: Slot) -> &Entry<K, V, S> {
        self.cell(slot).entry.as_ref().unwrap_or_else(|| vacant())
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, slot: Slot) -> &mut Entry<K, V, S> {
        self.cell_mut(slot).entry.as_mut().unwrap_or_else(|| vacant())
    }

    /// Two ranges, the lower first, that hold the slot of every entry. Unless the table is tiny
    /// or [pinned](Self::pin), at least an eighth of their slots hold one.
    pub(crate) fn slot_ranges(&self) -> [Range<Slot>; 2] {
        let (current, old) =
            (self.current.slots(), self.old.as_ref().map_or(0..0, |old| old.slots()));
        if old.start <= current.start { [old, current] } else { [current, old] }
    }

    /// The slots in `within` that hold an entry, in ascending order.
    pub(crate) fn slots(&self, within: Range<Slot>) -> impl DoubleEndedIterator<Item = Slot> {
        let clipped =
            self.slot_ranges().map(|it| it.start.max(within.start)..it.end.min(within.end));
        clipped.into_iter().flatten().filter(|&slot| self.is_occupied(slot))
    }

    /// The `meta` of up to `most` neighbouring cells, vacant ones included. They start at the first
    /// slot from `from` on, or else at the table's first, and that slot is returned with them.
    #[inline(always)]
    pub(crate) fn run(&self, from: Slot, most: usize) -> (Slot, impl Iterator<Item = &M>) {
        let ranges = self.slot_ranges().into_iter().filter(|range| !range.is_empty());
        let later = ranges.clone().find(|range| from < range.end).map(|it| from.max(it.start));
        let from = later.or_else(|| Some(ranges.clone().next()?.start)).unwrap_or(0);
        let old = self.old.as_deref().filter(|old| old.slots().contains(&from));
        (from, old.unwrap_or(&self.current).run(from, most))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (Slot, &mut Entry<K, V, S>)> {
        self.current.iter_mut().chain(self.old.iter_mut().flat_map(|old| old.iter_mut()))
    }

    /// Starts fetching a cell, or the start of a large one.
    #[inline(always)]
    pub(crate) fn prefetch(&self, slot: Slot) {
        self.current.prefetch(slot);
    }

    /// The slot that an entry with this hash is likely to be in or just after.
    #[inline(always)]
    pub(crate) fn preferred_slot(&self, hash: u32) -> Slot {
        self.current.preferred_slot(hash)
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> CellsAddress {
        self.current.address()
    }

    /// Starts fetching where an entry with this hash is likely to be, in the table at `address`.
    #[inline(always)]
    pub(crate) fn prefetch_at(address: CellsAddress, hash: u32) {
        Array::<K, V, S, M>::prefetch_at(address, hash);
    }

    /// Adds an entry whose key is absent, in a cell whose `meta` the caller must set. Unless the
    /// table [is settled](Self::is_settled), a [step of resizing](Self::resize_step) must come first.
    #[inline(always)]
    pub(crate) fn insert(&mut self, entry: Entry<K, V, S>) -> Slot {
        self.len += 1;
        self.current.insert(entry)
    }

    /// Takes an entry out. No other entry moves.
    #[inline(always)]
    pub(crate) fn remove(&mut self, slot: Slot) -> Entry<K, V, S> {
        self.len -= 1;
        let array = match &mut self.old {
            Some(old) if self.current.cell(slot).is_none() => old,
            _ => &mut self.current,
        };
        array.remove(slot, || self.settled = 0..0).unwrap_or_else(|| vacant())
    }

    /// Whether the table's size suits its length, with room for one more entry, and it needs no
    /// rebuild. A rebuild is a resize that may keep the size.
    #[inline(always)]
    pub(crate) fn is_settled(&self) -> bool {
        self.settled.contains(&self.len)
    }

    /// Makes the table shrink as soon as it holds no more than `expected` entries, if it is much
    /// larger than those need.
    pub(crate) fn shrink_to_expected(&mut self, expected: usize) {
        while self.pins > 0 {
            self.pin(false);
        }
        if self.current.groups() * LOAD_AFTER_GROWTH > expected + 4 * LOAD_AFTER_GROWTH {
            self.settled.start = self.settled.start.max(expected + 1);
        }
    }

    /// Starts a resize, or takes it one bounded step further, and calls `moved` with the old and the
    /// new slot of each entry that moves. Returns whether the resize is complete.
    ///
    /// `expected` is the length at which the table is likely to stop growing.
    pub(crate) fn resize_step(
        &mut self,
        expected: usize,
        mut moved: impl FnMut(&mut Self, Slot, Slot),
    ) -> bool {
        self.settled = 0..0;
        if self.old.is_none() && !self.prepare_next(expected) {
            return false;
        }
        for _ in 0..Self::STEP * CELLS {
            match self.old.as_mut().and_then(|old| old.pop_cell()) {
                Some((from, Cell { meta, entry: Some(entry) })) => {
                    let to = self.current.insert(entry);
                    self.cell_mut(to).meta = meta;
                    moved(self, from, to);
                }
                Some(_) => {}
                None => {
                    self.settle();
                    self.old = None;
                    return true;
                }
            }
        }
        false
    }

    /// Returns whether the new array is ready, and has become the current one.
    fn prepare_next(&mut self, expected: usize) -> bool {
        let mut next = self.next.take().unwrap_or_else(|| {
            // One entry may arrive with each step of emptying the present array.
            let arrivals = self.current.groups() / Self::STEP;
            let groups = groups_for(self.len + arrivals, expected);
            Box::new((Array::reserve(groups, self.first_slot_for(groups)), groups))
        });
        let (array, groups) = &mut *next;
        (array.groups()..*groups).take(Self::STEP).for_each(|_| array.add_group());
        if array.groups() < *groups {
            self.next = Some(next);
            return false;
        }
        self.replace_current(next.0);
        true
    }

    fn replace_current(&mut self, array: Array<K, V, S, M>) {
        self.old = Some(Box::new(std::mem::replace(&mut self.current, array)));
        self.generation += 1;
    }
}

/// The size that suits `expected` entries, or else the half, quarter and so on that suits `len`. So
/// a growing table doubles, and its last doubling ends at the right size.
fn groups_for(len: usize, expected: usize) -> usize {
    if len > expected + expected / 8 {
        return prime_from(len.div_ceil(LOAD_AFTER_GROWTH).min(MAX_GROUPS));
    }
    let mut groups = expected.div_ceil(SETTLED_LOAD).clamp(1, MAX_GROUPS);
    while groups > 1 && len < groups.div_ceil(2) * (SETTLED_LOAD - 1) {
        groups = groups.div_ceil(2);
    }
    prime_from(groups)
}

/// The least number from `start` on that is 1 or a prime.
fn prime_from(start: usize) -> usize {
    let is_prime = |number: &usize| (2..=number.isqrt()).all(|factor| number % factor != 0);
    (start..usize::MAX).find(is_prime).unwrap_or(start)
}

/// The lower end allows for the groups that rounding up to a prime adds.
fn lengths_that_suit(groups: usize) -> Range<usize> {
    (groups - groups / 8).saturating_sub(3) * SHRINK_BELOW..groups * GROW_AT
}

#[cold]
fn vacant() -> ! {
    unreachable!("a slot that is in use holds an entry")
}

#[cfg(test)]
mod tests;
