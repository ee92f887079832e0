//! Caches by name.

mod config;
#[cfg(feature = "serde")]
mod parse;

use std::collections::BTreeMap;
use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use config::CacheConfig;

use crate::api::Cache;
use crate::policy::Policy;

type Caches<K, V> = BTreeMap<String, Cache<K, V>>;

/// Caches of one key and value type, by name. Clones share them.
///
/// ```
/// # #[cfg(feature = "serde")] {
/// use std::collections::BTreeMap;
/// use cache_core::{CacheConfig, Registry};
///
/// let settings: BTreeMap<String, CacheConfig> = serde_json::from_str(
///     r#"{ "users": { "max_entries": 1000, "ttl": "5m" }, "pages": { "policy": "lru" } }"#,
/// )?;
/// let registry: Registry<String, u64> = Registry::new();
/// registry.setup(settings);
/// registry.get("users")?.insert("root".into(), 0);
/// assert_eq!(registry.names(), ["pages", "users"]);
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias = "CacheManager")]
pub struct Registry<K, V> {
    caches: Arc<RwLock<Caches<K, V>>>,
    defaults: CacheConfig,
}

/// Why a [`Registry`] refused a call.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RegistryError {
    /// No cache has this name.
    #[error("there is no cache named {name:?}; configure or register it first")]
    #[non_exhaustive]
    Unknown {
        /// The name asked for.
        name: String,
    },
    /// A live cache cannot start or stop taking its costs from load times.
    #[error("the cache {name:?} exists, and cannot change `cost_by_load_time`")]
    #[non_exhaustive]
    CostIsFixed {
        /// The cache's name.
        name: String,
    },
    /// A live cache cannot change its policy.
    #[error("the cache {name:?} uses {current:?} and cannot change to {wanted:?}; remove it first")]
    #[non_exhaustive]
    PolicyIsFixed {
        /// The cache's name.
        name: String,
        /// Its policy.
        current: Policy,
        /// The policy asked for.
        wanted: Policy,
    },
}

impl<K, V> Registry<K, V> {
    /// An empty registry.
    pub fn new() -> Self {
        Self::with_defaults(CacheConfig::new())
    }

    /// An empty registry whose new caches take from `defaults` whatever they do not set.
    pub fn with_defaults(defaults: CacheConfig) -> Self {
        Self { caches: Arc::default(), defaults }
    }

    /// Replaces all the caches with new, empty ones. Handles given out earlier keep the old ones.
    pub fn setup<N: Into<String>>(&self, configs: impl IntoIterator<Item = (N, CacheConfig)>) {
        let new = configs.into_iter().map(|(name, config)| (name.into(), self.create(config)));
        let new = new.collect();
        let _old = std::mem::replace(&mut *self.write(), new);
    }

    /// Adopts a cache built elsewhere, and returns the one that had its name.
    pub fn register(&self, name: impl Into<String>, cache: Cache<K, V>) -> Option<Cache<K, V>> {
        let name = name.into();
        self.write().insert(name, cache)
    }

    /// The cache of this name.
    ///
    /// # Errors
    ///
    /// If there is none.
    pub fn get(&self, name: &str) -> Result<Cache<K, V>, RegistryError> {
        self.read().get(name).cloned().ok_or_else(|| RegistryError::Unknown { name: name.into() })
    }

    /// Whether a cache has this name.
    pub fn contains(&self, name: &str) -> bool {
        self.read().contains_key(name)
    }

    /// Forgets the cache of this name and returns it, entries and all.
    pub fn remove(&self, name: &str) -> Option<Cache<K, V>> {
        self.write().remove(name)
    }

    /// The names, sorted.
    #[doc(alias = "cache_names")]
    pub fn names(&self) -> Vec<String> {
        self.read().keys().cloned().collect()
    }

    /// The caches with their names, sorted by name.
    pub fn caches(&self) -> Vec<(String, Cache<K, V>)> {
        self.read().clone().into_iter().collect()
    }

    fn create(&self, config: CacheConfig) -> Cache<K, V> {
        let CacheConfig { max_entries, policy, ttl, stats, cost_by_load_time } =
            config.or(self.defaults);
        let mut builder =
            Cache::builder().ttl(ttl.unwrap_or_default()).stats(stats.unwrap_or_default());
        if let Some(policy) = policy {
            builder = builder.policy(policy);
        }
        if cost_by_load_time == Some(true) {
            builder = builder.cost_by_load_time();
        }
        match max_entries {
            Some(limit) => builder.max_entries(limit).build(),
            None => builder.build(),
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, Caches<K, V>> {
        self.caches.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Caches<K, V>> {
        self.caches.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<K: Hash + Eq, V> Registry<K, V> {
    /// Creates the cache of this name, or changes what `config` sets in the existing one.
    ///
    /// # Errors
    ///
    /// If the cache exists with another policy or another `cost_by_load_time`. Nothing is changed.
    pub fn configure(&self, name: &str, config: CacheConfig) -> Result<Cache<K, V>, RegistryError> {
        let cache = self.write().entry(name.into()).or_insert_with(|| self.create(config)).clone();
        let current = cache.policy();
        if let Some(wanted) = config.policy.filter(|&wanted| wanted != current) {
            return Err(RegistryError::PolicyIsFixed { name: name.into(), current, wanted });
        }
        if config.cost_by_load_time.is_some_and(|wanted| wanted != cache.times_loads()) {
            return Err(RegistryError::CostIsFixed { name: name.into() });
        }
        if let Some(ttl) = config.ttl {
            cache.set_ttl(ttl);
        }
        match config.stats {
            Some(true) => cache.stats_control().enable(),
            Some(false) => cache.stats_control().disable(),
            None => {}
        }
        if let Some(limit) = config.max_entries {
            cache.set_max_entries(limit);
        }
        Ok(cache)
    }

    /// Clears every cache. They stay registered.
    pub fn clear_all(&self) {
        self.caches().iter().for_each(|(_, cache)| cache.clear());
    }
}

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> Clone for Registry<K, V> {
    fn clone(&self) -> Self {
        Self { caches: self.caches.clone(), defaults: self.defaults }
    }
}

impl<K, V> fmt::Debug for Registry<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.caches()).finish()
    }
}
