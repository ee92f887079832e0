//! FIFO, LIFO, LRU and MRU: one doubly linked list from oldest to newest. They differ in the end
//! that they evict from, and in whether a hit makes an entry the newest.

use std::sync::atomic::Ordering::Relaxed;

use super::contract::{Arrival, Direction, Entries, EvictionPolicy, Metas, PolicyMeta, Removal};
use super::standing::Standing;
use crate::table::Slot;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Oldest,
    Newest,
}

/// The link past either end of the list.
const NONE: Slot = Slot::MAX;

pub(crate) struct List {
    oldest: Slot,
    newest: Slot,
    victims: End,
}

/// An entry's `PolicyMeta` holds the slots of its two neighbours.
#[derive(Clone, Copy)]
struct Links {
    older: Slot,
    newer: Slot,
}

impl Links {
    #[inline(always)]
    fn of(meta: &PolicyMeta) -> Self {
        Self { older: meta.shared.load(Relaxed), newer: meta.exclusive }
    }
}

impl List {
    pub(super) fn new(victims: End) -> Self {
        Self { oldest: NONE, newest: NONE, victims }
    }

    /// The link that leads from `slot` to the next older entry. From `NONE` it leads to the newest.
    #[inline(always)]
    fn link_to_older<'a>(&'a mut self, slot: Slot, entries: &'a mut impl Metas) -> &'a mut Slot {
        if slot == NONE { &mut self.newest } else { entries.meta_mut(slot).shared.get_mut() }
    }

    /// The link that leads from `slot` to the next newer entry. From `NONE` it leads to the oldest.
    #[inline(always)]
    fn link_to_newer<'a>(&'a mut self, slot: Slot, entries: &'a mut impl Metas) -> &'a mut Slot {
        if slot == NONE { &mut self.oldest } else { &mut entries.meta_mut(slot).exclusive }
    }

    #[inline(always)]
    fn join(&mut self, Links { older, newer }: Links, entries: &mut impl Entries) {
        *self.link_to_newer(older, entries) = newer;
        *self.link_to_older(newer, entries) = older;
    }

    #[inline(always)]
    fn end(&self, end: End) -> Option<Slot> {
        Some(if end == End::Oldest { self.oldest } else { self.newest }).filter(|&end| end != NONE)
    }
}

impl EvictionPolicy for List {
    #[inline(always)]
    fn on_insert(&mut self, slot: Slot, _: Arrival, entries: &mut impl Entries) {
        let older = std::mem::replace(&mut self.newest, slot);
        *entries.meta_mut(slot) = PolicyMeta { shared: older.into(), exclusive: NONE };
        *self.link_to_newer(older, entries) = slot;
    }

    #[inline(always)]
    fn reorder(&mut self, slot: Slot, entries: &mut impl Metas) {
        let newest = self.newest;
        if slot != newest {
            let links = Links::of(entries.meta(slot));
            *entries.meta_mut(slot) = PolicyMeta { shared: newest.into(), exclusive: NONE };
            if links.older == NONE {
                crate::raw::cold_path();
                self.oldest = links.newer;
            } else {
                entries.meta_mut(links.older).exclusive = links.newer;
            }
            *entries.meta_mut(links.newer).shared.get_mut() = links.older;
            entries.meta_mut(newest).exclusive = slot;
            self.newest = slot;
        }
    }

    #[inline(always)]
    fn victim(&mut self, _: &mut impl Entries) -> Option<Slot> {
        self.end(self.victims)
    }

    #[inline(always)]
    fn on_remove(&mut self, slot: Slot, _: Removal, entries: &mut impl Entries) {
        self.join(Links::of(entries.meta(slot)), entries);
    }

    /// The entry becomes the next victim, unless it has the top rank of those in use during the save.
    fn on_restore(&mut self, slot: Slot, new: Arrival, was: Standing, entries: &mut impl Entries) {
        if self.victims == End::Newest || was.rank == u16::MAX {
            return self.on_insert(slot, new, entries);
        }
        let newer = std::mem::replace(&mut self.oldest, slot);
        *entries.meta_mut(slot) = PolicyMeta { shared: NONE.into(), exclusive: newer };
        *self.link_to_older(newer, entries) = slot;
    }

    fn on_move(&mut self, _: Slot, to: Slot, entries: &mut impl Metas) {
        let Links { older, newer } = Links::of(entries.meta(to));
        *self.link_to_newer(older, entries) = to;
        *self.link_to_older(newer, entries) = to;
    }

    fn next(&self, slot: Option<Slot>, way: Direction, entries: &impl Entries) -> Option<Slot> {
        let is_ascending = (self.victims == End::Oldest) == (way == Direction::Forward);
        let Some(slot) = slot else {
            return self.end(if is_ascending { End::Oldest } else { End::Newest });
        };
        let Links { older, newer } = Links::of(entries.meta(slot));
        Some(if is_ascending { newer } else { older }).filter(|&next| next != NONE)
    }
}
