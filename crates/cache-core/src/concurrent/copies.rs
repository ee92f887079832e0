//! Finding the copies of a store's entries that other caches have changed.

use std::hash::{BuildHasher, Hash};

use super::shards::{Locked, Shards};
use crate::expiry::CopyMark;
use crate::shard::Removals;

impl<K: Hash + Eq, V, S: BuildHasher> Shards<K, V, S> {
    /// Removes the entries that have one of `digests`, or lets them expire now if they are to `stay_stale`.
    pub(crate) fn end_copies(
        &self,
        digests: &[u64],
        stay_stale: bool,
        removals: &mut Removals<K, V>,
    ) {
        let slots_in = |Locked { shard, .. }: &Locked<K, V>| {
            let copies = shard.deadlines().copies();
            let mut slots: Vec<_> = digests.iter().flat_map(|&it| copies.slots_of(it)).collect();
            slots.sort_unstable();
            slots.dedup();
            slots
        };
        // A split moves entries only to shards that are still to come.
        for index in (0..).take_while(|&index| index < self.count()) {
            let lock = &self.locks[index].lock;
            if slots_in(&lock.read()).is_empty() {
                continue;
            }
            let mut locked = lock.write();
            let slots = slots_in(&locked);
            let now = locked.shard.deadlines().timeline().now();
            self.shrink(index, &mut locked.shard, |shard| {
                if stay_stale {
                    for &slot in &slots {
                        shard.expire(slot, now);
                    }
                } else {
                    shard.remove_each(&slots, now, removals);
                }
            });
        }
    }

    /// Marks an entry that was stored before the cache became a tier.
    pub(crate) fn mark_copy(&self, key: &K, mark: CopyMark) {
        let hash = self.hash(key);
        let (index, mut locked) = self.write_indexed(hash);
        if let Some(slot) = locked.shard.find(hash, key) {
            locked.shard.mark_copy(slot, mark);
            self.publish(index, &locked.shard);
        }
    }
}
