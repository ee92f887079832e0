//! Resizing the table, and keeping everything that names a slot in step with it.

use super::entries::FreshUntil;
use super::size::Size;
use super::state::Shard;
use crate::policy::{EvictionPolicy, PolicyMeta};
use crate::table::Room;

type ShardRoom<K, V> = Room<K, V, FreshUntil, PolicyMeta>;

impl<K, V> Shard<K, V> {
    /// Tells the shard how much it will hold when the cache is full.
    pub(crate) fn set_share(&mut self, share: Size) {
        self.share = share;
        self.entries.table.shrink_to_expected(self.expected_len());
    }

    /// Whether the shard holds at least seven eighths of its share, in either dimension.
    #[inline(always)]
    pub(crate) fn has_its_share(&self) -> bool {
        let Size { entries, weight } = self.share;
        self.len() as u64 >= entries - entries / 8 || self.entries.weight >= weight - weight / 8
    }

    /// The entries that fill the shard's share, if those to come weigh as much as those so far.
    fn expected_len(&self) -> usize {
        let scaled = u128::from(self.share.weight) * self.len() as u128;
        let by_weight = scaled.checked_div(self.entries.weight.into()).unwrap_or(u128::MAX);
        by_weight.min(self.share.entries.into()) as usize
    }

    /// Takes one step towards the right size, if the table has another. Any entry may move.
    #[inline(always)]
    pub(super) fn resize_a_little(&mut self) {
        if !self.entries.table.is_settled() {
            self.resize_step();
        }
    }

    /// See [`Table::pin`](crate::table::Table::pin).
    pub(crate) fn pin(&mut self, is_pinned: bool) {
        self.entries.table.pin(is_pinned);
    }

    /// Room for `len` entries, unless the table has that already.
    pub(crate) fn room_for(&self, len: usize) -> Option<ShardRoom<K, V>> {
        self.entries.table.room_for(len, self.expected_len())
    }

    /// Hands `room` back if it no longer suits the table.
    pub(crate) fn move_into(&mut self, room: ShardRoom<K, V>) -> Option<ShardRoom<K, V>> {
        self.entries.table.move_into(room)
    }

    /// Takes one step towards the right size, and says whether the table has it.
    pub(crate) fn settle_a_little(&mut self) -> bool {
        self.resize_a_little();
        self.entries.table.is_settled()
    }

    /// Completes any resize. It is for calls that have just done work on the scale of the shard.
    pub(crate) fn finish_resize(&mut self) {
        while !self.entries.table.is_settled() {
            self.resize_step();
        }
    }

    #[cold]
    fn resize_step(&mut self) {
        let expected = self.expected_len();
        let is_complete = self.entries.table.resize_step(expected, |table, from, to| {
            self.policy.on_move(from, to, table);
            self.entries.weights.copy(from, to);
            self.deadlines.relocate(from, to);
        });
        if is_complete {
            let [_, slots] = self.entries.table.slot_ranges();
            self.policy.on_resize(&slots, &self.entries);
            self.entries.weights.retain(&slots);
            self.deadlines.retain(&slots);
        }
    }
}
