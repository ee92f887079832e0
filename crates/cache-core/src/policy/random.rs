//! Random eviction.

use super::contract::{Arrival, Entries, EvictionPolicy, Metas, Removal};
use crate::table::Slot;

#[derive(Default)]
pub(crate) struct Random(fastrand::Rng);

impl EvictionPolicy for Random {
    fn on_insert(&mut self, _: Slot, _: Arrival, _: &mut impl Entries) {}

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        entries.sample(&mut self.0)
    }

    fn on_remove(&mut self, _: Slot, _: Removal, _: &mut impl Entries) {}

    fn on_move(&mut self, _: Slot, _: Slot, _: &mut impl Metas) {}
}
