//! Removals, and lowering the limit.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::cache::LocalCache;
use crate::expiry::Nanos;
use crate::hasher::hash_key;
use crate::shard::{PURGE_STEPS, RemovalCause, Removals, Removed, Shard, Size};
use crate::table::Slot;

impl<K: Hash + Eq, V, S: BuildHasher> LocalCache<K, V, S> {
    /// Removes `key` and returns its live value.
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<V> {
        self.remove_entry(key).map(|(_, value)| value)
    }

    /// As [`remove`](Self::remove), and returns the stored key too.
    pub fn remove_entry<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<(K, V)> {
        let hash = hash_key(&self.hasher, key);
        self.take(PURGE_STEPS, RemovalCause::Removed, |shard| shard.find(hash, key))
    }

    /// Removes and returns the entry that the policy would evict next.
    #[doc(alias = "pop_lru")]
    pub fn pop(&mut self) -> Option<(K, V)> {
        self.take(usize::MAX, RemovalCause::Popped, Shard::victim)
    }

    /// Removes the entries for which `keep` returns false. It sees each live entry once, in no
    /// particular order, and that is not a use.
    ///
    /// ```
    /// let mut cache = cache_core::LocalCache::new(100);
    /// cache.extend([("user:1", 1), ("post:1", 2)]);
    /// cache.retain(|key, _| !key.starts_with("user:"));
    /// assert_eq!(cache.len(), 1);
    /// ```
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.remove_expired();
        // Deciding first means that a panic in `keep` removes nothing. Nothing expires before time 0.
        let entries = self.shard.iter_mut(0);
        let unwanted: Vec<Slot> =
            entries.filter_map(|(slot, key, value)| (!keep(key, value)).then_some(slot)).collect();
        self.reporting(0, |shard, now, removals| shard.remove_each(&unwanted, now, removals));
    }

    /// Removes every entry, and frees their memory. Settings and statistics stay.
    pub fn clear(&mut self) {
        let policy = self.policy;
        self.unstored = None;
        self.reporting(0, |shard, now, removals| {
            shard.take_all(policy).into_removed(now).for_each(|removed| removals.push(removed));
        });
    }

    /// Removes the expired entries that no earlier call has, and returns their number.
    ///
    /// They are invisible anyway, and are removed as the cache is used. Call this to free their
    /// memory, or to hear of them, while it is idle.
    pub fn remove_expired(&mut self) -> usize {
        self.reporting(usize::MAX, |_, _, removals| removals.len())
    }

    /// Changes the limit on the number of entries; `usize::MAX` lifts it. A lower limit evicts at
    /// once, in policy order.
    #[doc(alias = "resize")]
    pub fn set_max_entries(&mut self, limit: usize) {
        self.resize(self.limit.with_max_entries(limit));
    }

    /// Changes the limit on the total weight; `u64::MAX` lifts it. A lower limit evicts at once.
    /// Without a weigher each entry weighs 1, so this sets the limit on entries.
    pub fn set_max_weight(&mut self, limit: u64) {
        self.resize(self.per_entry.with_max_weight(self.limit, limit));
    }

    fn resize(&mut self, limit: Size) {
        self.default_limit.dismiss();
        self.limit = limit;
        self.reporting(usize::MAX, |shard, now, removals| {
            while !shard.size().fits_in(limit) {
                let Some(slot) = shard.victim() else { break };
                removals.push(shard.remove(slot, RemovalCause::Evicted, now));
            }
            shard.set_share(limit);
            shard.finish_resize();
        });
    }

    /// Removes the entry that `choose` picks, and returns it if it was alive.
    fn take(
        &mut self,
        purge_steps: usize,
        cause: RemovalCause,
        choose: impl FnOnce(&mut Shard<K, V>) -> Option<Slot>,
    ) -> Option<(K, V)> {
        let (now, mut removals) = (self.shard.deadlines().now(), Removals::new());
        self.shard.purge_expired(now, purge_steps, &mut removals);
        let removed = choose(&mut self.shard).map(|slot| self.shard.remove(slot, cause, now));
        let taken = removed.and_then(|removed| removals.unless_expired(removed));
        self.report(&removals, taken.as_ref());
        taken.map(|Removed { key, value, .. }| (key, value))
    }

    /// Does up to `purge_steps` steps of purging, runs `change`, and reports what they removed.
    pub(super) fn reporting<T>(
        &mut self,
        purge_steps: usize,
        change: impl FnOnce(&mut Shard<K, V>, Nanos, &mut Removals<K, V>) -> T,
    ) -> T {
        let (now, mut removals) = (self.shard.deadlines().now(), Removals::new());
        self.shard.purge_expired(now, purge_steps, &mut removals);
        let result = change(&mut self.shard, now, &mut removals);
        self.report(&removals, None);
        result
    }
}
