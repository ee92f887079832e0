//! Choosing how a `LoadingCache` treats its origin.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::handle::{LoadingCache, Owner};
use super::jobs::{Settings, Shared};
use super::target::LoadTarget;
use crate::background::Spawner;
use crate::expiry::nanos;
use crate::hasher::DefaultHashBuilder;
use crate::loading::{Loaded, Loader, Scheduler};

/// A load is overdue after this many timeouts, and no sooner than this.
const OVERDUE_AFTER: (u32, Duration) = (5, Duration::from_secs(3));

/// Builds a [`LoadingCache`]. Start from [`LoadingCache::builder`], and end with the `build` method that
/// suits your loader.
///
/// Timeouts are in real time, whatever the memory's [clock](crate::Builder::clock) is.
#[must_use]
pub struct LoadingBuilder<K, V, E, S = DefaultHashBuilder> {
    target: Box<dyn LoadTarget<K, V, E, S>>,
    timeout: Option<Duration>,
    soft_timeout: Option<Duration>,
    retry_after: Duration,
    load_wait: Option<Duration>,
    max_concurrent_loads: usize,
    max_queued_loads: usize,
    shares_errors: bool,
    spawner: Option<Arc<dyn Spawner>>,
}

impl<K, V, E, S> LoadingCache<K, V, E, S> {
    /// Starts a cache that keeps its values in `cache`: a [`Cache`](crate::Cache), or a `Tiered`. Limits,
    /// lifetimes and statistics are set there. Over a `Tiered`, a load asks the stores before it calls
    /// the loader.
    pub fn builder(cache: impl LoadTarget<K, V, E, S>) -> LoadingBuilder<K, V, E, S> {
        LoadingBuilder {
            target: Box::new(cache),
            timeout: None,
            soft_timeout: None,
            retry_after: Duration::ZERO,
            load_wait: None,
            max_concurrent_loads: 64,
            max_queued_loads: 10_000,
            shares_errors: true,
            spawner: None,
        }
    }
}

impl<K, V, E, S> LoadingBuilder<K, V, E, S> {
    /// The longest that a caller waits, time in the queue included. It then gets a stale value if there
    /// is one, or else [`LoadError::TimedOut`](crate::LoadError::TimedOut). The load goes on.
    ///
    /// The default is a minute, and `Duration::MAX` is none.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// The longest that a caller waits when there is a stale value to give instead. The memory keeps
    /// such values only if it has [`stale_on_error`](crate::Builder::stale_on_error).
    pub fn soft_timeout(mut self, timeout: Duration) -> Self {
        self.soft_timeout = Some(timeout);
        self
    }

    /// After a load has failed or panicked, its key is not loaded again, except by `reload`, for this long, by the memory's
    /// clock. Meanwhile callers get the old value if one may be served, and otherwise the same error. So
    /// a dead origin sees one call for each key in each interval. By default the next caller loads.
    ///
    /// As many failures are remembered as the memory may have entries, but from 10,000 to 1,000,000.
    pub fn retry_after(mut self, interval: Duration) -> Self {
        self.retry_after = interval;
        self
    }

    /// The most loads that run at once, at least 1; the default is 64. A batch is one load. The others
    /// queue, and those that a caller waits for go before refreshes.
    ///
    /// Two kinds of load do not count, since the cache could otherwise stop for good: one that another
    /// load of this cache waits for, and one that is [overdue](Self::load_wait).
    pub fn max_concurrent_loads(mut self, limit: usize) -> Self {
        self.max_concurrent_loads = limit.max(1);
        self
    }

    /// The most loads that wait for their turn; the default is 10,000. Past it refreshes are dropped, and
    /// then callers get a stale value or [`LoadError::Overloaded`](crate::LoadError::Overloaded).
    pub fn max_queued_loads(mut self, limit: usize) -> Self {
        self.max_queued_loads = limit;
        self
    }

    /// How long a load may run before it is overdue, and the next caller of its key starts another beside
    /// it. The first of them to end is stored. Each further load of the key gets twice as long.
    ///
    /// The default is the memory's [`load_wait`](crate::Builder::load_wait) if that is set. Otherwise it
    /// is five times the [`timeout`](Self::timeout) and at least 3 seconds, or 30 seconds if none is set.
    ///
    /// As many overdue loads as [may run](Self::max_concurrent_loads), or 16 if that is more, go on beside
    /// the others. Past that the oldest async one is dropped, and blocking ones keep their places.
    pub fn load_wait(mut self, wait: Duration) -> Self {
        self.load_wait = Some(wait);
        self
    }

    /// Whether all who wait for a load get its error, which is the default. If not, only the caller that
    /// started it does, and the others start loads of their own, as for [closures](crate::Cache#loading).
    pub fn share_errors(mut self, is_shared: bool) -> Self {
        self.shares_errors = is_shared;
        self
    }

    /// Runs the loads there, and not [where they otherwise would](LoadingCache#where-loads-run).
    pub fn spawner(mut self, spawner: impl Spawner) -> Self {
        self.spawner = Some(Arc::new(spawner));
        self
    }
}

impl<K: Send + 'static, V: 'static, E: 'static, S: 'static> LoadingBuilder<K, V, E, S> {
    /// Builds the cache with a loader that may block. It starts no thread yet.
    pub fn build(
        self,
        loader: impl Fn(&K) -> Result<V, E> + Send + Sync + 'static,
    ) -> LoadingCache<K, V, E, S> {
        self.build_with(Loader::new(move |key| loader(key).map(Loaded::new)))
    }

    /// Builds the cache with an async loader. If that uses tokio, turn on the `tokio` feature.
    ///
    /// ```
    /// use cache_core::{Cache, LoadingCache};
    ///
    /// let squares = LoadingCache::builder(Cache::new(100))
    ///     .build_async(|n: u64| async move { n.checked_mul(n).ok_or("too large") });
    /// # futures_lite::future::block_on(async {
    /// assert_eq!(squares.get_async(&12).await, Ok(144));
    /// # });
    /// ```
    pub fn build_async<F>(
        self,
        loader: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> LoadingCache<K, V, E, S>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.build_with(Loader::new_async(move |key| {
            let loading = loader(key);
            async { loading.await.map(Loaded::new) }
        }))
    }

    /// Builds the cache with a loader that takes many keys, and may block. It returns pairs in any order.
    /// A key that it leaves out has no value, and loses any it had.
    ///
    /// ```
    /// use cache_core::{Cache, LoadError, LoadingCache};
    ///
    /// let halves = LoadingCache::builder(Cache::new(100)).build_batch(|keys: Vec<u64>| {
    ///     Ok::<_, String>(keys.into_iter().filter(|n| n % 2 == 0).map(|n| (n, n / 2)))
    /// });
    /// assert_eq!(halves.get_many([2, 3, 4]), Ok(vec![(2, 1), (4, 2)]));
    /// assert_eq!(halves.get(&3), Err(LoadError::NotFound));
    /// ```
    pub fn build_batch<I: IntoIterator<Item = (K, V)>>(
        self,
        loader: impl Fn(Vec<K>) -> Result<I, E> + Send + Sync + 'static,
    ) -> LoadingCache<K, V, E, S> {
        self.build_with(Loader::batch(move |keys| loader(keys).map(Loaded::each)))
    }

    /// As [`build_batch`](Self::build_batch), with an async loader.
    pub fn build_batch_async<F, I>(
        self,
        loader: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) -> LoadingCache<K, V, E, S>
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        self.build_with(Loader::batch_async(move |keys| {
            let loading = loader(keys);
            async { loading.await.map(Loaded::each) }
        }))
    }

    /// Builds the cache with a [`Loader`], which can also set each value's lifetime.
    pub fn build_with(self, loader: Loader<K, V, E>) -> LoadingCache<K, V, E, S> {
        let (memory, (timeouts, least)) = (self.target.memory().clone(), OVERDUE_AFTER);
        let by_timeout = self.timeout.filter(|&it| it != Duration::MAX && !memory.has_load_wait());
        let by_timeout = by_timeout.map(|timeout| timeout.saturating_mul(timeouts).max(least));
        let settings = Settings {
            timeout: self.timeout.unwrap_or(Duration::from_secs(60)),
            soft_timeout: self.soft_timeout,
            retry_after: nanos(self.retry_after),
            load_wait: self.load_wait.or(by_timeout).unwrap_or(memory.load_wait()),
            shares_errors: self.shares_errors,
            has_stores: self.target.backing().is_some(),
        };
        let shared = Shared {
            memory: memory.clone(),
            target: self.target,
            settings,
            scheduler: Scheduler::new(self.max_concurrent_loads, self.max_queued_loads),
            #[cfg(feature = "tokio")]
            runtime: tokio::runtime::Handle::try_current().ok(),
            pool: Arc::default(),
            spawner: self.spawner,
            failures: crate::sync::Mutex::default(),
        };
        LoadingCache { memory, loader, owner: Arc::new(Owner(Arc::new(shared))) }
    }
}

impl<K, V, E, S> fmt::Debug for LoadingBuilder<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadingBuilder").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
