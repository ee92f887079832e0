//! A memory cache over any list of stores.
//!
//! The modules here know the types of keys and values. [`stores`] orders the calls to all stores, [`tier`]
//! makes those to one, and [`bus`] keeps a cache's copies in step with other caches.

#[cfg(feature = "tokio")]
mod asynchronous;
mod backing;
mod builder;
mod bus;
mod error;
mod inspector;
mod io;
mod key;
mod load;
mod names;
mod read;
#[cfg(all(test, feature = "tokio"))]
mod simulation;
mod stores;
mod tier;
mod write;

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use cache_core::{Cache, Stats, Ttl};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use builder::{HasNamespace, MemoryOnly, Named, TieredBuilder, Unnamed};
pub use error::TierError;
pub use inspector::Inspector;
pub(crate) use key::text_after;
pub use tier::untagged;

use crate::{Codec, CodecError};
use names::StoreKey;
use stores::Stores;

/// A memory cache over any list of [stores](crate::Store). Clones share it.
///
/// A read takes the first tier that has the key, and copies the value to the tiers above with the
/// time it has left. Writes and removals reach every tier, the lowest first. Keys are stored by
/// their `Serialize`, which must show all that `Eq` compares and no more.
/// A key that is too long for a store is kept there under its SHA-256, and is not listed from there.
///
/// # What a reader can see
///
/// A *change* is a write, reload, removal, `clear`, removal by prefix or glob, or tag invalidation.
///
/// - **Through one cache and its clones**, a read gives the last write that had returned when it
///   began, a write made since, or nothing. A slow read or load never replaces a newer value.
/// - **In a shared store**, once a change has returned `Ok` in any process, no load that began before it
///   can store its result. That takes [load tokens](crate::store_kit#load-tokens), which the disk, SQLite
///   and Redis stores have.
/// - **Through another cache or process**, a change shows once the tiers above the shared store have
///   no older copy. [`invalidate_others`](TieredBuilder::invalidate_others) bounds that time, and so does
///   a TTL on those tiers. None of this needs clocks that agree.
/// - **While a tier fails**, reading it is a miss, which is logged and counted. A write or removal
///   returns an error that names it, and still takes effect in the others.
/// - **After it recovers**, it may hold values that were replaced meanwhile. This cache ignores
///   them there, for up to 100,000 keys, and each read of that tier removes a few. Until then other
///   caches can read them, and keep their copies; so can this one after a failed `clear`, removal
///   by pattern or tag invalidation. Retry on an error, or set a TTL.
pub struct Tiered<K, V> {
    /// Also in `stack`; here it costs a hit nothing.
    memory: Cache<K, V>,
    stack: Arc<Stack<K, V>>,
}

struct Stack<K, V> {
    memory: Cache<K, V>,
    stores: Stores,
    ttl: Ttl,
    ttl_jitter: f64,
    codec: Codec,
    lease_wait: Duration,
    bus: Option<bus::Bus<K>>,
    /// One could not be opened.
    lacks_a_store: bool,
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
        let tiers = self.stack.stores.tiers.iter();
        let stores = tiers.map(|tier| (tier.store.name().into(), tier.counters.snapshot(0)));
        std::iter::once(("memory".into(), self.memory.stats()))
            .chain(stores)
            .map(|(name, stats)| TierStats { name, stats })
            .collect()
    }
}

impl<K: TierKey, V: TierValue> Stack<K, V> {
    fn names(&self) -> &names::Names {
        &self.stores.settings.names
    }

    fn store_key<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<StoreKey, CodecError> {
        Ok(key::text_after(&self.names().prefix, key)?.into())
    }

    /// The lifetime of a new entry, which may have one of its `own`.
    fn ttl_for(&self, key: &K, value: &V, own: Option<Ttl>) -> Ttl {
        let by_entry = || self.memory.ttl_for(key, value).map_or(self.ttl, |it| it.min(self.ttl));
        own.unwrap_or_else(by_entry).jittered(self.ttl_jitter)
    }

    /// How long the memory keeps an entry that is to live for `ttl`.
    fn in_memory(&self, ttl: Ttl) -> Ttl {
        self.stores.capped(ttl.min(self.memory.ttl()), 0)
    }
}

impl<K, V> Clone for Tiered<K, V> {
    fn clone(&self) -> Self {
        Self { memory: self.memory.clone(), stack: self.stack.clone() }
    }
}

impl<K, V> fmt::Debug for Tiered<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stores: Vec<_> = self.stack.stores.tiers.iter().map(|tier| tier.store.name()).collect();
        f.debug_struct("Tiered")
            .field("memory", &self.memory)
            .field("stores", &stores)
            .finish_non_exhaustive()
    }
}
