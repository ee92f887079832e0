//! Stacking the tiers.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use cache_core::{Cache, Ttl};
use serde::de::DeserializeOwned;

use super::bus::{Bus, DecodeKey};
use super::names::Names;
use super::stores::Stores;
use super::tier::{Settings, Tier};
use super::{Stack, TierKey, TierValue, Tiered};
use crate::store_kit::{BlockingPool, IntoStore};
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
    ttl: Ttl,
    ttl_jitter: f64,
    codec: Codec,
    lease_wait: Duration,
    blocking_threads: usize,
    log_length: usize,
    decode_key: Option<DecodeKey<K>>,
    max_staleness: Duration,
    serves_when_cut_off: bool,
    counts: Option<bool>,
    lacks_a_store: bool,
    source: Option<u64>,
}

impl<K, V> Tiered<K, V> {
    /// Starts with `memory` as the top tier. Its limit and policy are its own. Its TTL ends only the copies
    /// in memory, while its `ttl_with` sets an entry's lifetime in every tier.
    pub fn builder(memory: Cache<K, V>) -> TieredBuilder<K, V, MemoryOnly> {
        let options = Options {
            memory,
            stores: Vec::new(),
            namespace: String::new(),
            version: 0,
            ttl: Ttl::Never,
            ttl_jitter: 0.0,
            codec: Codec::default(),
            lease_wait: Duration::from_secs(60),
            blocking_threads: 16,
            log_length: 100_000,
            decode_key: None,
            max_staleness: Duration::from_secs(2),
            serves_when_cut_off: false,
            counts: None,
            lacks_a_store: false,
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

    /// As [`store`](Self::store), for the result of opening one. If that failed, the error is logged, and reads and
    /// loads go on without the store. Writes and removals then return an error after they have taken effect in the
    /// other tiers, since that store may still have the old value.
    pub fn store_if_open(mut self, store: impl IntoStore) -> TieredBuilder<K, V, N::WithStore> {
        let Some(store) = store.into_store() else {
            self.options.lacks_a_store = true;
            return self.into_state();
        };
        self.store(store)
    }

    pub(super) fn shared_store(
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

    /// The lifetime in every tier of entries written without one of their own. By default they have none.
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.options.ttl = ttl.into();
        self
    }

    /// Shortens each entry's lifetime in every tier by a random share of up to this, as
    /// [`Builder::ttl_jitter`](cache_core::Builder::ttl_jitter) does in memory alone.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.options.ttl_jitter = share;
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

    /// About how many records each [log](crate::store_kit#logs) keeps. The default is 100,000, and the least
    /// is 2. A tagged entry becomes a miss after that many invalidations of any tags, and a cache that has
    /// missed that many changes drops its copies.
    pub fn log_length(mut self, records: usize) -> Self {
        self.options.log_length = records.max(2);
        self
    }

    /// Tells the other caches of this namespace and version, in any process, of each change, and drops its
    /// own copies when they do. Every one of them must set this.
    ///
    /// The lowest store that carries messages, such as Redis, or else the lowest that has logs, keeps a log
    /// of the changes, and a thread follows it. The copies are those in memory and in the stores above that
    /// one. They are dropped within milliseconds as a rule, and never served later than
    /// [`max_staleness`](Self::max_staleness) after a change has returned.
    ///
    /// A cache that was paused, cut off or restarted reads what it missed and keeps its other copies. It
    /// drops them all only if the log has [moved past it](Self::log_length).
    pub fn invalidate_others(mut self) -> Self
    where
        K: DeserializeOwned,
    {
        self.options.decode_key = Some(Codec::decode);
        self
    }

    /// With [`invalidate_others`](Self::invalidate_others), a cache that has not read the log to its end for
    /// this long serves no copy until it has. The default is 2 seconds, and the least is 10 ms.
    pub fn max_staleness(mut self, bound: impl Into<Ttl>) -> Self {
        let bound = if let Ttl::After(bound) = bound.into() { bound } else { Duration::MAX };
        self.options.max_staleness = bound.max(Duration::from_millis(10));
        self
    }

    /// Chooses availability: a cache that cannot hear of other caches' changes goes on serving its copies,
    /// however old. By default each read is then a miss, so an outage of Redis sends every load to the origin.
    pub fn serve_when_cut_off(mut self, serves: bool) -> Self {
        self.options.serves_when_cut_off = serves;
        self
    }

    /// Builds the cache. It calls no store, unless it is to [invalidate others](Self::invalidate_others):
    /// then it waits up to 100 ms to catch up with them, and goes on doing so in the background.
    ///
    /// It logs a warning if an upper tier has a TTL and the entries in the lowest have none.
    pub fn build(self) -> Tiered<K, V>
    where
        K: TierKey,
        V: TierValue,
        N: HasNamespace,
    {
        let cache = self.assemble();
        if cache.stack.join_bus() {
            cache.stack.follow();
        }
        cache
    }

    pub(super) fn assemble(self) -> Tiered<K, V> {
        self.options.assemble()
    }
}

impl<K, V> Options<K, V> {
    fn assemble(self) -> Tiered<K, V> {
        self.warn_of_partial_ttl();
        let Self { memory, ttl, ttl_jitter, codec, lease_wait, log_length, .. } = self;
        let (names, pool) =
            (Names::new(&self.namespace, self.version), BlockingPool::new(self.blocking_threads));
        let settings = Arc::new(Settings { names, log_length, pool });
        let tiers: Vec<_> = self
            .stores
            .into_iter()
            .map(|store| Arc::new(Tier::new(store, settings.clone())))
            .collect();
        if let Some(counts) = self.counts {
            for control in
                tiers.iter().map(|tier| tier.counters.control()).chain([memory.stats_control()])
            {
                if counts { control.enable() } else { control.disable() }
            }
        }
        let bus = self
            .decode_key
            .map(|decode| Bus::new(decode, self.max_staleness, self.serves_when_cut_off));
        let stores = Stores { tiers, settings };
        let stack = Stack {
            memory: memory.clone(),
            stores,
            ttl,
            ttl_jitter,
            codec,
            lease_wait,
            bus,
            lacks_a_store: self.lacks_a_store,
        };
        Tiered { memory, stack: Arc::new(stack) }
    }

    fn warn_of_partial_ttl(&self) {
        let Some((lowest, uppers)) = self.stores.split_last() else { return };
        let in_uppers =
            uppers.iter().map(|store| store.longest_ttl()).fold(self.memory.ttl(), Ttl::min);
        if in_uppers != Ttl::Never && self.ttl.min(lowest.longest_ttl()) == Ttl::Never {
            tracing::warn!(
                namespace = self.namespace,
                tier = lowest.name(),
                "only an upper tier has a TTL, so its expired entries are read again from this one; \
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
