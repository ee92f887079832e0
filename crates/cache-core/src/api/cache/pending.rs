//! Writing a value to memory after a slower store has taken it.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::handle::Cache;
use crate::concurrent::{Outcome, Precondition};
use crate::loading::{Began, InFlightId, Loaded, Runner};

/// Watches one key while its value is written to a store, so that a slow call never
/// undoes a later write, removal or invalidation. It comes from [`Cache::begin_write`], and makes nobody
/// wait. Dropping it changes nothing.
///
/// ```
/// use cache_core::{Cache, Loaded};
///
/// let cache = Cache::new(10);
/// let pending = cache.begin_write("k");
/// cache.remove("k");
/// pending.commit(Loaded::new("written before the removal"));
/// assert_eq!(cache.get("k"), None);
/// ```
#[must_use]
pub struct PendingWrite<'a, K, V, S> {
    key: K,
    watch: Watch<'a, K, V, S>,
    began: Began,
}

struct Watch<'a, K, V, S>(&'a Cache<K, V, S>, InFlightId);

/// Nobody waits for a pending write, so all those of a thread share a runner that never runs.
fn idle_runner() -> Arc<Runner> {
    thread_local!(static IDLE: Arc<Runner> = Runner::new(false, Duration::ZERO, None));
    IDLE.try_with(Arc::clone).unwrap_or_else(|_| Runner::new(false, Duration::ZERO, None))
}

impl<K, V, S> Drop for Watch<'_, K, V, S> {
    fn drop(&mut self) {
        self.0.forget(self.1);
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Starts to watch `key`. Call it before you write to the store.
    pub fn begin_write(&self, key: K) -> PendingWrite<'_, K, V, S> {
        let (hash, copy, runner) = (self.inner.shards.hash(&key), key.clone(), idle_runner());
        let began = self.began(hash);
        let id = self.inner.shards.write(hash).in_flight.watch(hash, copy, runner);
        PendingWrite { key, watch: Watch(self, id), began }
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> PendingWrite<'_, K, V, S> {
    /// Stores the value that was written to the stores. If the key has changed too, nobody knows which
    /// change the stores took last, so it removes the key.
    pub fn commit(self, written: Loaded<V>) {
        let Watch(cache, id) = self.watch;
        let condition = (self.began, Precondition::Uncancelled(id));
        if let Ok(Outcome::Declined(key, _)) | Err((key, _)) =
            cache.write_loaded(self.key, written, condition, || ())
        {
            cache.remove(&key);
        }
    }

    /// Stores a value that no store holds, whatever has happened to the key.
    pub fn overwrite(self, value: Loaded<V>) {
        let cache = self.watch.0;
        if let Err((key, _)) =
            cache.write_loaded(self.key, value, (self.began, Precondition::None), || ())
        {
            cache.remove(&key);
        }
    }
}

impl<K, V, S> fmt::Debug for PendingWrite<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingWrite").finish_non_exhaustive()
    }
}
