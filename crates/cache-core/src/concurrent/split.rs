//! Doubling the number of shards, as a cache that is limited by weight turns out to hold many
//! entries. It happens at most six times, and only while the shards are small.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::shards::{SMALLEST_SHARD, Shards};
use crate::shard::Shard;
use crate::table::Slot;

impl<K: Hash, V, S: BuildHasher> Shards<K, V, S> {
    #[inline(always)]
    pub(super) fn should_split(&self, shard: &Shard<K, V>) -> bool {
        self.count() < self.locks.len() && shard.len() as u64 >= 2 * SMALLEST_SHARD
    }

    /// Moves about half of each shard's entries to a new shard, unless another thread just has.
    #[cold]
    pub(super) fn split(&self) {
        let mut old = self.lock_all();
        if !old.iter().any(|locked| self.should_split(&locked.shard)) {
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
