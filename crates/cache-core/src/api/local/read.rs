//! Reading one key.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::cache::LocalCache;
use crate::expiry::CoarseTime;
use crate::hasher::hash_key;
use crate::shard::{Found, PURGE_STEPS, Shard, Want};
use crate::table::{Glance, Slot};
use crate::ttl::Ttl;

impl<K: Hash + Eq, V, S: BuildHasher> LocalCache<K, V, S> {
    /// The value of `key`, if it is there and alive. The key may be borrowed, as with `HashMap`.
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&V> {
        self.get_mut(key).map(|value| &*value)
    }

    /// As [`get`](Self::get), for changing the value in place. That is a use and not a write: the
    /// entry keeps its weight and its TTL.
    #[inline(always)]
    pub fn get_mut<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&mut V> {
        self.use_entry(hash_key(&self.hasher, key), key, Shard::value_mut)
    }

    /// The live value of `key`, without counting as a use, a hit or a miss.
    #[inline]
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        Some(self.shard.value(self.live_slot(key)?))
    }

    /// As [`peek`](Self::peek), for changing the value in place.
    #[inline]
    pub fn peek_mut<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&mut V> {
        let slot = self.live_slot(key)?;
        Some(self.shard.value_mut(slot))
    }

    /// Whether `key` has a live value. It is not a use.
    #[doc(alias = "contains")]
    #[inline]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.live_slot(key).is_some()
    }

    /// The time `key` has left if nobody uses it, or `None` if it has no live value.
    pub fn ttl_of<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Ttl> {
        self.shard.deadlines().time_left(self.live_slot(key)?)
    }

    #[inline]
    fn live_slot<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Slot> {
        self.shard.find_live(hash_key(&self.hasher, key), key)
    }

    /// Finds `key` as a hit or a miss, and lets `take` have the hit.
    #[inline(always)]
    pub(super) fn use_entry<'a, Q: Equivalent<K> + ?Sized, T>(
        &'a mut self,
        hash: u64,
        key: &Q,
        take: impl FnOnce(&'a mut Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        Shard::<K, V>::prefetch_at(self.shard.address(), hash);
        if self.shard.deadlines().in_use() {
            return self.use_timed_entry(hash, key, take);
        }
        self.use_entry_at(None, hash, key, take)
    }

    /// It is out of line because a call to the clock makes the code around it keep its values in memory.
    #[inline(never)]
    fn use_timed_entry<'a, Q: Equivalent<K> + ?Sized, T>(
        &'a mut self,
        hash: u64,
        key: &Q,
        take: impl FnOnce(&'a mut Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        self.use_entry_at(self.shard.deadlines().coarse_time(), hash, key, take)
    }

    #[inline(always)]
    fn use_entry_at<'a, Q: Equivalent<K> + ?Sized, T>(
        &'a mut self,
        time: Option<CoarseTime>,
        hash: u64,
        key: &Q,
        take: impl FnOnce(&'a mut Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        match self.shard.lookup_exclusively(hash, key, time) {
            Glance::Found(slot) => self.counted(Some(slot), take),
            Glance::Absent => self.counted(None, take),
            Glance::Unsure => self.finish_lookup(hash, key, take),
        }
    }

    #[cold]
    #[inline(never)]
    fn finish_lookup<'a, Q: Equivalent<K> + ?Sized, T>(
        &'a mut self,
        hash: u64,
        key: &Q,
        take: impl FnOnce(&'a mut Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        let Found { mut hit, should_purge } =
            self.shard.finish_lookup_exclusively(hash, key, Want::Alive);
        if should_purge {
            self.reporting(PURGE_STEPS, |_, _, _| ());
            // Purging can move entries.
            hit = hit.and_then(|_| self.shard.find(hash, key));
        }
        self.counted(hit, take)
    }

    #[inline(always)]
    fn counted<'a, T>(
        &'a mut self,
        hit: Option<Slot>,
        take: impl FnOnce(&'a mut Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        let taken = hit.map(|slot| take(&mut self.shard, slot));
        if let Some(stats) = &mut self.stats {
            *(if hit.is_some() { &mut stats.hits } else { &mut stats.misses }) += 1;
        }
        taken
    }
}
