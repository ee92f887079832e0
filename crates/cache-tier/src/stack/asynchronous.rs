//! The async form of every call.

use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::loading::LoadOptions;
use cache_core::{Equivalent, Loaded, Ttl};
use serde::Serialize;

use super::backing::Loads;
use super::io::Io;
use super::load::plain;
use super::write::Encoded;
use super::{Stack, TierError, TierKey, TierValue, Tiered};

/// # Async calls
///
/// Each does what the call without `_async` does. A hit in memory is answered at once. A store with
/// [async calls](crate::Store::execute_async), such as Redis, needs no thread. Others are called on a
/// [bounded number](crate::TieredBuilder::blocking_threads) of tokio's blocking threads, or in place under
/// another executor. A write that is dropped after it has started still runs to its end.
#[expect(clippy::missing_errors_doc, reason = "they are those of the blocking calls")]
impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Runs blocking calls on this cache, on one of tokio's blocking threads.
    pub async fn run_async<T: Send + 'static>(
        &self,
        calls: impl FnOnce(&Self) -> Result<T, TierError> + Send + 'static,
    ) -> Result<T, TierError> {
        let cache = self.clone();
        // Not on the bounded threads: a loader in `calls` may wait for a task that needs one of those.
        if tokio::runtime::Handle::try_current().is_err() {
            return calls(self);
        }
        crate::store_kit::unblock(move || calls(&cache)).await.unwrap_or(Err(TierError::NoRuntime))
    }

    /// See [`get`](Self::get).
    pub async fn get_async<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.memory.get(key) {
            return Some(value);
        }
        self.stack.get_below(Io::Async, key.to_owned()).await
    }

    /// See [`get_many`](Self::get_many).
    pub async fn get_many_async(&self, keys: impl IntoIterator<Item = K>) -> Vec<(K, V)> {
        let keys = keys.into_iter().collect();
        Box::pin(self.stack.get_many(Io::Async, keys)).await
    }

    /// See [`contains_key`](Self::contains_key).
    pub async fn contains_key_async<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> bool {
        Box::pin(self.stack.contains_key(Io::Async, key)).await
    }

    /// See [`ttl_of`](Self::ttl_of).
    pub async fn ttl_of_async<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<Ttl> {
        Box::pin(self.stack.ttl_of(Io::Async, key)).await
    }

    /// See [`len`](Self::len).
    pub async fn len_async(&self) -> Result<usize, TierError> {
        Ok(Box::pin(self.stack.key_texts(Io::Async)).await?.len())
    }

    /// See [`is_empty`](Self::is_empty).
    pub async fn is_empty_async(&self) -> Result<bool, TierError> {
        Ok(self.len_async().await? == 0)
    }

    /// See [`keys`](Self::keys).
    pub async fn keys_async(&self) -> Result<Vec<String>, TierError>
    where
        K: AsRef<str>,
    {
        Box::pin(self.stack.keys(Io::Async)).await
    }

    /// See [`insert`](Self::insert).
    pub async fn insert_async(&self, key: K, value: V) -> Result<(), TierError> {
        self.insert_many_async([(key, value)]).await
    }

    /// See [`insert_with_ttl`](Self::insert_with_ttl).
    pub async fn insert_with_ttl_async(
        &self,
        key: K,
        value: V,
        ttl: impl Into<Ttl>,
    ) -> Result<(), TierError> {
        let entries = self.stack.encode([(key, Loaded::with_ttl(value, ttl))])?;
        self.write_async(entries).await
    }

    /// See [`insert_tagged`](Self::insert_tagged).
    pub async fn insert_tagged_async(
        &self,
        key: K,
        value: V,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), TierError> {
        let entries = self.stack.encode([(key, Loaded::new(value).tagged(tags))])?;
        self.write_async(entries).await
    }

    /// See [`insert_many`](Self::insert_many).
    pub async fn insert_many_async(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), TierError> {
        let entries = self.stack.encode(plain(entries))?;
        self.write_async(entries).await
    }

    async fn write_async(&self, entries: Encoded<K, V>) -> Result<(), TierError> {
        self.complete(|stack| async move { stack.write(Io::Async, entries).await }).await
    }

    fn complete<F: Future<Output: Send> + Send + 'static>(
        &self,
        change: impl FnOnce(Arc<Stack<K, V>>) -> F,
    ) -> impl Future<Output = F::Output> {
        Io::Async.complete(Box::pin(change(self.stack.clone())))
    }

    /// See [`remove`](Self::remove).
    pub async fn remove_async<Q: ToOwned<Owned = K> + ?Sized>(
        &self,
        key: &Q,
    ) -> Result<bool, TierError> {
        let key = key.to_owned();
        let change = self.stack.change_of(&key);
        let from_memory = move |memory: &cache_core::Cache<K, V>| memory.remove(&key).is_some();
        self.complete(|stack| async move { stack.remove(Io::Async, change, from_memory).await })
            .await
    }

    /// See [`remove_prefix`](Self::remove_prefix).
    pub async fn remove_prefix_async(&self, prefix: &str) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let prefix = prefix.to_owned();
        self.complete(|stack| async move { stack.remove_prefix(Io::Async, &prefix).await }).await
    }

    /// See [`remove_many`](Self::remove_many).
    #[cfg(feature = "glob")]
    pub async fn remove_many_async(&self, glob: &cache_core::Glob) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let glob = glob.clone();
        self.complete(|stack| async move { stack.remove_glob(Io::Async, &glob).await }).await
    }

    /// See [`invalidate_tag`](Self::invalidate_tag).
    pub async fn invalidate_tag_async(&self, tag: impl AsRef<str>) -> Result<(), TierError> {
        let tag = tag.as_ref().to_owned();
        self.complete(|stack| async move { stack.invalidate_tag(Io::Async, &tag).await }).await
    }

    /// See [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<(), TierError> {
        self.complete(|stack| async move { stack.clear(Io::Async).await }).await
    }

    /// See [`remove_old_versions`](Self::remove_old_versions).
    pub async fn remove_old_versions_async(&self) -> Result<usize, TierError> {
        Box::pin(self.stack.stores.remove_old_versions(Io::Async)).await.into_result()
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
        let stores = &mut Loads::new(&self.stack);
        // Boxed, so that the futures it passes through do not each hold a copy of the loader's.
        let fetched = self.memory.load_with_async(key, options, Some(stores), Box::pin(loader));
        fetched.await.map(|fetched| fetched.value)
    }

    /// See [`get_or_insert_many_with`](Self::get_or_insert_many_with).
    pub async fn get_or_insert_many_async<F: Future<Output: IntoIterator<Item = (K, V)>>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Vec<(K, V)> {
        let loader = |keys| {
            let loading = loader(keys);
            async { Ok::<_, Infallible>(plain(loading.await)) }
        };
        let Ok(found) = self.load_many_async(keys, loader).await;
        found
    }

    /// See [`try_get_or_insert_many_with`](Self::try_get_or_insert_many_with).
    pub async fn try_get_or_insert_many_async<F, I, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<(K, V)>, E>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
    {
        let loader = |keys| {
            let loading = loader(keys);
            async { loading.await.map(plain) }
        };
        self.load_many_async(keys, loader).await
    }

    /// See [`load_many`](Self::load_many).
    pub async fn load_many_async<F, I, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<(K, V)>, E>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, Loaded<V>)>,
    {
        self.memory.load_many_with_async(keys, Some(&mut Loads::new(&self.stack)), loader).await
    }
}
