//! Reads that count as uses.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::handle::{Cache, Inner};
use crate::concurrent::Unfinished;
use crate::expiry::CoarseClock;
use crate::select::{Selector, Visitor};
use crate::shard::Want;
use crate::stats::StatsControl;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The value of `key`, if it is there and alive. The key may be borrowed, as with `HashMap`.
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.read(key, Want::Alive)
    }

    /// The first half of a [loading](Cache#loading) call, for a key that is costly to build: the
    /// value, unless it is missing or due for a refresh. `None` is not counted as a miss, because
    /// the loading call that follows will count it.
    ///
    /// ```
    /// let cache = cache_core::Cache::<String, usize>::new(100);
    /// let length = |word: &str| {
    ///     let load = || cache.get_or_insert_with(word.to_owned(), || word.len());
    ///     cache.get_fresh(word).unwrap_or_else(load)
    /// };
    /// assert_eq!(length("four"), 4);
    /// ```
    #[inline(always)]
    pub fn get_fresh<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.read(key, Want::Fresh)
    }

    /// Without optimisation, inlining it would add kilobytes to each level of a recursive loader.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q, want: Want) -> Option<V> {
        let Ok(value) = self.read_or(key, want, || Ok::<_, Infallible>(()));
        value
    }

    /// A read that first calls `before_slow_path` if it cannot take the quick one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn read_or<Q: Hash + Equivalent<K> + ?Sized, E>(
        &self,
        key: &Q,
        want: Want,
        before_slow_path: impl FnOnce() -> Result<(), E>,
    ) -> Result<Option<V>, E> {
        let shards = &self.inner.shards;
        let needs = shards.read_needs();
        if needs.nothing() {
            return self.read_shared(key, want, None, before_slow_path);
        }
        // A second copy of the lookup, since a call to the clock makes the code around it keep its values in memory.
        match shards.coarse_clock().filter(|_| needs.only_time()) {
            Some(clock) => self.read_shared(key, want, Some(clock), before_slow_path),
            None => before_slow_path().map(|()| self.read_slowly(key, want)),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read_shared<Q, E>(
        &self,
        key: &Q,
        want: Want,
        clock: Option<CoarseClock>,
        before_slow_path: impl FnOnce() -> Result<(), E>,
    ) -> Result<Option<V>, E>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let Inner { shards, stats, .. } = &*self.inner;
        let hash = shards.hash(key);
        match shards.lookup(hash, key, clock, |_, value| value.clone()) {
            Ok(Some(value)) => Ok(counted(stats, Some(value), want)),
            Ok(None) => Ok(counted(stats, None, want)),
            Err(unfinished) => self.finish_read(unfinished, (hash, key, want), before_slow_path),
        }
    }

    #[cold]
    #[inline(never)]
    fn finish_read<Q, E>(
        &self,
        lock: Unfinished<'_, K, V>,
        (hash, key, want): (u64, &Q, Want),
        before_slow_path: impl FnOnce() -> Result<(), E>,
    ) -> Result<Option<V>, E>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        if !self.is_surely_confirmed() {
            drop(lock);
            return before_slow_path().map(|()| self.read_slowly(key, want));
        }
        let found = self.inner.shards.finish_lookup(lock, (hash, key, want), |_, it| it.clone());
        Ok(counted(&self.inner.stats, self.purging(found, hash, key), want))
    }

    /// A read that reorders the entries, tells a listener, may find a copy unconfirmed or has no coarse clock.
    #[cold]
    #[inline(never)]
    fn read_slowly<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q, want: Want) -> Option<V> {
        // The loading call that follows has the change log read.
        if want == Want::Fresh && self.is_check_due() {
            return None;
        }
        if let Some(listener) = &self.inner.listeners.get {
            return self.read_entry(key, want, listener.clone_key).map(|(_, value)| value);
        }
        let value = self.lookup_current(key, want, |_, value| value.clone());
        counted(&self.inner.stats, value, want)
    }

    /// The value of `key`, or else `default`, which is not stored.
    pub fn get_or<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q, default: V) -> V {
        self.get(key).unwrap_or(default)
    }

    /// The live entries that `selector` picks. Each is a use, and each absent key of a list is a
    /// miss. A list keeps its order; patterns and predicates have none, and look at every key.
    ///
    /// ```
    /// use cache_core::Cache;
    ///
    /// let cache: Cache<String, u64> = Cache::new(100);
    /// cache.insert_many([("user:1".into(), 1), ("post:1".into(), 2)]);
    /// let user = vec![("user:1".to_string(), 1)];
    ///
    /// assert_eq!(cache.get_many(["user:1", "user:2"]), user);
    /// assert_eq!(cache.get_many(|key: &String| key.starts_with('u')), user);
    /// ```
    pub fn get_many(&self, selector: impl Selector<K>) -> Vec<(K, V)>
    where
        K: Clone,
    {
        let mut reader = Reader { cache: self, hits: Vec::new() };
        selector.select(&mut reader);
        reader.hits
    }

    /// A read that also copies the key, for the caller or for the listener.
    #[cold]
    fn read_entry<Q>(&self, key: &Q, want: Want, clone_key: fn(&K) -> K) -> Option<(K, V)>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hit = self.lookup_current(key, want, |key, value| (clone_key(key), value.clone()));
        let (key, value) = hit.as_ref().map(|(key, value)| (key, value)).unzip();
        if hit.is_some() || want == Want::Alive {
            self.report_read(key, value);
        }
        hit
    }

    /// A use of `key` that is not yet reported.
    #[inline]
    pub(super) fn lookup_current<Q: Hash + Equivalent<K> + ?Sized, T>(
        &self,
        key: &Q,
        want: Want,
        copy: impl Fn(&K, &V) -> T,
    ) -> Option<T> {
        let shards = &self.inner.shards;
        let (hash, needs) = (shards.hash(key), shards.read_needs());
        let found = if self.is_unconfirmed(hash) {
            shards.lookup_if_current((hash, key, want), copy)
        } else if needs.reordering() {
            shards.lookup_exclusively((hash, key, want), copy)
        } else {
            match shards.lookup(hash, key, shards.coarse_clock().filter(|_| needs.time()), &copy) {
                Ok(copied) => return copied,
                Err(unfinished) => shards.finish_lookup(unfinished, (hash, key, want), copy),
            }
        };
        self.purging(found, hash, key)
    }

    /// Returns what a lookup copied, after purging if the lookup saw a need to.
    #[inline(always)]
    fn purging<Q, T>(&self, (copied, should_purge): (T, bool), hash: u64, key: &Q) -> T
    where
        Q: Equivalent<K> + ?Sized,
    {
        if should_purge {
            self.purge_after_read(hash, key);
        }
        copied
    }

    #[cold]
    fn purge_after_read<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) {
        self.reporting(|removals| self.inner.shards.purge_after_read(hash, key, removals));
    }
}

#[inline(always)]
fn counted<V>(stats: &StatsControl, value: Option<V>, want: Want) -> Option<V> {
    if value.is_some() || want == Want::Alive {
        stats.count_read(value.is_some());
    }
    value
}

struct Reader<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    hits: Vec<(K, V)>,
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Visitor<K> for Reader<'_, K, V, S> {
    fn candidates(&self, keep: impl Fn(&K) -> bool) -> Vec<K> {
        self.cache.inner.shards.collect(|locked, keys| {
            let (shard, now) = (&locked.shard, locked.shard.deadlines().now());
            let live = shard.slots().filter(|&slot| !shard.deadlines().is_expired(slot, now));
            keys.extend(live.map(|slot| shard.key(slot)).filter(|key| keep(key)).cloned());
        })
    }

    fn visit<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) {
        self.hits.extend(self.cache.read_entry(key, Want::Alive, K::clone));
    }
}
