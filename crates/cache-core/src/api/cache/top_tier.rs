//! A cache as the top tier over stores.

use std::fmt;
use std::hash::Hash;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use equivalent::Equivalent;

use super::confirmation::LogPosition;
use super::handle::Cache;
use crate::clock::Clock;
use crate::expiry::{Age, NEVER, nanos, ttl_of};
use crate::shard::Want;
use crate::time::Instant;
use crate::ttl::Ttl;

/// The sole right to keep copies of some stores' entries in a [`Cache`]. Dropping it makes that a plain cache again.
pub struct TopTier<K, V>(Cache<K, V>);

/// How far a [`TopTier`]'s copies may fall behind.
#[derive(Clone, Copy, Debug)]
pub struct Staleness {
    /// No copy is served for longer after its entry has changed.
    pub bound: Ttl,
    /// Whether a change log will [confirm](TopTier::confirm) the copies. If not, each lasts for `bound`.
    pub has_log: bool,
}

/// A cache's options on time, other than its TTL.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "they are the builder's options")]
pub struct LifetimeRules {
    pub ttl_jitter: f64,
    pub time_to_idle: Ttl,
    pub refresh_after: Ttl,
    pub stale_while_refresh: Duration,
    pub stale_on_error: Duration,
}

/// The caller is to read the change log, and then to look again.
#[derive(Debug)]
pub struct CheckDue;

/// As [`Cache::get`], unless the change log should be read first.
///
/// # Errors
///
/// If it should.
#[inline(always)]
pub fn get_unless_due<K, V, Q>(cache: &Cache<K, V>, key: &Q) -> Result<Option<V>, CheckDue>
where
    K: Hash + Eq,
    V: Clone,
    Q: Hash + Equivalent<K> + ?Sized,
{
    cache.read_or(key, Want::Alive, || if cache.take_due_check() { Err(CheckDue) } else { Ok(()) })
}

impl<K: Hash + Eq + Clone, V: Clone> TopTier<K, V> {
    /// Takes `cache`, or if that is a tier already, an empty cache with its settings. `digest` names a key for
    /// [`remove`](Self::remove), and must be the same function for all caches of `K`.
    pub fn new(mut cache: Cache<K, V>, digest: fn(&K) -> u64, staleness: Staleness) -> Self {
        while cache.inner.confirmation.is_tier.swap(true, SeqCst) {
            tracing::warn!(
                target: "cache_core",
                "a memory cache is the top tier of another cache already, so this one gets its own"
            );
            cache = cache.empty_twin();
        }
        let (own, bound) = (&cache.inner.confirmation, nanos(staleness.bound));
        own.digest.get_or_init(|| digest);
        own.has_log.store(staleness.has_log, SeqCst);
        own.max_staleness.store(bound, SeqCst);
        // Every copy has an age.
        cache.inner.shards.start_timing();
        let mut state = own.state();
        let was_tier = std::mem::replace(&mut state.was_tier, true);
        if bound != NEVER {
            cache.set_confirmed(&mut state, 0, if staleness.has_log { 0 } else { NEVER });
        }
        drop(state);
        let top = Self(cache);
        if was_tier {
            top.0.clear();
        }
        top.mark_entries();
        top
    }

    fn mark_entries(&self) {
        let Self(cache) = self;
        let keys = cache.inner.shards.collect(|locked, keys| {
            keys.extend(locked.shard.slots().map(|slot| locked.shard.key(slot).clone()));
        });
        let now = cache.time_at(0);
        for key in keys {
            if let Some(mark) = cache.inner.confirmation.mark_unconfirmed(&key, now) {
                cache.inner.shards.mark_copy(&key, mark);
            }
        }
    }

    /// Removes the keys that have these digests, and keeps their running loads and copies from being stored.
    pub fn remove(&self, digests: &[u64]) {
        self.cancel_loads(digests);
        self.discard(digests);
    }

    /// As [`remove`](Self::remove), but their loads go on.
    pub fn discard(&self, digests: &[u64]) {
        self.0.reporting(|removals| self.0.inner.shards.end_copies(digests, false, removals));
    }

    /// It comes before the search for the entries, so a pending copy is either found there or declined.
    fn cancel_loads(&self, digests: &[u64]) {
        let versions = self.0.key_versions();
        for &digest in digests {
            versions.change(digest);
        }
        let shards = &self.0.inner.shards;
        let loading = shards.collect(|locked, keys| keys.extend(locked.in_flight.keys().cloned()));
        if let Some(digest) = self.0.inner.confirmation.digest.get().filter(|_| !loading.is_empty())
        {
            let changed: std::collections::HashSet<_> = digests.iter().collect();
            for key in loading.iter().filter(|key| changed.contains(&digest(key))) {
                let hash = shards.hash(key);
                shards.write(hash).in_flight.cancel(hash, key);
            }
        }
    }

    /// Whether `key` has a value, live or stale. It is not a use.
    pub fn holds(&self, key: &K) -> bool {
        self.0.inner.shards.has_key(self.0.inner.shards.hash(key), key)
    }

    /// Whether `key` has a live value that may be served. It is not a use.
    pub fn has_current<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        let hash = self.0.inner.shards.hash(key);
        let held = self.0.held(&self.0.inner.shards.read(hash).shard, hash, key);
        held.is_some_and(|held| !matches!(held.age, Age::Expired(_)))
    }

    /// As [`remove`](Self::remove), but the keys only expire, so their values can still be served stale.
    pub fn expire(&self, digests: &[u64]) {
        self.cancel_loads(digests);
        self.0.reporting(|removals| self.0.inner.shards.end_copies(digests, true, removals));
    }
}

impl<K, V> TopTier<K, V> {
    /// The cache that has the copies.
    #[inline]
    pub fn cache(&self) -> &Cache<K, V> {
        &self.0
    }

    /// The cache's clock.
    pub fn clock(&self) -> Box<dyn Clock> {
        Box::new(self.0.inner.shards.timeline())
    }

    /// The options that the cache was built with.
    pub fn rules(&self) -> LifetimeRules {
        let rules = self.0.inner.shards.rules;
        LifetimeRules {
            ttl_jitter: self.0.inner.per_entry.ttl_jitter,
            time_to_idle: ttl_of(rules.idle),
            refresh_after: ttl_of(rules.refresh),
            stale_while_refresh: Duration::from_nanos(rules.stale_while_refresh),
            stale_on_error: Duration::from_nanos(rules.stale_on_error),
        }
    }

    /// The lifetime that [`ttl_with`](crate::Builder::ttl_with) gives this entry, if any.
    pub fn ttl_for(&self, key: &K, value: &V) -> Option<Ttl> {
        self.0.inner.per_entry.ttl.as_ref()?(key, value)
    }

    /// Whether the caller is to read the change log.
    pub fn take_due_check(&self) -> bool {
        self.0.take_due_check()
    }

    /// Whether any copy may be served now.
    pub fn is_confirmed(&self) -> bool {
        self.0.has_confirmed_copies()
    }

    /// Says that the copies reflect all of other caches' changes from before `as_of`, and every change up to any `position`.
    pub fn confirm(&self, position: Option<LogPosition>, as_of: Instant) {
        let (own, as_of) =
            (&self.0.inner.confirmation, self.0.inner.shards.timeline().moment_of(as_of));
        let (bound, mut state) = (own.max_staleness.load(SeqCst), own.state());
        state.is_cut_off = false;
        if bound != NEVER && state.running_imports == 0 && state.imported.is_empty() {
            state.position = position.or(state.position);
            let [until, check_from] = [bound, bound / 2].map(|span| as_of.saturating_add(span));
            self.0.set_confirmed(&mut state, until, check_from);
        }
    }

    /// Says that the log could not be read, and when to try again. With `serves_on`, the copies count as confirmed
    /// until then and beyond.
    pub fn postpone_check(&self, by: Duration, serves_on: bool) {
        let (own, now) = (&self.0.inner.confirmation, self.0.time_at(0));
        let mut state = own.state();
        state.is_cut_off = true;
        if own.is_bounded() && state.running_imports == 0 {
            let until = if serves_on { NEVER } else { own.until() };
            self.0.set_confirmed(&mut state, until, now.saturating_add(nanos(by)));
        }
    }

    /// Where the log stood when the entries of each [import](Cache::import) were exported, if that is known. No copy
    /// is confirmed until each has been [checked](Self::finish_imports) against the changes since.
    pub fn unchecked_imports(&self) -> Vec<Option<LogPosition>> {
        let state = self.0.inner.confirmation.state();
        if state.running_imports == 0 { state.imported.clone() } else { Vec::new() }
    }

    /// Says that the first `count` of the [unchecked imports](Self::unchecked_imports) have been checked.
    pub fn finish_imports(&self, count: usize) {
        let imported = &mut self.0.inner.confirmation.state().imported;
        imported.drain(..count.min(imported.len()));
    }
}

impl<K, V> Drop for TopTier<K, V> {
    fn drop(&mut self) {
        let own = &self.0.inner.confirmation;
        let mut state = own.state();
        own.max_staleness.store(NEVER, SeqCst);
        (state.position, state.is_cut_off) = (None, false);
        self.0.set_confirmed(&mut state, NEVER, NEVER);
        own.is_tier.store(false, SeqCst);
    }
}

impl<K, V> fmt::Debug for TopTier<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TopTier").field(&self.0).finish()
    }
}
