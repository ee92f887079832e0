//! The error of a write that cannot fit.

use std::fmt;

/// An entry that alone exceeds the cache's limit, handed back by
/// [`Cache::try_insert`](crate::Cache::try_insert) and
/// [`LocalCache::try_insert`](crate::LocalCache::try_insert).
#[derive(thiserror::Error)]
#[error("the entry alone exceeds the cache's limit")]
#[non_exhaustive]
pub struct TooLarge<K, V> {
    /// The key that was not written.
    pub key: K,
    /// The value that was not stored.
    pub value: V,
}

impl<K, V> fmt::Debug for TooLarge<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TooLarge").finish_non_exhaustive()
    }
}
