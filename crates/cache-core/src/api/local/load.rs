//! Computing a value that is missing.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use super::cache::LocalCache;
use crate::hasher::hash_key;
use crate::loading::Loaded;
use crate::policy::Cost;
use crate::shard::RemovalCause;

/// # Loading
///
/// These calls always lend you the value. One that cannot be stored, because it alone exceeds the
/// limit or its TTL is zero, is held aside until the next value is loaded or the cache is
/// [cleared](Self::clear). No other call sees it, and the listener does not hear of it.
impl<K: Hash + Eq, V, S: BuildHasher> LocalCache<K, V, S> {
    /// The value of `key`, computed by `loader` and stored if it is missing.
    ///
    /// ```
    /// let mut lengths = cache_core::LocalCache::new(100);
    /// assert_eq!(*lengths.get_or_insert_with("four", || 4), 4);
    /// assert_eq!(*lengths.get_or_insert_with("four", || unreachable!()), 4);
    /// ```
    #[doc(alias = "get_or_insert")]
    #[inline]
    pub fn get_or_insert_with(&mut self, key: K, loader: impl FnOnce() -> V) -> &V {
        self.get_mut_or_insert_with(key, loader)
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for changing the value in place. The
    /// entry keeps the weight that the loaded value had, so insert a value that has grown again.
    ///
    /// ```
    /// let mut visits = cache_core::LocalCache::new(100);
    /// for page in ["/", "/about", "/"] {
    ///     *visits.get_mut_or_insert_with(page, || 0) += 1;
    /// }
    /// assert_eq!(visits.peek("/"), Some(&2));
    /// ```
    #[doc(alias = "get_or_insert_mut")]
    #[inline]
    pub fn get_mut_or_insert_with(&mut self, key: K, loader: impl FnOnce() -> V) -> &mut V {
        let Ok(value) = self.load_mut(key, || Ok::<_, Infallible>(Loaded::new(loader())));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's. Nothing is stored.
    #[doc(alias = "try_get_or_insert")]
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &mut self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<&V, E> {
        self.load(key, || loader().map(Loaded::new))
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), for a loader that also decides
    /// how long its value is kept.
    ///
    /// # Errors
    ///
    /// The loader's. Nothing is stored.
    #[inline]
    pub fn load<E>(
        &mut self,
        key: K,
        loader: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<&V, E> {
        self.load_mut(key, loader).map(|value| &*value)
    }

    #[inline(always)]
    fn load_mut<E>(
        &mut self,
        key: K,
        loader: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<&mut V, E> {
        let hash = hash_key(&self.hasher, &key);
        if let Some(slot) = self.use_entry(hash, &key, |_, slot| slot) {
            return Ok(self.shard.value_mut(slot));
        }
        let now = |cache: &Self| cache.shard.deadlines().timeline().now();
        let started = self.per_entry.times_loads().then(|| now(self));
        let result = loader().inspect_err(|_| self.count(|stats| &mut stats.load_failures))?;
        let cost = started.map_or(Cost::UNKNOWN, |at| Cost::new(now(self).saturating_sub(at)));
        Ok(self.store_loaded(hash, key, result, cost))
    }

    fn store_loaded(&mut self, hash: u64, key: K, loaded: Loaded<V>, cost: Cost) -> &mut V {
        let Loaded { value, ttl, store, .. } = loaded;
        self.count(|stats| &mut stats.loads);
        self.unstored = None;
        if !store {
            return self.unstored.insert(value);
        }
        let new = self.per_entry.new_entry((hash, key, value), ttl, self.default_ttl, cost, None);
        if let Some(cause) = self.shard.refusal(new.weight, new.ttl, self.limit) {
            if cause == RemovalCause::Rejected {
                self.count(|stats| &mut stats.rejections);
            }
            return self.unstored.insert(new.value);
        }
        let (slot, _) = self.write(new);
        self.shard.value_mut(slot.expect("an entry that is not refused is stored"))
    }
}
