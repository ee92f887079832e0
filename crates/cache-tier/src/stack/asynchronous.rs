//! The same calls, with the stores on tokio's blocking threads.

use std::convert::Infallible;
use std::hash::Hash;

use cache_core::loading::LoadOptions;
use cache_core::{Equivalent, Loaded, Ttl};
use tokio::runtime::Handle;

use super::backing::Loads;
use super::{TierError, TierKey, TierValue, Tiered};

/// # Async calls
///
/// Each does what the call without `_async` does. A hit in memory is answered at once; stores are
/// called on tokio's blocking threads, or in place under another executor. A write that is dropped
/// after it has started still runs to its end.
#[expect(clippy::missing_errors_doc, reason = "they are those of the blocking calls")]
impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Runs any blocking calls on this cache, such as a removal by prefix.
    pub async fn run_async<T: Send + 'static>(
        &self,
        calls: impl FnOnce(&Self) -> Result<T, TierError> + Send + 'static,
    ) -> Result<T, TierError> {
        if Handle::try_current().is_err() {
            return calls(self);
        }
        let cache = self.clone();
        self.inner.pool.run(move || calls(&cache)).await.unwrap_or(Err(TierError::NoRuntime))
    }

    /// See [`get`](Self::get).
    pub async fn get_async<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.memory.get(key) {
            return Some(value);
        }
        let key = key.to_owned();
        self.run_async(move |cache| Ok(cache.inner.get_below(key))).await.ok()?
    }

    /// See [`insert`](Self::insert).
    pub async fn insert_async(&self, key: K, value: V) -> Result<(), TierError> {
        self.insert_with_ttl_async(key, value, self.inner.ttl).await
    }

    /// See [`insert_with_ttl`](Self::insert_with_ttl).
    pub async fn insert_with_ttl_async(
        &self,
        key: K,
        value: V,
        ttl: impl Into<Ttl>,
    ) -> Result<(), TierError> {
        let ttl = ttl.into();
        self.run_async(move |cache| cache.insert_with_ttl(key, value, ttl)).await
    }

    /// See [`remove`](Self::remove).
    pub async fn remove_async<Q: ToOwned<Owned = K> + ?Sized>(
        &self,
        key: &Q,
    ) -> Result<bool, TierError> {
        let key = key.to_owned();
        self.run_async(move |cache| cache.remove(&key)).await
    }

    /// See [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<(), TierError> {
        self.run_async(Self::clear).await
    }

    /// See [`get_or_insert_with`](Self::get_or_insert_with). The loader runs in the calling task.
    pub async fn get_or_insert_async(&self, key: K, loader: impl Future<Output = V>) -> V {
        let Ok(value) =
            self.load_async(key, async { Ok::<_, Infallible>(Loaded::new(loader.await)) }).await;
        value
    }

    /// See [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        self.load_async(key, async { loader.await.map(Loaded::new) }).await
    }

    /// See [`load`](Self::load).
    pub async fn load_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, E> {
        self.load_with_async(key, LoadOptions::new(), loader).await
    }

    /// See [`reload`](Self::reload).
    pub async fn reload_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, E> {
        self.load_with_async(key, LoadOptions::new().reload(true), loader).await
    }

    /// See [`load_with`](Self::load_with).
    pub async fn load_with_async<E>(
        &self,
        key: K,
        options: LoadOptions<E>,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, E> {
        if let Some(value) = self.hit(&key, options) {
            return Ok(value);
        }
        let stores = &mut Loads::new(&self.inner);
        // Boxed, so that the futures it passes through do not each hold a copy of the loader's.
        let fetched = self.memory.load_with_async(key, options, Some(stores), Box::pin(loader));
        fetched.await.map(|fetched| fetched.value)
    }
}
