//! Which entries of one shard have tags.

use hashbrown::HashMap;

use super::table::Tags;
use crate::hasher::DefaultHashBuilder;
use crate::table::Slot;

/// It is `None` while no entry has a tag, which is all that an untagged cache ever checks.
#[derive(Default)]
pub(crate) struct TagsBySlot(Option<Box<HashMap<Slot, Tags, DefaultHashBuilder>>>);

impl TagsBySlot {
    #[inline(always)]
    pub(crate) fn get(&self, slot: Slot) -> Option<&Tags> {
        #[inline(never)]
        fn search(map: &HashMap<Slot, Tags, DefaultHashBuilder>, slot: Slot) -> Option<&Tags> {
            map.get(&slot)
        }
        search(self.0.as_ref()?, slot)
    }

    #[inline(always)]
    pub(crate) fn is_invalidated(&self, slot: Slot) -> bool {
        self.get(slot).is_some_and(Tags::is_invalidated)
    }

    #[inline(never)]
    pub(crate) fn set(&mut self, slot: Slot, tags: Tags) {
        self.0.get_or_insert_default().insert(slot, tags);
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, slot: Slot) {
        if self.0.is_some() {
            self.search_and_remove(slot);
        }
    }

    #[inline(never)]
    fn search_and_remove(&mut self, slot: Slot) {
        let Some(map) = &mut self.0 else { return };
        map.remove(&slot);
        if map.is_empty() {
            self.0 = None;
        } else if map.len() < map.capacity() / 8 {
            map.shrink_to(map.len() * 2);
        }
    }

    /// Follows an entry that a resize has moved.
    #[inline]
    pub(crate) fn relocate(&mut self, from: Slot, to: Slot) {
        if let Some(tags) = self.0.as_mut().and_then(|map| map.remove(&from)) {
            self.set(to, tags);
        }
    }

    pub(crate) fn invalidated(&self) -> Vec<Slot> {
        let all = self.0.iter().flat_map(|map| map.iter());
        all.filter(|(_, tags)| tags.is_invalidated()).map(|(&slot, _)| slot).collect()
    }
}
