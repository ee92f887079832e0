//! Writes.

use std::hash::{BuildHasher, Hash};

use super::cache::LocalCache;
use crate::api::too_large::TooLarge;
use crate::expiry::Nanos;
use crate::hasher::hash_key;
use crate::policy::Cost;
use crate::shard::{NewEntry, PURGE_STEPS, RemovalCause, Removals, Size};
use crate::table::Slot;
use crate::ttl::Ttl;

impl<K: Hash + Eq, V, S: BuildHasher> LocalCache<K, V, S> {
    /// Stores `value` with the cache's TTL, and returns the live value it replaced.
    ///
    /// A value that cannot stay, because it alone exceeds the limit or its TTL is zero, evicts
    /// nothing but still displaces the old value, which is now out of date.
    #[doc(alias = "put")]
    #[inline(never)]
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let new = self.new_entry(key, value, None);
        self.write(new).1
    }

    /// As [`insert`](Self::insert), with a lifetime of its own.
    pub fn insert_with_ttl(&mut self, key: K, value: V, ttl: impl Into<Ttl>) -> Option<V> {
        let new = self.new_entry(key, value, Some(ttl.into()));
        self.write(new).1
    }

    /// As [`insert`](Self::insert), but hands back an entry that is too large.
    ///
    /// # Errors
    ///
    /// If the entry alone exceeds the limit. The cache is unchanged, and keeps any old value.
    pub fn try_insert(&mut self, key: K, value: V) -> Result<Option<V>, TooLarge<K, V>> {
        let new = self.new_entry(key, value, None);
        if self.shard.refusal(new.weight, new.ttl, self.limit) == Some(RemovalCause::Rejected) {
            return Err(TooLarge { key: new.key, value: new.value });
        }
        Ok(self.write(new).1)
    }

    #[inline(always)]
    fn new_entry(&self, key: K, value: V, ttl: Option<Ttl>) -> NewEntry<K, V> {
        let hashed = (hash_key(&self.hasher, &key), key, value);
        self.per_entry.new_entry(hashed, ttl, self.default_ttl, Cost::UNKNOWN, None)
    }

    /// Returns the entry's slot if it was stored, and the live value that it replaced.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        NewEntry { hash, key, value, weight, ttl, cost, details }: NewEntry<K, V>,
    ) -> (Option<Slot>, Option<V>) {
        let deadlines = self.shard.deadlines();
        let is_timed = deadlines.in_use() || deadlines.rules().needs_clock(ttl);
        let now = if is_timed { deadlines.now_for_write(ttl, deadlines.next_due()) } else { 0 };
        let is_routine = now < deadlines.next_due()
            && self.shard.refusal(weight, ttl, self.limit).is_none()
            && self.shard.lacks(hash, &key);
        if !is_routine {
            return self
                .finish_write(NewEntry { hash, key, value, weight, ttl, cost, details }, now);
        }
        let mut removals = Removals::new();
        let excess = self.shard.size() - (self.limit - Size::of_entry(weight));
        let new = NewEntry { hash, key, value, weight, ttl, cost, details };
        let slot = self.shard.add(new, now, &mut removals, |freed| excess.fits_in(freed));
        self.report(&removals, None);
        (Some(slot), None)
    }

    /// Any write: one that replaces a value, is refused, or finds that entries have expired.
    #[inline(never)]
    fn finish_write(&mut self, new: NewEntry<K, V>, now: Nanos) -> (Option<Slot>, Option<V>) {
        let mut removals = Removals::new();
        if self.shard.deadlines().next_due() <= now {
            self.purge_for(&new, now, &mut removals);
        }
        let existing = self.shard.find(new.hash, &new.key);
        let (slot, replaced) =
            if let Some(cause) = self.shard.refusal(new.weight, new.ttl, self.limit) {
                (None, self.shard.refuse(new, existing, cause, now, &mut removals))
            } else {
                let (slot, old) = self.shard.store(new, existing, self.limit, now, &mut removals);
                (Some(slot), old)
            };
        self.report(&removals, replaced.as_ref());
        (slot, replaced.map(|replaced| replaced.value))
    }

    /// Purges a little, and goes on while `new` does not fit: expired entries go before live ones.
    #[cold]
    fn purge_for(&mut self, new: &NewEntry<K, V>, now: Nanos, removals: &mut Removals<K, V>) {
        loop {
            self.shard.purge_expired(now, PURGE_STEPS, removals);
            let existing = self.shard.find(new.hash, &new.key);
            let others =
                self.shard.size() - existing.map_or(Size::ZERO, |it| self.shard.size_of(it));
            let fits = Size::of_entry(new.weight).fits_in(self.limit - others);
            if fits || self.shard.deadlines().next_due() > now {
                break;
            }
        }
    }
}

/// Inserts each entry in turn, so a later one may evict an earlier one.
impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for LocalCache<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}
