//! What a `LoadingCache` keeps its values in.

use std::error::Error;
use std::hash::{BuildHasher, Hash};

use crate::api::cache::Cache;
use crate::background::Task;
use crate::loading::Backing;

/// Why a store under a [`LoadingCache`](crate::LoadingCache) could not be written. Over a plain [`Cache`]
/// there is none.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct WriteError(Box<dyn Error + Send + Sync>);

impl WriteError {
    /// Wraps the error of a [`LoadTarget`].
    pub fn new(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(cause.into())
    }

    /// The target's own error, if it is a `T`. Over a `Tiered` it is a `TierError`.
    pub fn downcast_ref<T: Error + 'static>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }
}

/// What a [`LoadingCache`](crate::LoadingCache) can be built over: a [`Cache`], or a `Tiered`.
#[expect(clippy::missing_errors_doc, reason = "see WriteError")]
pub trait LoadTarget<K, V, E, S>: Send + Sync + 'static {
    /// The top tier.
    fn memory(&self) -> &Cache<K, V, S>;

    /// The stores under it, for one load, if there are any.
    fn backing(&self) -> Option<Box<dyn Backing<K, V, E>>>;

    /// Applies the changes that other caches have made to the stores.
    fn catch_up(&self) {}

    /// As [`catch_up`](Self::catch_up), without blocking.
    fn catch_up_async(&self) -> Task {
        Box::pin(async {})
    }

    /// Writes to every tier.
    fn insert(&self, key: K, value: V, tags: &[String]) -> Result<(), WriteError>;

    /// Ends the entries that have `tag` in every tier.
    fn invalidate_tag(&self, tag: &str) -> Result<(), WriteError>;

    /// Removes from every tier, and says whether any had the key.
    fn remove(&self, key: &K) -> Result<bool, WriteError>;

    /// Empties every tier.
    fn clear(&self) -> Result<(), WriteError>;
}

impl<K, V, E, S> LoadTarget<K, V, E, S> for Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    fn memory(&self) -> &Self {
        self
    }

    fn backing(&self) -> Option<Box<dyn Backing<K, V, E>>> {
        None
    }

    fn insert(&self, key: K, value: V, tags: &[String]) -> Result<(), WriteError> {
        self.insert_tagged(key, value, tags);
        Ok(())
    }

    fn invalidate_tag(&self, tag: &str) -> Result<(), WriteError> {
        self.invalidate_tag(tag);
        Ok(())
    }

    fn remove(&self, key: &K) -> Result<bool, WriteError> {
        Ok(self.remove(key).is_some())
    }

    fn clear(&self) -> Result<(), WriteError> {
        self.clear();
        Ok(())
    }
}
