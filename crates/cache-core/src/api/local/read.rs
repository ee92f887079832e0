//! Reading one key.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::cache::LocalCache;
use crate::hasher::hash_key;
use crate::shard::{Found, PURGE_STEPS, Shard, Want};
use crate::table::{Glance, Slot};
use crate::ttl::Ttl;

impl<K: Hash + Eq, V, S: BuildHasher> LocalCache<K, V, S> {
    /// The value of `key`, if it is there and alive. The key may be borrowed, as with `HashMap`.
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&V> {
        let slot = self.use_slot(hash_key(&self.hasher, key), key)?;
        Some(self.shard.value(slot))
    }

    /// As [`get`](Self::get), for changing the value in place. That is a use and not a write: the
    /// entry keeps its weight and its TTL.
    #[inline(always)]
    pub fn get_mut<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&mut V> {
        let slot = self.use_slot(hash_key(&self.hasher, key), key)?;
        Some(self.shard.value_mut(slot))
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

    /// Finds `key` as a hit or a miss.
    #[inline(always)]
    pub(super) fn use_slot<Q>(&mut self, hash: u64, key: &Q) -> Option<Slot>
    where
        Q: Equivalent<K> + ?Sized,
    {
        Shard::<K, V>::prefetch_at(self.shard.address(), hash);
        match self.shard.lookup(hash, key, self.shard.coarse_time()) {
            Glance::Found((slot, ..)) => self.note_read(Some(slot)),
            Glance::Absent => self.note_read(None),
            Glance::Unsure => self.finish_lookup(hash, key),
        }
    }

    #[inline(never)]
    fn finish_lookup<Q: Equivalent<K> + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Slot> {
        let Found { mut hit, should_purge } = self.shard.finish_lookup(hash, key, Want::Alive);
        if should_purge {
            self.reporting(PURGE_STEPS, |_, _, _| ());
            // Purging can move entries.
            hit = hit.and_then(|_| self.shard.find(hash, key));
        }
        self.note_read(hit)
    }

    #[inline(always)]
    fn note_read(&mut self, hit: Option<Slot>) -> Option<Slot> {
        if let Some(slot) = hit {
            self.shard.reorder(slot);
        }
        self.count(|stats| if hit.is_some() { &mut stats.hits } else { &mut stats.misses });
        hit
    }
}
