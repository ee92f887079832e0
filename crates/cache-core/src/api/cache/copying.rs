//! Copying a value to memory after a slower store has given it.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::handle::Cache;
use crate::concurrent::Precondition;
use crate::loading::{Began, KeyVersion, KeyVersions, Loaded};

/// Remembers the state of one key while its value is read from a store, so that a slow read never undoes a
/// later write, removal or invalidation. It comes from [`Cache::begin_copy`], and makes nobody wait. Dropping
/// it changes nothing.
///
/// ```
/// use cache_core::{Cache, Loaded};
///
/// let cache = Cache::new(10);
/// let pending = cache.begin_copy("k");
/// cache.remove("k");
/// pending.promote(Loaded::new("read before the removal"));
/// assert_eq!(cache.get("k"), None);
/// ```
#[must_use]
pub struct PendingCopy<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    key: K,
    version: KeyVersion,
    began: Began,
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Notes the state of `key`. Call it before you ask the store. The first call on a cache allocates 16 KiB.
    pub fn begin_copy(&self, key: K) -> PendingCopy<'_, K, V, S> {
        let hash = self.inner.shards.hash(&key);
        let digest = self.inner.confirmation.digest.get().map_or(hash, |digest| digest(&key));
        let version = self.key_versions().current(hash, digest);
        PendingCopy { cache: self, key, version, began: self.began(hash) }
    }

    pub(super) fn key_versions(&self) -> &KeyVersions {
        self.inner.key_versions.get_or_init(|| {
            let versions = Arc::new(KeyVersions::new());
            self.inner.shards.count_changes_in(&versions);
            versions
        })
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> PendingCopy<'_, K, V, S> {
    /// The key that is being read.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// Stores a copy of what the store holds, unless the key may have changed. Any
    /// [`remove_many`](Cache::remove_many) counts as a change, and rarely so do writes of other keys. The copy
    /// itself is no change of the key, so it cancels no load and no pending write.
    pub fn promote(self, copy: Loaded<V>) {
        let condition = (self.began, Precondition::Promotion(self.version));
        _ = self.cache.write_loaded(self.key, copy, condition, || ());
    }
}

impl<K, V, S> fmt::Debug for PendingCopy<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingCopy").finish_non_exhaustive()
    }
}
