//! Looking at and removing what tiered caches have stored, without knowing their types.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use cache_core::{Cache, Ttl};

use super::TierError;
use crate::Store;
use crate::store_kit::io::{Io, block_on};
use crate::tiered::change_log::{Change, ChangedKey};
use crate::tiered::names::Names;
use crate::tiered::{Tiered, key};

/// So long that an inspector never cuts a log short.
const WHOLE_LOG: usize = 1 << 30;

/// For a tool that manages a store which [`Tiered`] caches use. It takes the keys as the store has them, and
/// tells those caches what it removes.
///
/// ```
/// use std::sync::Arc;
/// use cache_tier::{Inspector, Store, StoreError};
///
/// /// Drops one user's entries from every cache in the store.
/// fn forget(store: Arc<dyn Store>, user: u64) -> Result<(), StoreError> {
///     let (keys, mut inspector) = (store.keys("")?, Inspector::new(store));
///     let caches: std::collections::HashSet<_> = keys.iter().filter_map(|key| Inspector::cache_of(key)).collect();
///     for cache in caches {
///         inspector.invalidate_tag(cache, &format!("user:{user}"))?;
///     }
///     Ok(())
/// }
/// ```
pub struct Inspector {
    store: Arc<dyn Store>,
    /// By prefix.
    caches: HashMap<String, Tiered<String, ()>>,
}

impl Inspector {
    /// It calls the store only when it is asked to.
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, caches: HashMap::new() }
    }

    /// The start of `key` that names its cache, `NAMESPACE:VERSION:`, if it has the form of a tiered cache's key.
    pub fn cache_of(key: &str) -> Option<&str> {
        let (namespace, version, text) = parts(key)?;
        let prefix = &key[..key.len() - text.len()];
        (text.starts_with([key::TEXT, '#']) && *Names::new(&namespace, version).prefix == *prefix)
            .then_some(prefix)
    }

    /// Whether the bytes that are `stored` under `key` are a miss because of their [tags](crate::untagged).
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub fn is_invalidated(&mut self, key: &str, stored: &[u8]) -> Result<bool, TierError> {
        let Some(cache) = self.cache(Self::cache_of(key).unwrap_or_default()) else {
            return Ok(false);
        };
        let tier = &cache.shared.tiers[0];
        tier.checked(block_on(tier.is_invalidated(Io::Blocking, key.into(), stored)))
    }

    /// Invalidates `tag` in the cache that [`cache_of`](Self::cache_of) has named.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub fn invalidate_tag(&mut self, cache: &str, tag: &str) -> Result<(), TierError> {
        self.cache(cache).map_or(Ok(()), |cache| cache.invalidate_tag(tag))
    }

    /// Removes any key of the store, and says whether it had a live entry.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub fn remove(&mut self, key: &str) -> Result<bool, TierError> {
        let prefix = Self::cache_of(key).unwrap_or_default();
        let Some(cache) = self.cache(prefix) else {
            return self
                .store
                .remove(key)
                .map_err(|cause| TierError::Store { tier: self.store.name().into(), cause });
        };
        let change = Change::Key(ChangedKey::new(&key[prefix.len()..]));
        block_on(cache.shared.remove(Io::Blocking, change, |_| false))
    }

    /// Tells the caches that `keys` were written or removed without them, so that they drop their copies. Keys of
    /// no tiered cache are passed over.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub fn announce(&mut self, keys: impl IntoIterator<Item: AsRef<str>>) -> Result<(), TierError> {
        let mut by_cache = HashMap::<_, Vec<_>>::new();
        for key in keys {
            if let Some(prefix) = Self::cache_of(key.as_ref()) {
                let change = Change::Key(ChangedKey::new(&key.as_ref()[prefix.len()..]));
                by_cache.entry(prefix.to_owned()).or_default().push(change);
            }
        }
        for (prefix, changes) in by_cache {
            let Some(cache) = self.cache(&prefix) else { continue };
            for changes in changes.chunks(256) {
                block_on(cache.shared.announce(Io::Blocking, changes, None))?;
            }
        }
        Ok(())
    }

    fn cache(&mut self, prefix: &str) -> Option<&Tiered<String, ()>> {
        let ((namespace, version, _), store) = (parts(prefix)?, &self.store);
        let build = || {
            let builder = Tiered::builder(Cache::new(0)).namespace(namespace).version(version);
            // It keeps no copies, so it only writes the change log.
            builder
                .log_length(WHOLE_LOG)
                .max_staleness(Ttl::Never)
                .shared_store(store.clone())
                .build()
        };
        Some(self.caches.entry(prefix.into()).or_insert_with(build))
    }
}

fn parts(key: &str) -> Option<(String, u32, &str)> {
    let (namespace, rest) = key.split_once(':')?;
    let (version, text) = rest.split_once(':')?;
    Some((namespace.replace("%3A", ":").replace("%25", "%"), version.parse().ok()?, text))
}

impl fmt::Debug for Inspector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inspector").field("store", &self.store.name()).finish_non_exhaustive()
    }
}
