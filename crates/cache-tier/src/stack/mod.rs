//! A memory cache over any list of stores.

#[cfg(feature = "tokio")]
mod asynchronous;
mod backing;
mod builder;
mod bus;
mod gates;
mod key;
mod load;
mod read;
mod tier;
mod write;

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use cache_core::{Cache, Stats, Ttl};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use builder::TieredBuilder;

use crate::{Codec, CodecError, StoreError};
use gates::{Gates, Ticket};
use tier::Tier;

/// A memory cache over any list of [stores](crate::Store). Clones share it.
///
/// A read takes the first tier that has the key, and copies the value to the tiers above with the
/// time it has left. Writes and removals reach every tier, the lowest first. Keys are stored by
/// their `Serialize`, which must show all that `Eq` compares and no more: the equal paths `a/b`
/// and `a/b/` are two keys in a store, so normalize them first.
///
/// # What a reader can see
///
/// - **Through one cache and its clones**, a read gives the last write that had returned when it
///   began, a write made since, or nothing. A slow read or load never replaces a newer value.
/// - **Through another cache or process**, a write shows once the tiers above the shared store have
///   no older copy. Bound that with the memory's TTL, or with
///   [`invalidate_others`](TieredBuilder::invalidate_others). Between processes the last write to
///   reach a store wins, and a load counts as a write.
/// - **While a tier fails**, reading it is a miss, which is logged and counted. A write or removal
///   returns an error that names it, and still takes effect in the others.
/// - **After it recovers**, it may hold values that were replaced meanwhile. This cache ignores
///   them there, for up to 100,000 keys, and each read of that tier removes a few. Until then other
///   caches can read them, and keep their copies; so can this one after a failed `clear` or removal
///   by pattern. Retry on an error, or set a TTL.
pub struct Tiered<K, V> {
    /// Also in `inner`; here it costs a hit nothing.
    memory: Cache<K, V>,
    inner: Arc<Inner<K, V>>,
}

struct Inner<K, V> {
    memory: Cache<K, V>,
    tiers: Vec<Tier>,
    /// The namespace and the version.
    prefix: String,
    ttl: Ttl,
    ttl_jitter: f64,
    codec: Codec,
    lease_wait: Duration,
    gates: Arc<Gates>,
    bus: bus::Bus,
    pool: crate::store_kit::BlockingPool,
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

/// Why a write or removal on a [`Tiered`] failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TierError {
    /// A tier failed; if several did, the lowest. The call took effect in the others.
    #[error("the tier {tier:?} failed: {cause}")]
    #[non_exhaustive]
    Store {
        /// Its [name](crate::Store::name).
        tier: String,
        /// Its own error.
        cause: StoreError,
    },
    /// The key or the value cannot be encoded. Nothing was changed.
    #[error(transparent)]
    Codec(#[from] CodecError),
    /// Another write has held the key for 30 seconds. Nothing was changed.
    #[error("another write has held the key for 30 seconds")]
    Busy,
    /// The tokio runtime is shutting down.
    #[error("the tokio runtime is shutting down")]
    NoRuntime,
}

impl<K, V> Tiered<K, V> {
    /// The top tier, for its statistics and settings. Writing to it reaches no store.
    pub fn memory(&self) -> &Cache<K, V> {
        &self.memory
    }

    /// Each tier's name and counts, from `"memory"` down. The memory counts only if its own
    /// statistics are on. For a store, `damaged` counts values of another type, and `entries` is 0.
    pub fn stats(&self) -> Vec<TierStats>
    where
        K: Hash + Eq,
    {
        let stores = self
            .inner
            .tiers
            .iter()
            .map(|tier| (tier.store.name().into(), tier.counters.snapshot(0)));
        std::iter::once(("memory".into(), self.memory.stats()))
            .chain(stores)
            .map(|(name, stats)| TierStats { name, stats })
            .collect()
    }
}

impl<K, V> Inner<K, V> {
    fn ticket<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Ticket, CodecError> {
        Ok(self.gates.ticket(self.prefix.clone() + &key::text_of(key)?))
    }

    /// For a call that cannot return the error.
    fn or_report<T>(&self, result: Result<T, CodecError>) -> Option<T> {
        result
            .inspect_err(|error| {
                tracing::error!(%error, "an entry cannot be stored below memory");
                self.tiers.iter().for_each(|tier| tier.counters.count(cache_core::Counter::Errors));
            })
            .ok()
    }

    fn in_memory(&self, ttl: Ttl) -> Ttl {
        ttl.min(self.memory.ttl())
    }
}

impl<K, V> Clone for Tiered<K, V> {
    fn clone(&self) -> Self {
        Self { memory: self.memory.clone(), inner: self.inner.clone() }
    }
}

impl<K, V> fmt::Debug for Tiered<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stores: Vec<_> = self.inner.tiers.iter().map(|tier| tier.store.name()).collect();
        f.debug_struct("Tiered")
            .field("memory", &self.memory)
            .field("stores", &stores)
            .finish_non_exhaustive()
    }
}
