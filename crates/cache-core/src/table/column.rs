//! One number per slot, for what only some caches need to know about an entry.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::array::Slot;
use crate::raw::prefetch;

const PAGE: usize = 128;

/// Every slot reads as `UNSET` until it is set to something else. Memory is taken a page at a
/// time, and only for pages that hold another number, so an unused column costs nothing.
#[derive(Default)]
pub(crate) struct Column<const UNSET: u64> {
    pages: Vec<Option<Box<[AtomicU64; PAGE]>>>,
}

impl<const UNSET: u64> Column<UNSET> {
    #[inline(always)]
    fn cell(&self, slot: Slot) -> Option<&AtomicU64> {
        Some(&self.pages.get(slot as usize / PAGE)?.as_ref()?[slot as usize % PAGE])
    }

    #[inline(always)]
    pub(crate) fn get(&self, slot: Slot) -> u64 {
        self.cell(slot).map_or(UNSET, |cell| cell.load(Relaxed))
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, slot: Slot) {
        if let Some(cell) = self.cell(slot) {
            prefetch(std::ptr::from_ref(cell).addr());
        }
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, slot: Slot, number: u64) {
        match self.cell(slot) {
            Some(cell) => cell.store(number, Relaxed),
            None if number == UNSET => {}
            None => self.add_page(slot, number),
        }
    }

    #[cold]
    fn add_page(&mut self, slot: Slot, number: u64) {
        let page = slot as usize / PAGE;
        if page >= self.pages.len() {
            self.pages.resize_with(page + 1, || None);
        }
        self.pages[page] = Some(Box::new([const { AtomicU64::new(UNSET) }; PAGE]));
        self.set(slot, number);
    }

    /// Raises a number that is already set. Threads that share the column may do so at once.
    pub(crate) fn raise(&self, slot: Slot, number: u64) {
        if let Some(cell) = self.cell(slot) {
            cell.fetch_max(number, Relaxed);
        }
    }

    /// Follows an entry that a resize has moved.
    #[inline]
    pub(crate) fn copy(&mut self, from: Slot, to: Slot) {
        if !self.pages.is_empty() {
            self.set(to, self.get(from));
        }
    }

    /// Frees the pages that hold none of `slots`. Their slots read as `UNSET` afterwards.
    pub(crate) fn retain(&mut self, slots: &Range<Slot>) {
        self.pages.truncate((slots.end as usize).div_ceil(PAGE));
        self.pages.shrink_to_fit();
        self.pages.iter_mut().take(slots.start as usize / PAGE).for_each(|page| *page = None);
    }
}
