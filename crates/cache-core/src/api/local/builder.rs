//! Choosing how a local cache behaves.

use std::fmt;
use std::sync::Arc;

use super::cache::LocalCache;
use crate::api::listeners::OnRemove;
use crate::api::settings::{CostSource, PerEntry, Settings};
use crate::clock::Clock;
use crate::expiry::{Timeline, nanos};
use crate::hasher::DefaultHashBuilder;
use crate::policy::Policy;
use crate::shard::{RemovalCause, Shard};
use crate::stats::Stats;
use crate::ttl::Ttl;

impl<K, V> LocalCache<K, V> {
    /// A cache of at most `max_entries` entries under [`Policy::Adaptive`]. For the order of an LRU
    /// cache, give [`Policy::Lru`] to the [`builder`](Self::builder).
    pub fn new(max_entries: usize) -> Self {
        Self::builder().max_entries(max_entries).build()
    }

    /// Starts a cache with other limits, lifetimes or policy. It holds only 256 entries unless you
    /// choose a limit.
    pub fn builder() -> LocalBuilder<K, V> {
        LocalBuilder::default()
    }
}

/// A cache of 256 entries.
impl<K, V> Default for LocalCache<K, V> {
    fn default() -> Self {
        Self::builder().build()
    }
}

/// Builds a [`LocalCache`], which **holds only 256 entries unless you choose a limit**. Each option
/// means what it does in [`Builder`](crate::Builder).
///
/// The closures must be `Send` and `Sync`, so that the cache is too if its keys and values are.
///
/// ```
/// use std::time::Duration;
/// use cache_core::LocalCache;
///
/// let mut thumbnails = LocalCache::<u64, Vec<u8>>::builder()
///     .max_weight(1 << 20, |_, bytes| bytes.len() as u64)
///     .ttl(Duration::from_secs(600))
///     .build();
/// thumbnails.insert(7, vec![0; 4_096]);
/// assert_eq!(thumbnails.weight(), 4_096);
/// ```
#[must_use]
pub struct LocalBuilder<K, V, S = DefaultHashBuilder> {
    settings: Settings,
    per_entry: PerEntry<K, V>,
    on_remove: Option<Box<OnRemove<K, V>>>,
    hasher: S,
}

impl<K, V> Default for LocalBuilder<K, V> {
    fn default() -> Self {
        let (settings, per_entry, hasher) = Default::default();
        Self { settings, per_entry, on_remove: None, hasher }
    }
}

impl<K, V, S> LocalBuilder<K, V, S> {
    /// Holds at most this many entries. Memory is taken as entries arrive, not in advance.
    ///
    /// 0 stores nothing, and `usize::MAX` lifts the limit. No cache holds more than 2³⁰ entries.
    #[doc(alias = "capacity")]
    pub fn max_entries(mut self, limit: usize) -> Self {
        self.settings.max_entries = Some(limit);
        self
    }

    /// Holds entries whose weights add up to at most `limit`, and any number of them unless
    /// [`max_entries`](Self::max_entries) is set too.
    ///
    /// An entry is weighed once, when it is inserted, and not when it is changed through a `&mut`.
    /// A weight of 0 counts as 1. An entry heavier than `limit` is not stored, and evicts nothing.
    pub fn max_weight(
        mut self,
        limit: u64,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.per_entry.weigher = Some(Arc::new(weigher));
        self.settings.max_weight = Some(limit);
        self
    }

    /// Holds entries that take at most about `limit` bytes, as the stores' option of this name does. It is
    /// [`max_weight`](Self::max_weight), with each entry weighed by its [`HeapSize`](crate::HeapSize) and its share
    /// of the cache's own tables.
    pub fn max_bytes(self, limit: u64) -> Self
    where
        K: crate::HeapSize + 'static,
        V: crate::HeapSize + 'static,
    {
        self.max_weight(limit, crate::heap_size::bytes_of_entry)
    }

    /// Lifts the limits set so far, and the default one.
    pub fn unbounded(mut self) -> Self {
        self.settings.max_weight = None;
        self.max_entries(usize::MAX)
    }

    /// Chooses which entry leaves when the cache is full. The default is [`Policy::Adaptive`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.settings.policy = Some(policy);
        self
    }

    /// Says what a miss on each entry costs, as [`Builder::cost`](crate::Builder::cost) does.
    pub fn cost(mut self, cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.per_entry.cost = CostSource::Function(Arc::new(cost));
        self
    }

    /// Takes each entry's cost from the time that its loader ran, as
    /// [`Builder::cost_by_load_time`](crate::Builder::cost_by_load_time) does.
    pub fn cost_by_load_time(mut self) -> Self {
        self.per_entry.cost = CostSource::LoadTime;
        self
    }

    /// The lifetime of entries written without one of their own. By default they never expire. It
    /// is as exact as [`Builder::ttl`](crate::Builder::ttl).
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.settings.ttl = ttl.into();
        self
    }

    /// Shortens each entry's TTL at random, as [`Builder::ttl_jitter`](crate::Builder::ttl_jitter) does.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.per_entry.ttl_jitter = share;
        self
    }

    /// Computes the lifetime of each entry written without one. `None` leaves it the default.
    pub fn ttl_with(mut self, ttl: impl Fn(&K, &V) -> Option<Ttl> + Send + Sync + 'static) -> Self {
        self.per_entry.ttl = Some(Arc::new(ttl));
        self
    }

    /// Expires an entry that has been neither written nor hit for this long, as
    /// [`Builder::time_to_idle`](crate::Builder::time_to_idle) does.
    pub fn time_to_idle(mut self, idle: impl Into<Ttl>) -> Self {
        self.settings.rules.idle = nanos(idle);
        self
    }

    /// Replaces the system clock, for example with a [`ManualClock`](crate::ManualClock) in a test.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.timeline = Some(Timeline::new(clock));
        self
    }

    /// Whether to count hits, misses and so on. See [`LocalCache::stats`].
    pub fn stats(mut self, enabled: bool) -> Self {
        self.settings.stats = enabled;
        self
    }

    /// Calls `listener` once for each value that leaves, with the cause.
    ///
    /// An expired entry is reported when a later call removes it. Dropping the cache, or turning it
    /// into an iterator, reports nothing.
    pub fn on_remove(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.on_remove = Some(Box::new(listener));
        self
    }

    /// Replaces [`DefaultHashBuilder`].
    pub fn hasher<T>(self, hasher: T) -> LocalBuilder<K, V, T> {
        let Self { settings, per_entry, on_remove, .. } = self;
        LocalBuilder { settings, per_entry, on_remove, hasher }
    }

    /// Builds the cache.
    pub fn build(self) -> LocalCache<K, V, S> {
        let Self { settings, per_entry, on_remove, hasher } = self;
        let policy = settings.policy(&per_entry);
        LocalCache {
            shard: Shard::new(policy, settings.limit(), settings.timeline(), settings.rules),
            hasher,
            policy,
            limit: settings.limit(),
            default_ttl: nanos(settings.ttl),
            per_entry,
            on_remove,
            default_limit: settings.default_limit_warning(),
            stats: settings.stats.then(Stats::default),
            unstored: None,
        }
    }
}

impl<K, V, S> fmt::Debug for LocalBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.debug("LocalBuilder", f)
    }
}
