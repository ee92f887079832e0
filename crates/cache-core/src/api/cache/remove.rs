//! Removals.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::handle::Cache;
use crate::concurrent::{Locked, Precondition};
use crate::select::{Selector, Visitor};
use crate::shard::Removals;

/// Steps of purging done under one lock, so that a mass expiry does not stall other threads.
const EXPIRY_STEPS: usize = 1024;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Removes `key` and returns its live value. A load of `key` that is under way is not stored.
    #[doc(alias("delete", "invalidate"))]
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.remove_then(key, Precondition::None, || ()).flatten()
    }

    /// Calls `before_listeners` as soon as the removal is done. The outer `None` means that the
    /// precondition failed.
    #[expect(clippy::option_option)]
    pub(super) fn remove_then<Q>(
        &self,
        key: &Q,
        precondition: Precondition,
        before_listeners: impl FnOnce(),
    ) -> Option<Option<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (shards, mut removals) = (&self.inner.shards, Removals::new());
        let removed = shards.remove(shards.hash(key), key, precondition, &mut removals);
        before_listeners();
        self.report(removals, removed.as_ref().and_then(Option::as_ref), None);
        Some(removed?.map(|removed| removed.value))
    }

    /// [Removes](Self::remove) each key that `selector` picks, those being loaded too, and
    /// returns how many had a live value.
    #[doc(alias = "delete_many")]
    pub fn remove_many(&self, selector: impl Selector<K>) -> usize
    where
        K: Clone,
    {
        let mut remover = Remover { cache: self, count: 0 };
        selector.select(&mut remover);
        remover.count
    }

    /// [Removes](Self::remove_many) the keys that start with `prefix`.
    ///
    /// ```
    /// let cache = cache_core::Cache::new(10);
    /// cache.insert_many([("user:1", 1), ("team:1", 2)]);
    /// assert_eq!((cache.remove_prefix("user:"), cache.len()), (1, 1));
    /// ```
    pub fn remove_prefix(&self, prefix: &str) -> usize
    where
        K: Clone + AsRef<str>,
    {
        self.remove_many(|key: &K| key.as_ref().starts_with(prefix))
    }

    /// Removes and returns the entry that the policy would evict next.
    #[doc(alias = "popitem")]
    pub fn pop(&self) -> Option<(K, V)> {
        let mut removals = Removals::new();
        let popped = self.inner.shards.pop(&mut removals);
        self.report(removals, popped.as_ref(), None);
        popped.map(|removed| (removed.key, removed.value))
    }

    /// Removes every entry at one instant. Loads under way are not stored; settings and
    /// statistics stay.
    #[doc(alias = "invalidate_all")]
    pub fn clear(&self) {
        self.reporting(|removals| self.inner.shards.clear(removals));
    }

    /// Reclaims the dead entries that no earlier call has, and returns their number. Those that
    /// may still be served stale stay.
    ///
    /// Dead entries are invisible anyway, and are reclaimed as the cache is used. Call this to
    /// free their memory, or to hear of them, while it is idle.
    #[doc(alias = "delete_expired")]
    pub fn remove_expired(&self) -> usize {
        let shards = &self.inner.shards;
        let invalidated = self.remove_invalidated();
        if !shards.is_timed() {
            return invalidated;
        }
        let now = shards.timeline().now();
        let step = |removals: &mut Removals<K, V>| {
            shards.purge_next_shard(now, EXPIRY_STEPS, removals).then(|| removals.len())
        };
        invalidated + std::iter::from_fn(|| self.reporting(step)).sum::<usize>()
    }

    /// After an invalidation that met any entry, this looks at every tagged one.
    fn remove_invalidated(&self) -> usize {
        let (shards, mut count) = (&self.inner.shards, 0);
        self.inner.tags.sweep_if_needed(|| {
            let step = |index| {
                self.reporting(|removals| {
                    shards.purge_invalidated(index, removals).then(|| removals.len())
                })
            };
            count = (0..usize::MAX).map_while(step).sum();
        });
        count
    }

    /// Removes dead entries and any excess, and returns their number. A cache is never over its
    /// limit, so this comes to the same as [`remove_expired`](Self::remove_expired).
    pub fn evict(&self) -> usize {
        self.remove_expired()
    }
}

struct Remover<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    count: usize,
}

impl<K: Hash + Eq + Clone, V, S: BuildHasher> Visitor<K> for Remover<'_, K, V, S> {
    /// Includes dead entries, which could be served stale, and keys being loaded.
    fn candidates(&self, keep: impl Fn(&K) -> bool) -> Vec<K> {
        // The keys that are being read from a store are in no list.
        self.cache.inner.key_versions.get().inspect(|versions| versions.change_all());
        self.cache.inner.shards.collect(|Locked { shard, in_flight }, keys| {
            let all = shard.slots().map(|slot| shard.key(slot)).chain(in_flight.keys());
            keys.extend(all.filter(|key| keep(key)).cloned());
        })
    }

    fn visit<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) {
        self.count += usize::from(self.cache.remove(key).is_some());
    }
}
