//! Stacking the tiers.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cache_core::{Cache, Ttl};
use serde::de::DeserializeOwned;

use super::tier::Tier;
use super::{Inner, TierKey, TierValue, Tiered};
use crate::store_kit::{BlockingPool, without_colons};
use crate::{Codec, CodecError, Store};

/// Builds a [`Tiered`]. Start from [`Tiered::builder`].
#[must_use]
pub struct TieredBuilder<K, V> {
    inner: Inner<K, V>,
    namespace: String,
    version: u32,
    decode_key: Option<DecodeKey<K>>,
}

pub(super) type DecodeKey<K> = fn(&[u8]) -> Result<K, CodecError>;

impl<K, V> Tiered<K, V> {
    /// Starts with `memory` as the top tier. Its limit and policy are its own, and its TTL caps
    /// the life of its copies; its `ttl_with` is not asked.
    pub fn builder(memory: Cache<K, V>) -> TieredBuilder<K, V> {
        let (tiers, prefix, ttl, codec, gates, bus) = Default::default();
        let inner = Inner {
            memory,
            tiers,
            prefix,
            ttl,
            ttl_jitter: 0.0,
            codec,
            lease_wait: Duration::from_secs(60),
            gates,
            bus,
            pool: BlockingPool::new(16),
        };
        TieredBuilder { inner, namespace: String::new(), version: 0, decode_key: None }
    }
}

impl<K, V> TieredBuilder<K, V> {
    /// Adds a tier under those so far.
    pub fn store(mut self, store: impl Store) -> Self {
        self.inner.tiers.push(Tier::new(store));
        self
    }

    /// Keeps this cache's entries apart from those of other caches in the same stores.
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = namespace.into();
        self
    }

    /// Entries written under another version are misses, and leave by each store's own limits.
    /// Change it when your values change meaning. The default is 0.
    pub fn version(mut self, version: u32) -> Self {
        self.version = version;
        self
    }

    /// The lifetime of entries written without one of their own. By default they have none.
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.inner.ttl = ttl.into();
        self
    }

    /// Shortens each entry's lifetime in every tier by a random share of up to this, as
    /// [`Builder::ttl_jitter`](cache_core::Builder::ttl_jitter) does in memory alone.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.inner.ttl_jitter = share;
        self
    }

    /// How values are written. Any enabled codec can be read.
    pub fn codec(mut self, codec: Codec) -> Self {
        self.inner.codec = codec;
        self
    }

    /// How long a loading call waits for whoever holds the key's [lease](Store::lease), before it
    /// runs its own loader. The default is a minute.
    pub fn lease_wait(mut self, wait: Duration) -> Self {
        self.inner.lease_wait = wait;
        self
    }

    /// How many of tokio's blocking threads the async calls may use at once, for stores that have no async
    /// calls of their own. The default is 16.
    pub fn blocking_threads(mut self, threads: usize) -> Self {
        self.inner.pool = BlockingPool::new(threads);
        self
    }

    /// Tells other caches of this namespace, on any machine, of each write and removal, and drops
    /// its own copies when they do. The lowest store that carries messages, such as Redis, does it
    /// with a thread; without such a store this does nothing.
    ///
    /// The copies are those in memory and in the stores above that one. All of them are dropped
    /// when the subscription starts and when it is lost, since messages may have been missed.
    pub fn invalidate_others(mut self) -> Self
    where
        K: DeserializeOwned,
    {
        self.decode_key = Some(Codec::decode);
        self
    }

    /// Builds the cache. It calls no store yet, other than to subscribe.
    pub fn build(mut self) -> Tiered<K, V>
    where
        K: TierKey,
        V: TierValue,
    {
        self.inner.prefix = format!("{}:{}:", without_colons(&self.namespace), self.version);
        let cache = Tiered { memory: self.inner.memory.clone(), inner: Arc::new(self.inner) };
        if let Some(decode_key) = self.decode_key {
            cache.subscribe(decode_key);
        }
        cache
    }
}

impl<K, V> fmt::Debug for TieredBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredBuilder").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}
