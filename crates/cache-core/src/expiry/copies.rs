//! The entries of one shard that are copies of a store's: how to find each by its digest, and how long it is
//! known to be current.

use std::ops::Range;

use hashbrown::HashTable;

use super::timeline::{NEVER, Nanos};
use crate::table::{Column, Slot};

#[derive(Clone, Copy)]
pub(crate) struct CopyMark {
    /// Names the key in other caches' changes. Several keys may have one digest.
    pub(crate) digest: u64,
    /// Until then the copy is within the bound on staleness, whatever the cache has heard.
    pub(crate) current_until: Nanos,
    /// No change log will confirm it, so each hit must mind `current_until`.
    pub(crate) is_never_confirmed: bool,
}

/// It is `None` in a cache that is no tier.
#[derive(Default)]
pub(crate) struct Copies(Option<Box<Index>>);

#[derive(Default)]
struct Index {
    digests: Column<0>,
    current_until: Column<0>,
    by_digest: HashTable<Slot>,
    are_never_confirmed: bool,
}

impl Copies {
    pub(crate) fn get(&self, slot: Slot) -> Option<CopyMark> {
        let index = self.0.as_ref()?;
        let digest = index.digests.get(slot);
        index.by_digest.find(digest, |&it| it == slot).map(|_| CopyMark {
            digest,
            current_until: index.current_until.get(slot),
            is_never_confirmed: index.are_never_confirmed,
        })
    }

    pub(crate) fn current_until(&self, slot: Slot) -> Nanos {
        self.get(slot).map_or(0, |mark| mark.current_until)
    }

    /// From then on, a hit on the entry must take the exact path.
    #[inline]
    pub(super) fn quick_hits_until(&self, slot: Slot) -> Nanos {
        match &self.0 {
            Some(index) if index.are_never_confirmed => index.current_until.get(slot),
            _ => NEVER,
        }
    }

    pub(crate) fn slots_of(&self, digest: u64) -> Vec<Slot> {
        let Some(index) = &self.0 else { return Vec::new() };
        let near = index.by_digest.iter_hash(digest).copied();
        near.filter(|&slot| index.digests.get(slot) == digest).collect()
    }

    pub(super) fn set(&mut self, slot: Slot, mark: CopyMark) {
        self.remove(slot);
        let Index { digests, current_until, by_digest, are_never_confirmed } =
            &mut **self.0.get_or_insert_default();
        digests.set(slot, mark.digest);
        current_until.set(slot, mark.current_until);
        by_digest.insert_unique(mark.digest, slot, |&slot| digests.get(slot));
        *are_never_confirmed = mark.is_never_confirmed;
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, slot: Slot) {
        #[inline(never)]
        fn search_and_remove(index: &mut Index, slot: Slot) {
            if let Ok(entry) = index.by_digest.find_entry(index.digests.get(slot), |&it| it == slot)
            {
                entry.remove();
            }
        }
        if let Some(index) = &mut self.0 {
            search_and_remove(index, slot);
        }
    }

    /// Follows an entry that a resize has moved.
    #[inline]
    pub(super) fn relocate(&mut self, from: Slot, to: Slot) {
        if let Some(mark) = self.get(from) {
            self.remove(from);
            self.set(to, mark);
        }
    }

    /// Frees the memory of all other slots, which must be vacant.
    pub(super) fn retain(&mut self, slots: &Range<Slot>) {
        if let Some(Index { digests, current_until, by_digest, .. }) = self.0.as_deref_mut() {
            digests.retain(slots);
            current_until.retain(slots);
            if by_digest.len() < by_digest.capacity() / 4 {
                by_digest.shrink_to_fit(|&slot| digests.get(slot));
            }
        }
    }
}
