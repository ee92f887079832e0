//! Adding entries that another cache saved.

use super::entries::FreshUntil;
use super::state::Shard;
use super::write::NewEntry;
use crate::expiry::{Moments, NEVER, Stamp};
use crate::policy::{EvictionPolicy, Standing, Tuning};
use crate::table::Entry;

impl<K, V> Shard<K, V> {
    /// Stores `new`, whose key is absent and for which there is room. It lives until `moments`, and
    /// its own TTL is ignored.
    pub(crate) fn restore(&mut self, new: NewEntry<K, V>, moments: Moments, standing: Standing) {
        self.resize_a_little();
        let (arrival, NewEntry { key, value, weight, details, .. }) = (new.arrival(), new);
        let entry = Entry::new(arrival.hash, key, value, FreshUntil::new(Stamp::NEVER));
        let slot = self.entries.table.insert(entry);
        self.entries.weight += weight;
        self.entries.weights.set(slot, weight);
        self.policy.on_restore(slot, arrival, standing, &mut self.entries);
        let is_timed = moments.ttl.min(moments.idle) != NEVER || moments.loaded.is_some();
        let moments = (is_timed || self.deadlines.in_use()).then_some(moments);
        self.describe(slot, moments, details.map(|it| *it).unwrap_or_default());
    }

    pub(crate) fn adopt(&mut self, tuning: Tuning) {
        self.policy.adopt(tuning, &self.entries);
    }
}
