//! The same calls, run on tokio's blocking threads.

use cache_tier::store_kit::unblock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::{Entry, Key, NewEntry, TokenCache, TokenError};

/// # Async calls
///
/// Each does what the call without `_async` does, on tokio's blocking threads, and fails as it
/// does or with [`TokenError::NoRuntime`]. One that is dropped after it has started still runs to
/// its end. Dropping the last clone saves its hits, so close the cache in `run_async` first.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl TokenCache {
    /// Runs any blocking calls on this cache, such as a transaction or a compaction.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), cache_token::TokenError> {
    /// let cache = cache_token::TokenCache::in_memory()?;
    /// cache.insert_data_async("k", &[1, 2]).await?;
    /// cache.run_async(|cache| cache.compact()).await?;
    /// assert_eq!(cache.get_data_async("k").await?, Some([1, 2]));
    /// # Ok(()) }
    /// ```
    pub async fn run_async<T, E>(
        &self,
        calls: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<TokenError> + Send + 'static,
    {
        let cache = self.clone();
        unblock(move || calls(&cache)).await.map_err(|_| TokenError::NoRuntime)?
    }

    async fn with_key<T: Send + 'static>(
        &self,
        key: Key,
        call: fn(&Self, Key) -> Result<T>,
    ) -> Result<T> {
        self.run_async(move |cache| call(cache, key)).await
    }

    /// See [`get`](Self::get).
    pub async fn get_async(&self, key: impl Into<Key>) -> Result<Option<Vec<u8>>> {
        self.with_key(key.into(), Self::get).await
    }

    /// See [`get_data`](Self::get_data).
    pub async fn get_data_async<T: DeserializeOwned + Send + 'static>(
        &self,
        key: impl Into<Key>,
    ) -> Result<Option<T>> {
        self.with_key(key.into(), Self::get_data).await
    }

    /// See [`get_entry`](Self::get_entry).
    pub async fn get_entry_async(&self, key: impl Into<Key>) -> Result<Option<Entry>> {
        self.with_key(key.into(), Self::get_entry).await
    }

    /// See [`contains_key`](Self::contains_key).
    pub async fn contains_key_async(&self, key: impl Into<Key>) -> Result<bool> {
        self.with_key(key.into(), Self::contains_key).await
    }

    /// See [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl Into<Key>) -> Result<bool> {
        self.with_key(key.into(), Self::remove).await
    }

    /// See [`insert`](Self::insert).
    pub async fn insert_async(&self, key: impl Into<Key>, bytes: impl Into<Vec<u8>>) -> Result<()> {
        self.insert_entry_async(key, NewEntry::bytes(bytes)).await
    }

    /// See [`insert_data`](Self::insert_data).
    pub async fn insert_data_async<T: Serialize + ?Sized>(
        &self,
        key: impl Into<Key>,
        value: &T,
    ) -> Result<()> {
        self.insert_entry_async(key, NewEntry::data(value)?).await
    }

    /// See [`insert_entry`](Self::insert_entry), which also takes a lifetime.
    pub async fn insert_entry_async(&self, key: impl Into<Key>, entry: NewEntry) -> Result<()> {
        let key = key.into();
        self.run_async(|cache| cache.insert_entry(key, entry)).await
    }
}
