//! The same calls, run on tokio's blocking threads.

use cache_core::Loaded;
use cache_core::loading::LoadOptions;
use cache_tier::store_kit::LoadCount;
use cache_tier::store_kit::unblock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::blocking::off_executor;
use crate::error::Result;
use crate::load::{LoadSteps, Usable, decoded, decodes, value_of};
use crate::{DiskCache, DiskError, Pruned, Ttl};

/// # Async calls
///
/// Each does what the call without `_async` does, on tokio's blocking threads, and fails as it
/// does or with [`DiskError::NoRuntime`]. One that is dropped after it has started still runs to
/// its end. Dropping a cache that is destroyed on drop does block; destroy it in `run_async`.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl DiskCache {
    /// Runs any blocking calls on this cache, such as a [stream](Self::writer).
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), cache_disk::DiskError> {
    /// let disk = cache_disk::DiskCache::builder().open()?;
    /// disk.insert_async("k", "bytes").await?;
    /// assert_eq!(disk.run_async(|disk| disk.total_bytes()).await?, 62);
    /// # Ok(()) }
    /// ```
    pub async fn run_async<T, E>(
        &self,
        calls: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<DiskError> + Send + 'static,
    {
        let cache = self.clone();
        unblock(move || calls(&cache)).await.map_err(|_| DiskError::NoRuntime)?
    }

    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let cache = self.clone();
        off_executor(move || call(&cache)).await
    }

    /// See [`get`](Self::get).
    pub async fn get_async(&self, key: impl Into<String>) -> Result<Option<Vec<u8>>> {
        let key = key.into();
        self.run_async(|cache| cache.get(key)).await
    }

    /// See [`get_data`](Self::get_data).
    pub async fn get_data_async<T: DeserializeOwned + Send + 'static>(
        &self,
        key: impl Into<String>,
    ) -> Result<Option<T>> {
        let key = key.into();
        self.run_async(|cache| cache.get_data(key)).await
    }

    /// See [`contains_key`](Self::contains_key).
    pub async fn contains_key_async(&self, key: impl Into<String>) -> Result<bool> {
        let key = key.into();
        self.call(|cache| cache.contains_key(key)).await
    }

    /// See [`insert`](Self::insert).
    pub async fn insert_async(
        &self,
        key: impl Into<String>,
        bytes: impl Into<Vec<u8>>,
    ) -> Result<()> {
        let key = key.into();
        let bytes = bytes.into();
        self.call(move |cache| cache.insert(key, bytes)).await
    }

    /// See [`insert_with_ttl`](Self::insert_with_ttl).
    pub async fn insert_with_ttl_async(
        &self,
        key: impl Into<String>,
        bytes: impl Into<Vec<u8>>,
        ttl: impl Into<Ttl>,
    ) -> Result<()> {
        let (key, bytes, ttl) = (key.into(), bytes.into(), ttl.into());
        self.call(move |cache| cache.insert_with_ttl(key, bytes, ttl)).await
    }

    /// See [`insert_data`](Self::insert_data).
    pub async fn insert_data_async<T: Serialize + ?Sized>(
        &self,
        key: impl Into<String>,
        value: &T,
    ) -> Result<()> {
        let key = key.into();
        let bytes = self.encode(&key, value)?;
        self.insert_async(key, bytes).await
    }

    /// See [`insert_data_with_ttl`](Self::insert_data_with_ttl).
    pub async fn insert_data_with_ttl_async<T: Serialize + ?Sized>(
        &self,
        key: impl Into<String>,
        value: &T,
        ttl: impl Into<Ttl>,
    ) -> Result<()> {
        let key = key.into();
        let bytes = self.encode(&key, value)?;
        self.insert_with_ttl_async(key, bytes, ttl).await
    }

    /// See [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl Into<String>) -> Result<bool> {
        let key = key.into();
        self.call(|cache| cache.remove(key)).await
    }

    /// See [`remove_prefix`](Self::remove_prefix).
    pub async fn remove_prefix_async(&self, prefix: impl Into<String>) -> Result<usize> {
        let prefix = prefix.into();
        self.call(move |cache| cache.remove_prefix(&prefix)).await
    }

    /// See [`ttl_of`](Self::ttl_of).
    pub async fn ttl_of_async(&self, key: impl Into<String>) -> Result<Option<Ttl>> {
        let key = key.into();
        self.call(|cache| cache.ttl_of(key)).await
    }

    /// See [`keys`](Self::keys).
    pub async fn keys_async(&self) -> Result<Vec<String>> {
        self.call(Self::keys).await
    }

    /// See [`len`](Self::len).
    pub async fn len_async(&self) -> Result<usize> {
        self.call(Self::len).await
    }

    /// See [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<()> {
        self.call(Self::clear).await
    }

    /// See [`prune`](Self::prune).
    pub async fn prune_async(&self) -> Result<Vec<Pruned>> {
        self.call(Self::prune).await
    }

    /// See [`get_or_insert_with`](Self::get_or_insert_with). The loader runs in the calling task.
    pub async fn get_or_insert_async<B: Into<Vec<u8>>>(
        &self,
        key: impl Into<String>,
        loader: impl Future<Output = B>,
    ) -> Result<Vec<u8>> {
        self.try_get_or_insert_async(key, async { Ok(loader.await) }).await
    }

    /// See [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_async<B: Into<Vec<u8>>, E: From<DiskError>>(
        &self,
        key: impl Into<String>,
        loader: impl Future<Output = Result<B, E>>,
    ) -> Result<Vec<u8>, E> {
        let key = key.into();
        let wanted = key.clone();
        if let Some(bytes) = self.call(move |cache| cache.get_before_load(&wanted, Some)).await? {
            return Ok(bytes);
        }
        self.load_async(&key, |_| true, async { loader.await.map(B::into) }).await
    }

    /// See [`get_or_insert_data_with`](Self::get_or_insert_data_with).
    pub async fn get_or_insert_data_async<T>(
        &self,
        key: impl Into<String>,
        loader: impl Future<Output = T>,
    ) -> Result<T>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
    {
        self.try_get_or_insert_data_async(key, async { Ok(loader.await) }).await
    }

    /// See [`try_get_or_insert_data_with`](Self::try_get_or_insert_data_with).
    pub async fn try_get_or_insert_data_async<T, E: From<DiskError>>(
        &self,
        key: impl Into<String>,
        loader: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
    {
        let key = key.into();
        let wanted = key.clone();
        if let Some(value) = self.call(move |cache| cache.get_before_load(&wanted, decoded)).await?
        {
            return Ok(value);
        }
        let mut own = None;
        let encoded = async { self.encode_loaded(&key, loader.await, &mut own) };
        let bytes = self.load_async(&key, decodes::<T>, encoded).await;
        value_of(&key, bytes, own)
    }

    async fn load_async<E: From<DiskError>>(
        &self,
        key: &str,
        usable: Usable,
        loader: impl Future<Output = Result<Vec<u8>, E>>,
    ) -> Result<Vec<u8>, E> {
        let steps = &mut LoadSteps::new(self, usable);
        let loader =
            async { LoadCount::begin(&self.0.counters).end(loader.await).map(Loaded::uncached) };
        Ok(self
            .0
            .loads
            .load_with_async(key.into(), LoadOptions::new(), Some(steps), loader)
            .await?
            .value)
    }
}
