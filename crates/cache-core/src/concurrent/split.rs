//! Doubling the number of shards, as a cache that is limited by weight turns out to hold many
//! entries. It happens at most six times, and only while the shards are small.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::shards::{SMALLEST_SHARD, Shards};
use crate::shard::Shard;
use crate::table::Slot;

/// The entries in one shard.
const SPLIT_AT: u64 = 2 * SMALLEST_SHARD;

impl<K: Hash, V, S: BuildHasher> Shards<K, V, S> {
    #[inline(always)]
    pub(super) fn should_split(&self, shard: &Shard<K, V>) -> bool {
        self.count() < self.locks.len() && shard.len() as u64 >= SPLIT_AT
    }

    /// Splits as often as so many more entries would make it. A split forgets what the policy knows
    /// of the entries that it moves, so it should come before a restore and not during it.
    pub(crate) fn split_for(&self, entries: u64) {
        let is_due = || {
            let each = (self.budget.used().entries + entries) / self.count() as u64;
            self.count() < self.locks.len() && each >= SPLIT_AT - SPLIT_AT / 8
        };
        while is_due() {
            self.split_if(|_| is_due());
        }
    }

    /// Splits a crowded cache, unless another thread just has.
    pub(super) fn split(&self) {
        self.split_if(|shard| self.should_split(shard));
    }

    /// Moves about half of each shard's entries to a new shard, if any shard `is_crowded`.
    #[cold]
    fn split_if(&self, is_crowded: impl Fn(&Shard<K, V>) -> bool) {
        let mut old = self.lock_all();
        if !old.iter().any(|locked| is_crowded(&locked.shard)) {
            return;
        }
        let count = old.len();
        let moves = |hash: u64| (hash >> 32) as usize & count != 0;
        // Hashing is the user's code and may panic, so it is over before anything moves.
        let leaving = |shard: &Shard<K, V>| -> Vec<Slot> {
            shard.slots().filter(|&slot| moves(self.hash(shard.key(slot)))).collect()
        };
        let leaving: Vec<_> = old.iter().map(|locked| leaving(&locked.shard)).collect();

        let share = self.budget.limit().shared_by(2 * count);
        let mut new: Vec<_> =
            self.locks[count..2 * count].iter().map(|shard| shard.lock.write()).collect();
        for (index, ((from, to), slots)) in old.iter_mut().zip(&mut new).zip(leaving).enumerate() {
            to.shard.set_share(share);
            from.shard.transfer(&slots, &mut to.shard);
            from.shard.set_share(share);
            from.shard.finish_resize();
            from.in_flight.transfer(moves, &mut to.in_flight);
            self.publish(count + index, &to.shard);
            self.publish(index, &from.shard);
        }
        self.mask.store(2 * count - 1, Relaxed);
    }
}
