//! The same calls, run on tokio's blocking threads.

use cache_core::loading::LoadOptions;
use cache_tier::store_kit::LoadCount;
use cache_tier::store_kit::{unblock, unblock_briefly};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::load::{BYTES, Form, LoadSteps, data};
use crate::{Entry, Key, NewEntry, TokenCache, TokenError, Ttl};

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
        call: impl FnOnce(&Self, Key) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let cache = self.clone();
        unblock_briefly(move || call(&cache, key)).await.map_err(|_| TokenError::NoRuntime)?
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
        self.with_key(key.into(), |cache, key| cache.insert_entry(key, entry)).await
    }

    /// See [`ttl_of`](Self::ttl_of).
    pub async fn ttl_of_async(&self, key: impl Into<Key>) -> Result<Option<Ttl>> {
        self.with_key(key.into(), Self::ttl_of).await
    }

    /// See [`remove_prefix`](Self::remove_prefix).
    pub async fn remove_prefix_async(&self, prefix: impl Into<String>) -> Result<usize> {
        let prefix = prefix.into();
        self.run_async(move |cache| cache.remove_prefix(&prefix)).await
    }

    /// See [`keys`](Self::keys).
    pub async fn keys_async(&self) -> Result<Vec<Key>> {
        self.run_async(Self::keys).await
    }

    /// See [`len`](Self::len).
    pub async fn len_async(&self) -> Result<usize> {
        self.run_async(Self::len).await
    }

    /// See [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<()> {
        self.run_async(Self::clear).await
    }

    /// See [`get_or_insert_with`](Self::get_or_insert_with). The loader runs in the calling task.
    pub async fn get_or_insert_async<B: Into<Vec<u8>>>(
        &self,
        key: impl Into<Key>,
        loader: impl Future<Output = B>,
    ) -> Result<Vec<u8>> {
        self.try_get_or_insert_async(key, async { Ok(loader.await) }).await
    }

    /// See [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_async<B: Into<Vec<u8>>, E: From<TokenError>>(
        &self,
        key: impl Into<Key>,
        loader: impl Future<Output = Result<B, E>>,
    ) -> Result<Vec<u8>, E> {
        self.load_async(BYTES, key.into(), async { loader.await.map(B::into) }).await
    }

    /// See [`get_or_insert_data_with`](Self::get_or_insert_data_with).
    pub async fn get_or_insert_data_async<T>(
        &self,
        key: impl Into<Key>,
        loader: impl Future<Output = T>,
    ) -> Result<T>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
    {
        self.try_get_or_insert_data_async(key, async { Ok(loader.await) }).await
    }

    /// See [`try_get_or_insert_data_with`](Self::try_get_or_insert_data_with).
    pub async fn try_get_or_insert_data_async<T, E: From<TokenError>>(
        &self,
        key: impl Into<Key>,
        loader: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
    {
        self.load_async(data(), key.into(), loader).await
    }

    async fn load_async<T: Send + 'static, E: From<TokenError>>(
        &self,
        form: Form<T>,
        key: Key,
        loader: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        if let Some(value) =
            self.with_key(key.clone(), move |cache, key| cache.get_before_load(form, &key)).await?
        {
            return Ok(value);
        }
        let (steps, mut own) = (&mut LoadSteps::new(self, form), None);
        let loader = async {
            self.encode_loaded(form, LoadCount::begin(&self.0.counters).end(loader.await), &mut own)
        };
        let fetched =
            self.0.loads.load_with_async(key, LoadOptions::new(), Some(steps), loader).await;
        self.value_of(form, fetched.map(|it| it.value), own)
    }
}
