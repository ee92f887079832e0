//! Choosing how a cache behaves.

mod listeners;
mod twin;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::handle::{Cache, Fallback, Inner, StartHousekeeping};
use crate::api::listeners::Listeners;
use crate::api::settings::{CostSource, PerEntry, Settings};
use crate::background::Housekeeper;
use crate::clock::Clock;
use crate::concurrent::{Plan, Shards};
use crate::expiry::{Ages, NEVER, Timeline, nanos};
use crate::hasher::DefaultHashBuilder;
use crate::policy::Policy;
use crate::stats::StatsControl;
use crate::ttl::Ttl;

impl<K, V> Cache<K, V> {
    /// A cache of at most `max_entries` entries under [`Policy::Adaptive`].
    pub fn new(max_entries: usize) -> Self {
        Self::builder().max_entries(max_entries).build()
    }

    /// Starts a cache with other limits, lifetimes, policy or listeners. It holds only 256 entries
    /// unless you choose a limit.
    pub fn builder() -> Builder<K, V> {
        Builder::default()
    }
}

/// A cache of 256 entries.
impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self::builder().build()
    }
}

/// Builds a [`Cache`], which **holds only 256 entries unless you choose a limit** with
/// [`max_entries`](Self::max_entries), [`max_weight`](Self::max_weight) or
/// [`unbounded`](Self::unbounded). A cache that is left with that default logs one warning through
/// `tracing` at its first eviction.
///
/// Start from [`Cache::builder`]. By default the policy is [`Policy::Adaptive`], entries never
/// expire, and statistics are off. An option that is not set costs neither time nor memory. Setting
/// one twice, a listener too, keeps the second.
///
/// A closure's argument types are known only if you start with `Cache::<K, V>::builder()`.
///
/// # Listeners
///
/// A listener runs in the thread or task whose call caused the event, after the change is
/// complete and the cache is unlocked, so it may use the cache. Events of one call arrive in
/// order; those of different threads may interleave. If a listener panics, the call's other
/// events are still delivered, and then the panic continues in the caller.
///
/// A listener that holds a clone of its own cache keeps it alive; use [`Cache::downgrade`].
#[must_use]
pub struct Builder<K, V, S = DefaultHashBuilder> {
    settings: Settings,
    shards: Option<usize>,
    per_entry: PerEntry<K, V>,
    listeners: Listeners<K, V>,
    fallback: Option<Fallback<K, V>>,
    load_wait: Option<Duration>,
    housekeeping: Option<(Duration, StartHousekeeping<K, V, S>)>,
    hasher: S,
}

impl<K, V> Default for Builder<K, V> {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            shards: None,
            per_entry: PerEntry::default(),
            listeners: Listeners::default(),
            fallback: None,
            load_wait: None,
            housekeeping: None,
            hasher: DefaultHashBuilder::default(),
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Holds at most this many entries. Memory is taken as entries arrive, not in advance.
    ///
    /// 0 stores nothing, and `usize::MAX` lifts the limit. No cache holds more than 2³⁰ entries.
    #[doc(alias("maxsize", "capacity"))]
    pub fn max_entries(mut self, limit: usize) -> Self {
        self.settings.max_entries = Some(limit);
        self
    }

    /// Holds entries whose weights add up to at most `limit`, and any number of them unless
    /// [`max_entries`](Self::max_entries) is set too.
    ///
    /// An entry is weighed once, when written. A weight of 0 counts as 1, so that the limit
    /// always bounds the cache. An entry heavier than `limit` is
    /// [rejected](crate::RemovalCause::Rejected), and evicts nothing.
    ///
    /// ```
    /// use cache_core::Cache;
    ///
    /// let pages = Cache::<String, Vec<u8>>::builder()
    ///     .max_weight(1 << 20, |url, body| (url.len() + body.len()) as u64)
    ///     .build();
    /// pages.insert("/".into(), vec![0; 99]);
    /// assert_eq!(pages.weight(), 100);
    /// ```
    pub fn max_weight(
        mut self,
        limit: u64,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.settings.max_weight = Some(limit);
        self.per_entry.weigher = Some(Arc::new(weigher));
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

    /// Chooses which entry leaves when the cache is full.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.settings.policy = Some(policy);
        self
    }

    /// Says what a miss on each entry costs, in any unit, so that costly entries stay longer. It is
    /// asked once, when the entry is written. Without it every miss costs the same.
    ///
    /// Only [`Policy::Worth`] uses costs, so this chooses that policy. If you choose another, the
    /// cost is ignored, and [`build`](Self::build) logs a warning through `tracing`.
    ///
    /// ```
    /// use cache_core::{Cache, Policy};
    ///
    /// #[derive(Clone)]
    /// struct Page { bytes: u64, render_micros: u64 }
    ///
    /// let pages: Cache<u64, Page> = Cache::builder()
    ///     .policy(Policy::Worth)
    ///     .max_weight(10_000, |_, page: &Page| page.bytes)
    ///     .cost(|_, page| page.render_micros)
    ///     .build();
    /// pages.insert(0, Page { bytes: 100, render_micros: 900_000 });
    /// pages.insert_many((1..500).map(|id| (id, Page { bytes: 100, render_micros: 50 })));
    /// assert!(pages.contains_key(&0));
    /// ```
    pub fn cost(mut self, cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.per_entry.cost = CostSource::Function(Arc::new(cost));
        self
    }

    /// Takes each entry's [cost](Self::cost) from the time that its loader ran, by the cache's
    /// clock, so that slow results stay longest. It replaces a cost function.
    ///
    /// The keys of a batch share their loader's time equally. A value that is inserted without a
    /// loader keeps the cost of the one it replaces, or else gets a typical cost of recent loads.
    pub fn cost_by_load_time(mut self) -> Self {
        self.per_entry.cost = CostSource::LoadTime;
        self
    }

    /// Splits the cache, so that writes to different parts do not wait for each other. The count
    /// is rounded down to a power of two from 1 to 64.
    ///
    /// The limit stays exact and shared, but each shard has its own eviction order. Without this
    /// call only [`Policy::Adaptive`] and [`Policy::Worth`] are split, according to the number of
    /// entries and of cores.
    pub fn shards(mut self, count: usize) -> Self {
        self.shards = Some(count);
        self
    }

    /// The lifetime of entries written without one of their own.
    ///
    /// No value is served after it. On Linux, a lifetime of more than 4 seconds is counted from the
    /// system's last scheduler tick, which is cheaper to read, so it can end a few milliseconds early.
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.settings.ttl = ttl.into();
        self
    }

    /// Shortens each entry's TTL by a random share of up to this, so that entries that were written
    /// together do not all expire, and get loaded, together. With 0.1 an hour becomes 54 to 60 minutes.
    ///
    /// It applies to every TTL, also one given with a write, and never lengthens one. A share above 1
    /// counts as 1, and one that is negative or not a number as 0.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.per_entry.ttl_jitter = share;
        self
    }

    /// Computes the lifetime of each entry written without one. `None` leaves it the default.
    ///
    /// ```
    /// use std::time::Duration;
    /// use cache_core::{Cache, Ttl};
    ///
    /// // Remember absences only briefly.
    /// let users = Cache::<u64, Option<String>>::builder()
    ///     .ttl_with(|_, user| user.is_none().then_some(Duration::from_secs(5).into()))
    ///     .build();
    /// users.insert(1, Some("root".into()));
    /// assert_eq!(users.ttl_of(&1), Some(Ttl::Never));
    /// ```
    #[doc(alias = "expire_after")]
    pub fn ttl_with(mut self, ttl: impl Fn(&K, &V) -> Option<Ttl> + Send + Sync + 'static) -> Self {
        self.per_entry.ttl = Some(Arc::new(ttl));
        self
    }

    /// Expires an entry that nobody has written or hit for this long, even if its TTL has not
    /// run out.
    ///
    /// So that most hits write nothing, an entry may idle out early by up to 0.2% of this time, or
    /// 10 ms if that is more. Under a clock other than the system's it is exact.
    #[doc(alias = "tti")]
    pub fn time_to_idle(mut self, idle: impl Into<Ttl>) -> Self {
        self.settings.rules.idle = nanos(idle);
        self
    }

    /// Reloads entries this long after their write, before they expire.
    ///
    /// The first loading call to meet such an entry runs its loader and gets the new value, or
    /// the old one if the loader fails. Meanwhile everyone else gets the old one without waiting,
    /// until its TTL runs out. After a failure, the next loading call tries again. Under a
    /// [`LoadingCache`](crate::LoadingCache) the load runs in the background, and nobody waits for it.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.settings.rules.refresh = nanos(age);
        self
    }

    /// While one loading call reloads an entry that expired less than `max_stale` ago, gives the
    /// other loading calls the expired value instead of making them wait.
    ///
    /// Such an entry is dead to every other call, but it keeps its room and its place in the
    /// eviction order, and is reported as expired only when it leaves.
    #[doc(alias = "stale_while_revalidate")]
    pub fn stale_while_refresh(mut self, max_stale: Duration) -> Self {
        self.settings.rules.stale_while_refresh = nanos(max_stale);
        self
    }

    /// When a loader returns an error, answers with the entry that expired less than `max_stale`
    /// ago, if there is one. It is kept as for [`stale_while_refresh`](Self::stale_while_refresh).
    ///
    /// ```
    /// use std::time::Duration;
    /// use cache_core::{Cache, ManualClock};
    ///
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let rates = Cache::builder().ttl(minute).stale_on_error(minute).clock(clock.clone()).build();
    /// rates.insert("EUR", 108);
    /// clock.advance(minute);
    /// assert_eq!(rates.try_get_or_insert_with("EUR", || Err("offline")), Ok(108));
    /// clock.advance(minute);
    /// assert_eq!(rates.try_get_or_insert_with("EUR", || Err("offline")), Err("offline"));
    /// ```
    #[doc(alias = "stale_if_error")]
    pub fn stale_on_error(mut self, max_stale: Duration) -> Self {
        self.settings.rules.stale_on_error = nanos(max_stale);
        self
    }

    /// How long callers wait for another caller's [load](Cache#loading) before one of them runs its own
    /// loader beside it. The first of the two to end gives everyone its value, and each further load of
    /// the key gets twice as long. The default is 30 seconds, or under a `Tiered` its `lease_wait` if that
    /// is longer. Raise it for loaders that are slower.
    ///
    /// A waiting task has no timer, so by default it goes on only when a new caller takes over. With this
    /// option set, one thread for all caches wakes it on time.
    pub fn load_wait(mut self, wait: Duration) -> Self {
        self.load_wait = Some(wait);
        self
    }

    /// [Removes expired entries](Cache::remove_expired) at this interval, so that their memory is freed
    /// and the [listener](Self::on_remove) hears of them even while nobody calls the cache.
    ///
    /// One thread does that for all caches, in real time, and ends when the last of them is dropped. It
    /// runs the listener, so a slow one holds up the others. Call this after any [`hasher`](Self::hasher).
    pub fn housekeeping(mut self, interval: Duration) -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        self.housekeeping = Some((interval, |interval, cache| {
            Housekeeper::every(interval, move || _ = cache.upgrade().map(|it| it.remove_expired()))
        }));
        self
    }

    /// Notes when each entry was written, for [`get_aged`](Cache::get_aged), even if it has no TTL. That takes 8 bytes
    /// for such an entry, and a look at the clock.
    pub fn track_ages(mut self) -> Self {
        self.settings.rules.ages = Ages::All;
        self
    }

    /// Replaces the system clock.
    #[doc(alias = "timer")]
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.timeline = Some(Timeline::new(clock));
        self
    }

    /// Whether to count from the start. See [`Cache::stats`].
    #[doc(alias = "enable_stats")]
    pub fn stats(mut self, enabled: bool) -> Self {
        self.settings.stats = enabled;
        self
    }

    /// What [`Cache::get_or_load`] calls on a miss. Its result is stored.
    #[doc(alias = "default")]
    pub fn loader(mut self, loader: impl Fn(&K) -> V + Send + Sync + 'static) -> Self {
        self.fallback = Some(Fallback::Loader(Arc::new(loader)));
        self
    }

    /// What [`Cache::get_or_load`] returns on a miss, in place of a loader. It is not stored.
    pub fn default_value(mut self, value: V) -> Self {
        self.fallback = Some(Fallback::Value(value));
        self
    }

    /// Replaces [`DefaultHashBuilder`].
    pub fn hasher<T>(self, hasher: T) -> Builder<K, V, T> {
        if self.housekeeping.is_some() {
            // Only that call can ask that the hasher may be sent to its thread.
            tracing::error!(target: "cache_core", "`hasher` has undone `housekeeping`; call it first");
        }
        let Self { settings, shards, per_entry, listeners, fallback, load_wait, .. } = self;
        Builder {
            settings,
            shards,
            per_entry,
            listeners,
            fallback,
            load_wait,
            housekeeping: None,
            hasher,
        }
    }

    /// Builds the cache. It starts no thread, other than for [`housekeeping`](Self::housekeeping).
    pub fn build(self) -> Cache<K, V, S> {
        let Self {
            settings,
            shards,
            per_entry,
            listeners,
            fallback,
            load_wait,
            housekeeping,
            hasher,
        } = self;
        let (policy, mut rules) = (settings.policy(&per_entry), settings.rules);
        let knows_all = rules.ages == Ages::All || rules.refresh != NEVER;
        rules.ages = if knows_all { Ages::All } else { Ages::WithTtl };
        rules.usual_ttl = nanos(settings.ttl);
        let plan = Plan { policy, limit: settings.limit(), shards, rules };
        let shards = Shards::new(plan, &settings.timeline(), hasher);
        if listeners.get.is_some() {
            shards.add_read_hook();
        }
        let inner = Inner {
            shards,
            stats: StatsControl::new(settings.stats),
            confirmation: super::confirmation::Confirmation::default(),
            tags: crate::tags::TagTable::default(),
            key_versions: std::sync::OnceLock::new(),
            listeners,
            per_entry,
            default_limit: settings.default_limit_warning(),
            default_ttl: nanos(settings.ttl).into(),
            fallback: fallback.into(),
            load_wait,
            housekeeping,
            housekeeper: OnceLock::new(),
        };
        let cache = Cache { inner: Arc::new(inner) };
        if let Some((interval, start)) = housekeeping {
            cache.inner.housekeeper.get_or_init(|| start(interval, cache.downgrade()));
        }
        cache
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.debug("Builder", f)
    }
}
