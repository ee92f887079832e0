//! A memory cache over any list of stores.
//!
//! [`api`] has what a user calls. [`reading`], [`writing`] and [`loading`] order the calls to the stores, each of which
//! is a [`tier`]. [`change_log`] keeps a cache's copies in step with other caches.

mod answers;
mod api;
mod change_log;
pub(crate) mod key;
mod lifetimes;
mod loading;
mod logs;
mod names;
mod reading;
#[cfg(all(test, feature = "tokio"))]
mod simulation;
mod tag_log;
mod tier;
mod writing;

use std::fmt;
use std::hash::Hash;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Weak};
use std::time::Duration;

use cache_core::internal::TopTier;
use cache_core::{Cache, Stats, Ttl};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Codec, CodecError};
pub use api::{HasNamespace, Inspector, MemoryOnly, Named, TierError, TieredBuilder, Unnamed};
use change_log::{ChangeLog, ChangedKey};
use lifetimes::Lifetimes;
use names::StoreKey;
use tier::{Settings, Tier};

/// A memory cache over any list of [stores](crate::Store). Clones share it.
///
/// A read takes the first tier that has the key, and copies the value to the tiers above, with its age. Writes and
/// removals reach every tier, the lowest first.
///
/// A key's place in a store is its `Serialize`, so equal keys must serialize alike. Each value is stored with a digest
/// of its key's `Hash` and of its own shape. An entry of another key, or of a type that has changed, is a miss, and the
/// next load replaces it. A key that is too long for a store is kept there under its SHA-256, and is not listed from there.
///
/// # What a reader can see
///
/// A *change* is a write, reload, removal, `clear`, removal by prefix or glob, or tag invalidation.
///
/// - **Through one cache and its clones**, a read gives the last write that had returned when it
///   began, a write made since, or nothing. A slow read or load never replaces a newer value.
/// - **In a shared store**, once a change has returned `Ok` in any process, no load that began before it
///   can store its result. That takes [load permits](crate::store_kit#load-permits), which the disk, SQLite
///   and Redis stores have.
/// - **Through another cache or process**, a change shows within [`max_staleness`](TieredBuilder::max_staleness).
///   None of this needs clocks that agree.
/// - **While a tier fails**, reading it is a miss, which is logged and counted. A change returns an error that names
///   it, and still takes effect in the others. Repeat the change.
/// - **After it recovers**, this cache ignores the values there that its failed writes and removals were to replace, for
///   up to 100,000 keys. It removes them and tells the other caches, as it is called.
/// - **If the shared store loses changes**, as in a failover, each cache makes again the last 10,000 that it has made or
///   heard of, before it next serves anything from that store.
pub struct Tiered<K, V> {
    /// Also in `shared`; here it costs a hit nothing.
    memory: Cache<K, V>,
    shared: Arc<Shared<K, V>>,
}

/// What the clones of a cache share.
struct Shared<K, V> {
    top: TopTier<K, V>,
    /// The stores, from the top down.
    tiers: Vec<Arc<Tier>>,
    settings: Arc<Settings>,
    lifetimes: Lifetimes,
    codec: Codec,
    /// A digest of the code that computes the values, if other code's are misses.
    source: Option<u64>,
    lease_wait: Duration,
    max_staleness: Ttl,
    /// `None` if the lowest store has no logs.
    change_log: Option<ChangeLog>,
    /// The process in which a thread is completing failed changes, or 0.
    finishing_process: AtomicU32,
    /// For work that must outlive its caller.
    itself: Weak<Self>,
}

/// `Hash + Eq + Clone + Serialize + Send + Sync + 'static`
pub trait TierKey: Hash + Eq + Clone + Serialize + Send + Sync + 'static {}

impl<K: Hash + Eq + Clone + Serialize + Send + Sync + 'static> TierKey for K {}

/// `Clone + Serialize + DeserializeOwned + Send + Sync + 'static`
pub trait TierValue: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<V: Clone + Serialize + DeserializeOwned + Send + Sync + 'static> TierValue for V {}

/// The counts of one tier, from [`Tiered::stats`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TierStats {
    /// `"memory"`, or the store's [name](crate::Store::name).
    pub name: String,
    /// What this cache has seen of it.
    pub stats: Stats,
}

impl<K, V> Tiered<K, V> {
    /// The top tier, for its statistics and settings. Writing to it reaches no store, and reading
    /// it reads no change log, so it finds nothing after the cache has been idle for `max_staleness`.
    pub fn memory(&self) -> &Cache<K, V> {
        &self.memory
    }

    /// Each tier's name and counts, from `"memory"` down. The memory counts only if its own
    /// statistics are on. For a store, `damaged` counts values of another type, and `entries` is 0.
    pub fn stats(&self) -> Vec<TierStats>
    where
        K: Hash + Eq,
    {
        let tiers = self.shared.tiers.iter().filter(|tier| tier.is_open());
        let stores = tiers.map(|tier| (tier.store().name().into(), tier.counters.snapshot(0)));
        std::iter::once(("memory".into(), self.memory.stats()))
            .chain(stores)
            .map(|(name, stats)| TierStats { name, stats })
            .collect()
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    fn memory(&self) -> &Cache<K, V> {
        self.top.cache()
    }

    fn store_key<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<StoreKey, CodecError> {
        Ok(key::text_after(&self.settings.names.prefix, key)?.into())
    }

    fn changed_key(&self, store_key: &str) -> ChangedKey {
        ChangedKey::new(store_key.strip_prefix(&*self.settings.names.prefix).unwrap_or(store_key))
    }
}

impl<K, V> Clone for Tiered<K, V> {
    fn clone(&self) -> Self {
        Self { memory: self.memory.clone(), shared: self.shared.clone() }
    }
}

impl<K, V> fmt::Debug for Tiered<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stores: Vec<_> = self.shared.tiers.iter().map(|tier| tier.store().name()).collect();
        f.debug_struct("Tiered")
            .field("memory", &self.memory)
            .field("stores", &stores)
            .finish_non_exhaustive()
    }
}
