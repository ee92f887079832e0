//! Stacking the tiers.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use cache_core::internal::{Staleness, TopTier};
use cache_core::{Cache, Ttl};

use crate::store_kit::{BlockingPool, IntoStore, Unopened};
use crate::tiered::change_log::ChangeLog;
use crate::tiered::lifetimes::Lifetimes;
use crate::tiered::names::Names;
use crate::tiered::tier::{Settings, Tier};
use crate::tiered::{Shared, TierKey, TierValue, Tiered, key};
use crate::{Codec, Store};

/// The state of a [`TieredBuilder`] that has neither a store nor a namespace.
#[derive(Debug)]
pub enum MemoryOnly {}

/// The state of a [`TieredBuilder`] that has a store, and still needs a namespace.
#[derive(Debug)]
pub enum Unnamed {}

/// The state of a [`TieredBuilder`] that has a namespace.
#[derive(Debug)]
pub enum Named {}

/// The states of a [`TieredBuilder`], and what a store makes of each.
pub trait State {
    type WithStore: State;
}

impl State for MemoryOnly {
    type WithStore = Unnamed;
}

impl State for Unnamed {
    type WithStore = Self;
}

impl State for Named {
    type WithStore = Self;
}

/// The states in which a [`TieredBuilder`] can build.
#[diagnostic::on_unimplemented(
    message = "a `Tiered` over a store needs a namespace",
    label = "add `.namespace(\"..\")` before this",
    note = "it keeps this cache's keys apart from other caches' in the store; `.namespace(\"\")` reads what a cache without one has stored"
)]
pub trait HasNamespace {}

impl HasNamespace for MemoryOnly {}

impl HasNamespace for Named {}

/// Builds a [`Tiered`]. Start from [`Tiered::builder`].
#[must_use]
pub struct TieredBuilder<K, V, N = Named> {
    options: Options<K, V>,
    state: PhantomData<N>,
}

struct Options<K, V> {
    memory: Cache<K, V>,
    stores: Vec<Arc<dyn Store>>,
    namespace: String,
    version: u32,
    ttl: Option<Ttl>,
    ttl_jitter: Option<f64>,
    codec: Codec,
    lease_wait: Duration,
    blocking_threads: usize,
    log_length: usize,
    has_thread: bool,
    max_staleness: Ttl,
    serves_when_cut_off: bool,
    counts: Option<bool>,
    source: Option<u64>,
}

impl<K, V> Tiered<K, V> {
    /// Starts with `memory` as the top tier. Its limit and policy are its own, and its options on lifetimes hold in every
    /// tier, counted from each entry's load. So does its TTL, unless [this builder](TieredBuilder::ttl), a store or the
    /// write names one: then it ends only the copy in memory.
    ///
    /// A memory cache is the top tier of one `Tiered` at a time. A second gets an empty cache with the same settings.
    /// Over a store, entries that it has already are not served, unless they were [restored](crate::Persist).
    pub fn builder(memory: Cache<K, V>) -> TieredBuilder<K, V, MemoryOnly> {
        let options = Options {
            memory,
            stores: Vec::new(),
            namespace: String::new(),
            version: 0,
            ttl: None,
            ttl_jitter: None,
            codec: Codec::default(),
            lease_wait: Duration::from_secs(60),
            blocking_threads: 16,
            log_length: 100_000,
            has_thread: false,
            max_staleness: Duration::from_secs(2).into(),
            serves_when_cut_off: false,
            counts: None,
            source: None,
        };
        TieredBuilder { options, state: PhantomData }
    }
}

impl<K, V, N: State> TieredBuilder<K, V, N> {
    /// Adds a tier under those so far. If its own settings limit how long entries live, no tier above keeps
    /// a copy for longer.
    pub fn store(self, store: impl Store) -> TieredBuilder<K, V, N::WithStore> {
        self.shared_store(Arc::new(store))
    }

    /// As [`store`](Self::store), for the result of opening one. If that failed, the error is logged, and the tier
    /// counts as down: reads and loads go on without it, and changes return an error after they have taken effect in the
    /// others. If no store has opened, the memory stands alone and keeps its values.
    pub fn store_if_open(self, store: impl IntoStore) -> TieredBuilder<K, V, N::WithStore> {
        match store.into_store() {
            Some(store) => self.store(store),
            None => self.store(Unopened),
        }
    }

    pub(crate) fn shared_store(
        mut self,
        store: Arc<dyn Store>,
    ) -> TieredBuilder<K, V, N::WithStore> {
        self.options.stores.push(store);
        self.into_state()
    }

    fn into_state<M>(self) -> TieredBuilder<K, V, M> {
        TieredBuilder { options: self.options, state: PhantomData }
    }

    /// Keeps this cache's entries apart from those of other caches in the same stores. A cache that has a store
    /// must have one. Caches with the same namespace share their entries, so it names the data, as `"users"` does.
    ///
    /// ```
    /// # use cache_tier::{Cache, Store, Tiered};
    /// fn users(store: impl Store) -> Tiered<u64, String> {
    ///     Tiered::builder(Cache::new(100)).store(store).namespace("users").build()
    /// }
    /// ```
    ///
    /// ```compile_fail,E0277
    /// # use cache_tier::{Cache, Store, Tiered};
    /// fn unnamed(store: impl Store) -> Tiered<u64, String> {
    ///     Tiered::builder(Cache::new(100)).store(store).build()
    /// }
    /// ```
    pub fn namespace(mut self, namespace: impl Into<String>) -> TieredBuilder<K, V> {
        self.options.namespace = namespace.into();
        self.into_state()
    }

    /// For `#[memoize]`: a digest of the code that computes the values. An entry with another is a miss.
    #[doc(hidden)]
    pub fn source(mut self, digest: u64) -> Self {
        self.options.source = Some(digest);
        self
    }

    /// Entries written under another version are misses. They leave by each store's own limits, or by
    /// [`remove_old_versions`](Tiered::remove_old_versions). Raise it when your values change meaning. The
    /// default is 0.
    pub fn version(mut self, version: u32) -> Self {
        self.options.version = version;
        self
    }

    /// The lifetime in every tier of entries written without one of their own, also of those that were stored with a
    /// longer one. By default it is the memory's.
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.options.ttl = Some(ttl.into());
        self
    }

    /// Shortens each entry's lifetime in every tier by a random share of up to this, as
    /// [`Builder::ttl_jitter`](cache_core::Builder::ttl_jitter) does. By default it is the memory's.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.options.ttl_jitter = Some(share);
        self
    }

    /// Whether [statistics](Tiered::stats) are counted, for every tier. By default they are for the stores, and
    /// the memory keeps its own setting.
    pub fn stats(mut self, enabled: bool) -> Self {
        self.options.counts = Some(enabled);
        self
    }

    /// How values are written. Any enabled codec can be read.
    pub fn codec(mut self, codec: Codec) -> Self {
        self.options.codec = codec;
        self
    }

    /// How long a loading call waits for whoever holds the key's [lease](Store::lease), before it
    /// runs its own loader. The default is a minute.
    pub fn lease_wait(mut self, wait: Duration) -> Self {
        self.options.lease_wait = wait;
        self
    }

    /// How many of tokio's blocking threads the async calls may use at once, for stores that have no async
    /// calls of their own. The default is 16, and the least is 1.
    pub fn blocking_threads(mut self, threads: usize) -> Self {
        self.options.blocking_threads = threads;
        self
    }

    /// About how many records each [log](crate::store_kit#logs) keeps at most, within the room that its store gives it. The
    /// default is 100,000, and the least is 2. A tagged entry becomes a miss after that many invalidations of any tags,
    /// and a cache that has missed that many changes drops its copies.
    pub fn log_length(mut self, records: usize) -> Self {
        self.options.log_length = records.max(2);
        self
    }

    /// Follows the change log on a thread. Other caches' changes then drop this one's copies within milliseconds as a
    /// rule, and no call waits to read the log.
    pub fn invalidate_others(mut self) -> Self {
        self.options.has_thread = true;
        self
    }

    /// The longest that this cache serves a copy after another cache of this namespace and version, in any process, has
    /// changed the entry. The default is 2 seconds, and the least is 10 ms. With [`Ttl::Never`], a copy lasts until its
    /// TTL ends.
    ///
    /// The copies are those in memory and in the stores above the lowest. That store keeps a log of the changes, and
    /// when half of this time has passed, the next call reads it. A cache that was idle, cut off or restarted reads
    /// what it missed and keeps its other copies, unless the log has [moved past it](Self::log_length).
    ///
    /// While the log cannot be read, or if the store has no logs, each copy lasts for this long after its load began or
    /// it was read from that store. It can then still be served under `stale_on_error`.
    pub fn max_staleness(mut self, bound: impl Into<Ttl>) -> Self {
        self.options.max_staleness = bound.into().max(Duration::from_millis(10).into());
        self
    }

    /// Chooses availability: a cache that cannot hear of other caches' changes goes on serving its copies, however old.
    pub fn serve_when_cut_off(mut self, serves: bool) -> Self {
        self.options.serves_when_cut_off = serves;
        self
    }

    /// Builds the cache. It calls no store and starts no thread, unless it is to
    /// [invalidate others](Self::invalidate_others): then it waits up to 100 ms to catch up with them.
    ///
    /// It logs a warning if only an upper store has a TTL.
    pub fn build(self) -> Tiered<K, V>
    where
        K: TierKey,
        V: TierValue,
        N: HasNamespace,
    {
        let has_thread = self.options.has_thread;
        let cache = self.options.assemble();
        if has_thread && cache.shared.change_log.is_some() {
            cache.shared.follow_on_thread();
        } else if has_thread {
            tracing::warn!("invalidate_others does nothing, since the lowest store has no logs");
        }
        cache
    }
}

impl<K: TierKey, V: TierValue> Options<K, V> {
    fn assemble(self) -> Tiered<K, V> {
        self.warn_of_partial_ttl();
        let stands_alone = self.stores.iter().all(|store| store.name() == Unopened::NAME);
        let has_log = !stands_alone && self.stores.last().is_some_and(|store| store.has_logs());
        let is_unbounded = stands_alone || !has_log && self.serves_when_cut_off;
        let max_staleness = if is_unbounded { Ttl::Never } else { self.max_staleness };
        let is_followed = max_staleness != Ttl::Never || self.has_thread;
        let change_log = has_log
            .then(|| ChangeLog::new(is_followed, self.serves_when_cut_off, self.stores.len() > 1));

        let top =
            TopTier::new(self.memory, key::digest, Staleness { bound: max_staleness, has_log });
        let settings = Arc::new(Settings {
            names: Names::new(&self.namespace, self.version),
            log_length: self.log_length,
            pool: Arc::new(BlockingPool::new(self.blocking_threads)),
            clock: top.clock(),
        });
        let tiers: Vec<_> = self
            .stores
            .into_iter()
            .map(|store| Arc::new(Tier::new(store, settings.clone())))
            .collect();
        if let Some(counts) = self.counts {
            for control in tiers
                .iter()
                .map(|tier| tier.counters.control())
                .chain([top.cache().stats_control()])
            {
                if counts { control.enable() } else { control.disable() }
            }
        }
        let rules = top.rules();
        let memory = top.cache().clone();
        let shared = Arc::new_cyclic(|itself| Shared {
            top,
            tiers,
            settings,
            lifetimes: Lifetimes {
                ttl: self.ttl,
                ttl_jitter: self.ttl_jitter.unwrap_or(rules.ttl_jitter),
                memory: rules,
            },
            codec: self.codec,
            source: self.source,
            lease_wait: self.lease_wait,
            max_staleness,
            change_log,
            finishing_process: 0.into(),
            itself: itself.clone(),
        });
        Tiered { memory, shared }
    }

    fn warn_of_partial_ttl(&self) {
        let Some((lowest, uppers)) = self.stores.split_last() else { return };
        let is_ended =
            self.ttl.is_some() || lowest.longest_ttl().min(self.memory.ttl()) != Ttl::Never;
        if !is_ended && uppers.iter().any(|store| store.longest_ttl() != Ttl::Never) {
            tracing::warn!(
                namespace = self.namespace,
                tier = lowest.name(),
                "only an upper store has a TTL, so its expired entries are read again from this one; \
                 set TieredBuilder::ttl to end them in every tier"
            );
        }
    }
}

impl<K, V, N> fmt::Debug for TieredBuilder<K, V, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredBuilder")
            .field("namespace", &self.options.namespace)
            .finish_non_exhaustive()
    }
}
