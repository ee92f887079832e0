//! The cache's handle, and the state that its clones share.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, RwLock, Weak};
use std::time::Duration;

use super::confirmation::Confirmation;
use crate::api::listeners::Listeners;
use crate::api::settings::{DefaultLimitWarning, PerEntry};
use crate::background::Housekeeper;
use crate::concurrent::Shards;
use crate::hasher::DefaultHashBuilder;
use crate::loading::KeyVersions;
use crate::stats::StatsControl;
use crate::tags::TagTable;

/// A concurrent in-memory cache. Clones share their entries and settings.
///
/// Reads return clones of values, so wrap a large value in an [`Arc`]. A key's `Hash` and `Eq`,
/// and the `Clone` of keys and values, may run while the cache is locked, and must not call it.
/// All other code of yours, destructors included, runs unlocked.
///
/// A cache that only one thread uses can be a [`LocalCache`](crate::LocalCache), which lends out
/// references.
///
/// ```
/// use cache_core::Cache;
///
/// let cache: Cache<String, u64> = Cache::new(10_000);
/// cache.insert("answer".into(), 42);
/// assert_eq!(cache.get("answer"), Some(42));
/// assert_eq!(cache.get_or_insert_with("other".into(), || 7), 7);
/// ```
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(super) inner: Arc<Inner<K, V, S>>,
}

pub(super) struct Inner<K, V, S> {
    pub(super) shards: Shards<K, V, S>,
    pub(super) stats: StatsControl,
    pub(super) listeners: Listeners<K, V>,
    pub(super) confirmation: Confirmation<K>,
    pub(super) tags: TagTable,
    /// Made by the first [`Cache::begin_copy`].
    pub(super) key_versions: OnceLock<Arc<KeyVersions>>,
    pub(super) per_entry: PerEntry<K, V>,
    pub(super) default_limit: DefaultLimitWarning,
    /// In nanoseconds.
    pub(super) default_ttl: AtomicU64,
    pub(super) fallback: RwLock<Option<Fallback<K, V>>>,
    /// `None` unless the user chose it.
    pub(super) load_wait: Option<Duration>,
    pub(super) housekeeping: Option<(Duration, StartHousekeeping<K, V, S>)>,
    pub(super) housekeeper: OnceLock<Housekeeper>,
}

pub(super) type StartHousekeeping<K, V, S> = fn(Duration, WeakCache<K, V, S>) -> Housekeeper;

const DEFAULT_LOAD_WAIT: Duration = Duration::from_secs(30);

/// How `get_or_load` answers a miss.
#[derive(Clone)]
pub(super) enum Fallback<K, V> {
    Loader(Arc<dyn Fn(&K) -> V + Send + Sync>),
    Value(V),
}

impl<K, V, S> Cache<K, V, S> {
    /// A handle that does not keep the cache alive, for the cache's own listeners and loader.
    ///
    /// ```
    /// use std::sync::{Arc, OnceLock};
    /// use cache_core::{Cache, WeakCache};
    ///
    /// // Removing an entry also removes the one that its value names.
    /// let own = Arc::new(OnceLock::<WeakCache<u64, u64>>::new());
    /// let handle = own.clone();
    /// let cache = Cache::builder()
    ///     .on_remove(move |_, next, _| {
    ///         if let Some(cache) = handle.get().and_then(WeakCache::upgrade) {
    ///             cache.remove(next);
    ///         }
    ///     })
    ///     .build();
    /// own.get_or_init(|| cache.downgrade());
    ///
    /// cache.insert_many([(1, 2), (2, 3)]);
    /// cache.remove(&1);
    /// assert!(cache.is_empty());
    /// ```
    pub fn downgrade(&self) -> WeakCache<K, V, S> {
        WeakCache(Arc::downgrade(&self.inner))
    }

    pub(crate) fn load_wait(&self) -> Duration {
        self.inner.load_wait.unwrap_or(DEFAULT_LOAD_WAIT)
    }

    pub(crate) fn has_load_wait(&self) -> bool {
        self.inner.load_wait.is_some()
    }

    pub(crate) fn times_loads(&self) -> bool {
        self.inner.per_entry.times_loads()
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone() }
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("policy", &self.policy())
            .field("max_entries", &self.max_entries())
            .field("max_weight", &self.max_weight())
            .field("ttl", &self.ttl())
            .finish_non_exhaustive()
    }
}

// The user's code runs only between complete changes, so a panic leaves nothing half done.
impl<K, V, S> UnwindSafe for Cache<K, V, S> {}
impl<K, V, S> RefUnwindSafe for Cache<K, V, S> {}

/// A handle to a [`Cache`] that does not keep it alive, from [`Cache::downgrade`].
pub struct WeakCache<K, V, S = DefaultHashBuilder>(Weak<Inner<K, V, S>>);

impl<K, V, S> WeakCache<K, V, S> {
    /// The cache, unless every clone of it has been dropped.
    pub fn upgrade(&self) -> Option<Cache<K, V, S>> {
        self.0.upgrade().map(|inner| Cache { inner })
    }
}

impl<K, V, S> Clone for WeakCache<K, V, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, V, S> fmt::Debug for WeakCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WeakCache").finish_non_exhaustive()
    }
}
