//! A hash table of one size, in the manner of Folly's F14.
//!
//! Its cells are in groups of 14, and each cell has a one-byte tag taken from its entry's hash. A
//! hash belongs to one group, and moves on by a stride of its own while groups are full. Each group
//! counts the entries that passed it by, so a search knows when to stop, and a removal leaves no
//! tombstone. The number of groups is prime, so that every stride reaches them all.
//!
//! Within its group an entry is put as near as possible to a cell that its hash prefers. So its
//! memory can usually be fetched early, before the tags have been read.

use std::num::NonZeroU32;
use std::ops::Range;

use crate::raw::{AlignedVec, matching_bytes, prefetch, prefetch_pointee};

/// An entry's position in its table.
pub(crate) type Slot = u32;

/// Cells per group.
pub(super) const CELLS: usize = 14;
/// The tag of a cell that holds nothing.
const VACANT: u8 = 0;

/// A key, its value, and a `stamp` that the table's owner keeps beside them.
#[repr(C)]
pub(crate) struct Entry<K, V, S> {
    pub(crate) key: K,
    pub(crate) stamp: S,
    /// Kept so that moving or removing an entry never runs the key's own code. Since it is never
    /// zero, an `Option<Entry>` is no larger than an entry.
    hash: NonZeroU32,
    pub(crate) value: V,
}

impl<K, V, S> Entry<K, V, S> {
    #[inline(always)]
    pub(crate) fn new(hash: u32, key: K, value: V, stamp: S) -> Self {
        // The hashes 0 and 1 have the same group, stride, tag and overflow count.
        Self { key, stamp, hash: NonZeroU32::new(hash).unwrap_or(NonZeroU32::MIN), value }
    }

    #[inline(always)]
    pub(crate) fn hash(&self) -> u32 {
        self.hash.get()
    }
}

#[repr(C)]
pub(crate) struct Cell<K, V, S, M> {
    /// It moves with the entry. A vacant cell has one too, so that writing it needs no look at the
    /// cell first, which would mean waiting for its memory.
    pub(crate) meta: M,
    pub(crate) entry: Option<Entry<K, V, S>>,
}

/// An entry that a search found.
pub(crate) struct Occupied<'a, K, V, S, M> {
    pub(crate) slot: Slot,
    pub(crate) meta: &'a M,
    pub(crate) entry: &'a Entry<K, V, S>,
}

/// What a glance at the first cell with the right tag tells.
pub(crate) enum Glance<T> {
    Found(T),
    Absent,
    Unsure,
}

/// One tag per cell, then four 4-bit counts of the entries that found the group full. Each hash uses
/// one of the counts, which spares most searches a look at the next group. A count that reaches 15
/// stays there until the table is rebuilt, which can only make searches longer.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Group([u8; 16]);

impl Group {
    #[inline(always)]
    fn cells_tagged(&self, tag: [u8; 4]) -> Cells {
        Cells(matching_bytes(&self.0, tag) & ((1 << CELLS) - 1))
    }

    /// The first vacant cell from `preferred` on, or else the last one before it.
    #[inline(always)]
    fn vacancy_near(&self, preferred: usize) -> Option<usize> {
        let Cells(vacant) = self.cells_tagged([VACANT; 4]);
        let (last, later) = (vacant.checked_ilog2()?, vacant >> preferred << preferred);
        Some(later.trailing_zeros().min(last) as usize)
    }

    #[inline(always)]
    fn counts(&self) -> u16 {
        u16::from_le_bytes([self.0[CELLS], self.0[CELLS + 1]])
    }

    #[inline(always)]
    fn overflowed(&self, hash: u32) -> u16 {
        self.counts() >> count_shift(hash) & 15
    }

    /// Returns false if the count is stuck at 15.
    #[inline(always)]
    fn add_overflowed(&mut self, hash: u32, change: i16) -> bool {
        let is_exact = self.overflowed(hash) != 15;
        if is_exact {
            let counts = self.counts().wrapping_add_signed(change << count_shift(hash));
            self.0[CELLS..].copy_from_slice(&counts.to_le_bytes());
        }
        is_exact
    }
}

/// The positions of the set bits of a mask.
struct Cells(u32);

impl Iterator for Cells {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let cell = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(cell)
    }
}

/// The hash's lowest byte, or 1 for 0, four times over. Its highest bits choose the group.
#[inline(always)]
fn tag(hash: u32) -> [u8; 4] {
    /// Looking it up takes half the instructions of computing it.
    const TAGS: [[u8; 4]; 256] = {
        let (mut tags, mut byte) = ([[1; 4]; 256], 1);
        while byte < 256 {
            tags[byte] = [byte as u8; 4];
            byte += 1;
        }
        tags
    };
    TAGS[usize::from(hash as u8)]
}

/// The position of this hash's count among a group's overflow counts.
#[inline(always)]
fn count_shift(hash: u32) -> u32 {
    hash & 0b1100
}

/// Maps a hash to a number below `count`, by its highest bits.
#[inline(always)]
pub(crate) fn scale(hash: u32, count: usize) -> usize {
    ((u64::from(hash) * count as u64) >> 32) as usize
}

/// Where a table's cells lie in memory, which is enough to prefetch them without holding its lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CellsAddress {
    pub(crate) start: usize,
    pub(crate) cells: usize,
}

/// The cells of one array, by slot.
pub(crate) struct CellsMut<'a, K, V, S, M> {
    first: Slot,
    cells: &'a mut [Cell<K, V, S, M>],
}

impl<K, V, S, M> CellsMut<'_, K, V, S, M> {
    #[inline(always)]
    pub(crate) fn meta(&self, slot: Slot) -> &M {
        &self.cells[slot.wrapping_sub(self.first) as usize].meta
    }

    #[inline(always)]
    pub(crate) fn meta_mut(&mut self, slot: Slot) -> &mut M {
        &mut self.cells[slot.wrapping_sub(self.first) as usize].meta
    }
}

#[repr(C)]
pub(super) struct Array<K, V, S, M> {
    /// The slot of the first cell. Two arrays of one table have no slot in common.
    first: Slot,
    /// Each removal that a stuck overflow count cannot record lowers this.
    errors_until_rebuild: u32,
    groups: AlignedVec<Group>,
    cells: AlignedVec<Cell<K, V, S, M>>,
}

impl<K, V, S, M: Default> Array<K, V, S, M> {
    /// Reserves memory for `groups` groups, a prime or 1, without touching it. [`Self::add_group`]
    /// creates them.
    pub(super) fn reserve(groups: usize, first: Slot) -> Self {
        let cells = AlignedVec::with_capacity(groups * CELLS);
        let errors_until_rebuild = 4 * groups as u32;
        Self { groups: AlignedVec::with_capacity(groups), cells, first, errors_until_rebuild }
    }

    /// Only for an array that holds nothing yet, since it changes the group of every hash.
    pub(super) fn add_group(&mut self) {
        self.groups.push(Group::default());
        (0..CELLS).for_each(|_| self.cells.push(Cell { meta: M::default(), entry: None }));
    }

    #[inline(always)]
    pub(super) fn groups(&self) -> usize {
        self.groups.len()
    }

    /// The slots of its cells, vacant ones included.
    #[inline(always)]
    pub(super) fn slots(&self) -> Range<Slot> {
        self.first..self.first + self.cells.len() as Slot
    }

    #[inline(always)]
    fn cell_of(&self, slot: Slot) -> usize {
        slot.wrapping_sub(self.first) as usize
    }

    #[inline(always)]
    pub(super) fn cell(&self, slot: Slot) -> Option<&Cell<K, V, S, M>> {
        self.cells.get(self.cell_of(slot))
    }

    #[inline(always)]
    pub(super) fn cell_mut(&mut self, slot: Slot) -> Option<&mut Cell<K, V, S, M>> {
        let cell = self.cell_of(slot);
        self.cells.get_mut(cell)
    }

    #[inline(always)]
    pub(super) fn cells_mut(&mut self) -> CellsMut<'_, K, V, S, M> {
        CellsMut { first: self.first, cells: &mut self.cells }
    }

    /// Up to `most` cells from `from` on.
    #[inline(always)]
    pub(super) fn run(&self, from: Slot, most: usize) -> impl Iterator<Item = &M> {
        let cells = self.cells.get(self.cell_of(from)..).unwrap_or_default();
        cells[..most.min(cells.len())].iter().map(|cell| &cell.meta)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (Slot, &mut Entry<K, V, S>)> {
        let cells = (self.first..).zip(self.cells.iter_mut());
        cells.filter_map(|(slot, cell)| Some((slot, cell.entry.as_mut()?)))
    }

    #[inline(always)]
    fn home_group(&self, hash: u32) -> usize {
        scale(hash, self.groups.len())
    }

    /// The next group to try. Removing entries in the order of their slots leaves the rest crowded
    /// into one part of the table, which a stride of 1 would have to walk through.
    #[inline(always)]
    fn after(&self, group: usize, hash: u32) -> usize {
        let next = group + 1 + scale((hash | 1).swap_bytes(), self.groups.len() - 1);
        next.min(next.wrapping_sub(self.groups.len()))
    }

    #[inline(always)]
    fn if_wanted(
        &self,
        cell: usize,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Option<Occupied<'_, K, V, S, M>> {
        let Cell { meta, entry } = self.cells.get(cell)?;
        let entry = entry.as_ref()?;
        // Comparing a key on the heap waits for memory, and the value's can arrive meanwhile.
        if std::mem::needs_drop::<K>() {
            prefetch_pointee(&entry.value);
        }
        is_wanted(&entry.key).then(|| Occupied { slot: self.first + cell as Slot, meta, entry })
    }

    /// The first step of [`Self::search`], which settles about nine searches in ten. It has no
    /// loop, so it is short enough to inline.
    #[inline(always)]
    pub(super) fn glance(
        &self,
        hash: u32,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Glance<Occupied<'_, K, V, S, M>> {
        let at = self.home_group(hash);
        let Some(group) = self.groups.get(at) else { return Glance::Unsure };
        match group.cells_tagged(tag(hash)).next() {
            Some(cell) => {
                self.if_wanted(at * CELLS + cell, is_wanted).map_or(Glance::Unsure, Glance::Found)
            }
            None if group.overflowed(hash) == 0 => Glance::Absent,
            None => Glance::Unsure,
        }
    }

    /// The first entry that may have this hash and that `is_wanted`.
    #[inline(always)]
    pub(super) fn search(
        &self,
        hash: u32,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Option<Occupied<'_, K, V, S, M>> {
        let mut at = self.home_group(hash);
        for _ in 0..self.groups.len() {
            let group = &self.groups[at];
            for cell in group.cells_tagged(tag(hash)) {
                if let Some(found) = self.if_wanted(at * CELLS + cell, &is_wanted) {
                    return Some(found);
                }
            }
            if group.overflowed(hash) == 0 {
                break;
            }
            at = self.after(at, hash);
        }
        None
    }

    /// The array must have a vacant cell.
    #[inline(always)]
    pub(super) fn insert(&mut self, entry: Entry<K, V, S>) -> Slot {
        let (hash, mut at) = (entry.hash(), self.home_group(entry.hash()));
        let mut preferred = scale(hash, self.cells.len()) - at * CELLS;
        loop {
            let group = &mut self.groups[at];
            if let Some(cell) = group.vacancy_near(preferred) {
                group.0[cell] = tag(hash)[0];
                let cell = at * CELLS + cell;
                // There is nothing to drop, and looking would mean waiting for the cell's memory.
                std::mem::forget(self.cells[cell].entry.replace(entry));
                return self.first + cell as Slot;
            }
            group.add_overflowed(hash, 1);
            (at, preferred) = (self.after(at, hash), 0);
        }
    }

    /// It calls `rebuild` if so many overflow counts are too high that moving to a fresh array pays.
    #[inline(always)]
    pub(super) fn remove(
        &mut self,
        slot: Slot,
        mut rebuild: impl FnMut(),
    ) -> Option<Entry<K, V, S>> {
        let cell = self.cell_of(slot);
        let entry = self.cells.get_mut(cell)?.entry.take()?;
        self.groups[cell / CELLS].0[cell % CELLS] = VACANT;
        let mut passed = self.home_group(entry.hash());
        while passed != cell / CELLS {
            if !self.groups[passed].add_overflowed(entry.hash(), -1) {
                self.errors_until_rebuild = self.errors_until_rebuild.saturating_sub(1);
                if self.errors_until_rebuild == 0 {
                    rebuild();
                }
            }
            passed = self.after(passed, entry.hash());
        }
        Some(entry)
    }

    /// Takes the last cell off an array that gets no more inserts. Searches still find the rest.
    pub(super) fn pop_cell(&mut self) -> Option<(Slot, Cell<K, V, S, M>)> {
        let cell = self.cells.pop()?;
        Some((self.slots().end, cell))
    }

    /// Starts fetching a cell, or the start of a large one.
    #[inline(always)]
    pub(super) fn prefetch(&self, slot: Slot) {
        let size = size_of::<Cell<K, V, S, M>>();
        let start = self.cells.as_ptr().wrapping_add(self.cell_of(slot)).addr();
        prefetch(start);
        if 64 % size != 0 {
            prefetch(start.wrapping_add(size.min(65) - 1));
        }
    }

    /// The slot that an entry with this hash is likely to be in or just after.
    #[inline(always)]
    pub(super) fn preferred_slot(&self, hash: u32) -> Slot {
        self.first + scale(hash, self.cells.len()) as Slot
    }

    #[inline(always)]
    pub(super) fn address(&self) -> CellsAddress {
        CellsAddress { start: self.cells.as_ptr().addr(), cells: self.cells.len() }
    }

    /// Starts fetching the cell that `hash` prefers, and what follows it. An outdated address costs
    /// only time.
    #[inline(always)]
    pub(super) fn prefetch_at(CellsAddress { start, cells }: CellsAddress, hash: u32) {
        let size = size_of::<Cell<K, V, S, M>>();
        let preferred = start.wrapping_add(scale(hash, cells).wrapping_mul(size));
        prefetch(preferred);
        prefetch(preferred.wrapping_add(size.max(64)));
    }
}
