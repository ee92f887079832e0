//! Reading and changing the settings of a live cache.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};

use super::handle::{Cache, Fallback};
use crate::clock::Clock;
use crate::expiry::{Timeline, nanos, ttl_of};
use crate::policy::Policy;
use crate::shard::Size;
use crate::stats::StatsControl;
use crate::ttl::Ttl;

impl<K, V, S> Cache<K, V, S> {
    /// The eviction policy, which is fixed when the cache is built.
    pub fn policy(&self) -> Policy {
        self.inner.shards.policy
    }

    /// The limit on the number of entries, if there is one.
    pub fn max_entries(&self) -> Option<usize> {
        self.inner.shards.budget.limit().max_entries()
    }

    /// The limit on the total weight, if there is one.
    pub fn max_weight(&self) -> Option<u64> {
        self.inner.shards.budget.limit().max_weight()
    }

    /// The lifetime of entries written without one of their own.
    pub fn ttl(&self) -> Ttl {
        ttl_of(self.inner.default_ttl.load(Relaxed))
    }

    /// Changes the lifetime of later writes. Entries already stored keep their deadlines.
    #[doc(alias = "configure")]
    pub fn set_ttl(&self, ttl: impl Into<Ttl>) {
        self.inner.default_ttl.store(nanos(ttl), Relaxed);
    }

    /// Replaces the clock. Every entry keeps the time it has left.
    pub fn set_clock(&self, clock: impl Clock) {
        self.inner.shards.set_timeline(&Timeline::new(clock));
    }

    /// Enables, pauses, resumes and resets the [statistics](Self::stats).
    pub fn stats_control(&self) -> &StatsControl {
        &self.inner.stats
    }

    /// Sets what [`get_or_load`](Self::get_or_load) calls on a miss.
    pub fn set_loader(&self, loader: impl Fn(&K) -> V + Send + Sync + 'static) {
        self.replace_fallback(Some(Fallback::Loader(Arc::new(loader))));
    }

    /// Sets what [`get_or_load`](Self::get_or_load) returns on a miss, in place of a loader.
    pub fn set_default_value(&self, value: V) {
        self.replace_fallback(Some(Fallback::Value(value)));
    }

    /// Removes the loader or the default value.
    pub fn unset_loader(&self) {
        self.replace_fallback(None);
    }

    /// Returns the old one, so that it is dropped unlocked.
    fn replace_fallback(&self, new: Option<Fallback<K, V>>) -> Option<Fallback<K, V>> {
        let mut fallback = self.inner.fallback.write().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut fallback, new)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Changes the limit on the number of entries; `usize::MAX` lifts it. A lower limit evicts at
    /// once, in policy order.
    #[doc(alias = "resize")]
    pub fn set_max_entries(&self, limit: usize) {
        self.resize(|old| old.with_max_entries(limit));
    }

    /// Changes the limit on the total weight; `u64::MAX` lifts it. A lower limit evicts at once.
    /// Without a weigher each entry weighs 1, so this sets the limit on entries.
    pub fn set_max_weight(&self, limit: u64) {
        self.resize(|old| self.inner.per_entry.with_max_weight(old, limit));
    }

    fn resize(&self, change: impl FnOnce(Size) -> Size) {
        self.inner.default_limit.dismiss();
        self.reporting(|removals| self.inner.shards.resize(change, removals));
    }
}
