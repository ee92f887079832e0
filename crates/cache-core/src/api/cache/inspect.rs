//! Looking without touching: nothing here is a use, a hit or a miss.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::handle::Cache;
use crate::shard::Shard;
use crate::stats::Stats;
use crate::table::Slot;
use crate::time::Instant;
use crate::ttl::Ttl;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// The live value of `key`, without counting as a use, a hit or a miss.
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.inspect_live(key, |shard, slot| shard.value(slot).clone())
    }

    /// Whether `key` has a live value. It is not a use.
    #[doc(alias = "has")]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.inspect_live(key, |_, _| ()).is_some()
    }

    /// The time `key` has left if nobody uses it, or `None` if it has no live value.
    #[doc(alias = "get_ttl")]
    pub fn ttl_of<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Ttl> {
        self.inspect(key, |shard, slot| shard.deadlines().time_left(slot))?
    }

    /// Whether the entry of `key` is dead. It is `None` if there is no entry, as when a dead one
    /// has been reclaimed.
    #[doc(alias = "expired")]
    pub fn is_expired<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<bool> {
        self.inspect(key, |shard, slot| shard.deadlines().is_expired(slot, shard.deadlines().now()))
    }

    /// As [`is_expired`](Self::is_expired), at a time `at` on the cache's clock.
    pub fn is_expired_at<Q>(&self, key: &Q, at: Instant) -> Option<bool>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.inspect(key, |shard, slot| {
            shard.deadlines().expires_at(slot) <= shard.deadlines().timeline().moment_of(at)
                || shard.deadlines().tags().is_invalidated(slot)
        })
    }

    /// The number of live entries, which is never above the limit. It first
    /// [reclaims](Self::remove_expired) the dead ones.
    #[doc(alias("size", "entry_count"))]
    pub fn len(&self) -> usize {
        let shards = &self.inner.shards;
        self.remove_expired();
        let stale = match shards.rules.grace() {
            0 => Vec::new(),
            _ => {
                shards.collect(|locked, counts| counts.push(locked.shard.deadlines().stale_count()))
            }
        };
        (shards.budget.used().entries as usize).saturating_sub(stale.into_iter().sum())
    }

    /// Whether there is no live entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries, with those kept to be served stale. Without a weigher
    /// each weighs 1.
    pub fn weight(&self) -> u64 {
        self.remove_expired();
        self.inner.per_entry.weight_of(self.inner.shards.budget.used())
    }

    /// Whether even the lightest new entry would need another to leave.
    #[doc(alias = "full")]
    pub fn is_full(&self) -> bool {
        self.remove_expired();
        let budget = &self.inner.shards.budget;
        self.inner.per_entry.fits_no_entry(budget.limit() - budget.used())
    }

    /// The counts since statistics were enabled or reset. They are off unless
    /// [`Builder::stats`](crate::Builder::stats) or [`stats_control`](Self::stats_control) turns
    /// them on.
    #[doc(alias = "info")]
    pub fn stats(&self) -> Stats {
        self.inner.stats.snapshot(self.len())
    }

    /// The live keys, next victim first where the policy has an order.
    pub fn keys(&self) -> Vec<K>
    where
        K: Clone,
    {
        self.list(|shard, slot| Some(shard.key(slot).clone()))
    }

    /// The live values, in the order of [`keys`](Self::keys).
    pub fn values(&self) -> Vec<V>
    where
        V: Clone,
    {
        self.list(|shard, slot| Some(shard.value(slot).clone()))
    }

    /// The live entries, in the order of [`keys`](Self::keys).
    #[doc(alias("items", "iter"))]
    pub fn entries(&self) -> Vec<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        self.list(|shard, slot| Some((shard.key(slot).clone(), shard.value(slot).clone())))
    }

    /// The [`entries`](Self::entries) in a collection of your choice. One that remembers
    /// insertion order, such as `IndexMap`, keeps the eviction order.
    ///
    /// ```
    /// use std::collections::BTreeMap;
    /// use cache_core::Cache;
    ///
    /// let cache = Cache::new(10);
    /// cache.insert("a", 1);
    /// assert_eq!(cache.copy::<BTreeMap<_, _>>()["a"], 1);
    /// ```
    pub fn copy<C: FromIterator<(K, V)>>(&self) -> C
    where
        K: Clone,
        V: Clone,
    {
        self.entries().into_iter().collect()
    }

    /// The live keys that have a deadline, each with that time on the cache's clock.
    pub fn expire_times(&self) -> Vec<(K, Instant)>
    where
        K: Clone,
    {
        self.list(|shard, slot| {
            let deadline =
                shard.deadlines().timeline().instant_of(shard.deadlines().expires_at(slot))?;
            Some((shard.key(slot).clone(), deadline))
        })
    }

    fn inspect<Q: Hash + Equivalent<K> + ?Sized, T>(
        &self,
        key: &Q,
        read: impl FnOnce(&Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        let hash = self.inner.shards.hash(key);
        let shard = &self.inner.shards.read(hash).shard;
        shard.find(hash, key).map(|slot| read(shard, slot))
    }

    fn inspect_live<Q: Hash + Equivalent<K> + ?Sized, T>(
        &self,
        key: &Q,
        read: impl FnOnce(&Shard<K, V>, Slot) -> T,
    ) -> Option<T> {
        let hash = self.inner.shards.hash(key);
        let shard = &self.inner.shards.read(hash).shard;
        shard.find_live(hash, key).map(|slot| read(shard, slot))
    }

    fn list<T>(&self, read: impl Fn(&Shard<K, V>, Slot) -> Option<T>) -> Vec<T> {
        self.inner.shards.collect(|locked, items| {
            let (shard, now) = (&locked.shard, locked.shard.deadlines().now());
            let live = shard.order().filter(|&slot| !shard.deadlines().is_expired(slot, now));
            items.extend(live.filter_map(|slot| read(shard, slot)));
        })
    }
}
