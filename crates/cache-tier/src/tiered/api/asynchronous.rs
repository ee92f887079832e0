//! The async form of every call.

use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::internal::{get_unless_due, revalidate_async};
use cache_core::loading::LoadOptions;
use cache_core::{Aged, Equivalent, LoadError, Loaded, Ttl};
use serde::Serialize;

use super::TierError;
use super::load::reloaded;
use super::write::{Encoded, change_of};
use crate::store_kit::io::Io;
use crate::tiered::loading::Loads;
use crate::tiered::{Shared, TierKey, TierValue, Tiered};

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
        let is_check_due = match get_unless_due(&self.memory, key) {
            Ok(Some(value)) => return Some(value),
            missed => missed.is_err(),
        };
        self.shared.get_below(Io::Async, key.to_owned(), is_check_due).await
    }

    /// See [`get_aged`](Self::get_aged).
    pub async fn get_aged_async<Q: ToOwned<Owned = K> + ?Sized>(&self, key: &Q) -> Option<Aged<V>> {
        Box::pin(self.shared.get_aged(Io::Async, key.to_owned())).await
    }

    /// See [`get_many`](Self::get_many).
    pub async fn get_many_async(&self, keys: impl IntoIterator<Item = K>) -> Vec<(K, V)> {
        let keys = keys.into_iter().collect();
        Box::pin(self.shared.get_many(Io::Async, keys)).await
    }

    /// See [`contains_key`](Self::contains_key).
    pub async fn contains_key_async<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> bool {
        Box::pin(self.shared.contains_key(Io::Async, key)).await
    }

    /// See [`ttl_of`](Self::ttl_of).
    pub async fn ttl_of_async<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<Ttl> {
        Box::pin(self.shared.ttl_of(Io::Async, key)).await
    }

    /// See [`len`](Self::len).
    pub async fn len_async(&self) -> Result<usize, TierError> {
        Ok(Box::pin(self.shared.key_texts(Io::Async)).await?.len())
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
        Box::pin(self.shared.keys(Io::Async)).await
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
        let entries = self.shared.encode_all([(key, Loaded::with_ttl(value, ttl))])?;
        self.write_async(entries).await
    }

    /// See [`insert_tagged`](Self::insert_tagged).
    pub async fn insert_tagged_async(
        &self,
        key: K,
        value: V,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), TierError> {
        let entries = self.shared.encode_all([(key, Loaded::new(value).tagged(tags))])?;
        self.write_async(entries).await
    }

    /// See [`insert_many`](Self::insert_many).
    pub async fn insert_many_async(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), TierError> {
        let entries = self.shared.encode_all(Loaded::each(entries))?;
        self.write_async(entries).await
    }

    async fn write_async(&self, entries: Encoded<K, V>) -> Result<(), TierError> {
        self.complete(|shared| async move { shared.write(Io::Async, entries).await }).await
    }

    fn complete<F: Future<Output: Send> + Send + 'static>(
        &self,
        change: impl FnOnce(Arc<Shared<K, V>>) -> F,
    ) -> impl Future<Output = F::Output> {
        Io::Async.complete(Box::pin(change(self.shared.clone())))
    }

    /// See [`remove`](Self::remove).
    pub async fn remove_async<Q: ToOwned<Owned = K> + ?Sized>(
        &self,
        key: &Q,
    ) -> Result<bool, TierError> {
        let key = key.to_owned();
        let change = change_of(&key);
        let from_memory = move |memory: &cache_core::Cache<K, V>| memory.remove(&key).is_some();
        self.complete(|shared| async move { shared.remove(Io::Async, change, from_memory).await })
            .await
    }

    /// See [`remove_prefix`](Self::remove_prefix).
    pub async fn remove_prefix_async(&self, prefix: &str) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let prefix = prefix.to_owned();
        self.complete(|shared| async move { shared.remove_prefix(Io::Async, &prefix).await }).await
    }

    /// See [`remove_many`](Self::remove_many).
    #[cfg(feature = "glob")]
    pub async fn remove_many_async(&self, glob: &cache_core::Glob) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let glob = glob.clone();
        self.complete(|shared| async move { shared.remove_glob(Io::Async, &glob).await }).await
    }

    /// See [`invalidate_tag`](Self::invalidate_tag).
    pub async fn invalidate_tag_async(&self, tag: impl AsRef<str>) -> Result<(), TierError> {
        let tag = tag.as_ref().to_owned();
        self.complete(|shared| async move { shared.invalidate_tag(Io::Async, &tag).await }).await
    }

    /// See [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<(), TierError> {
        self.complete(|shared| async move { shared.clear(Io::Async).await }).await
    }

    /// See [`remove_old_versions`](Self::remove_old_versions).
    pub async fn remove_old_versions_async(&self) -> Result<usize, TierError> {
        Box::pin(self.shared.remove_old_versions(Io::Async)).await.into_result()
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

    /// See [`revalidate`](Self::revalidate).
    pub async fn revalidate_async<E, F: Future<Output = Result<Loaded<V>, E>>>(
        &self,
        key: K,
        loader: impl FnOnce(Option<Aged<V>>) -> F,
    ) -> Result<Aged<V>, E> {
        let stores = &mut self.begin_loads_async().await;
        revalidate_async(&self.memory, key, Some(stores), |old| Box::pin(loader(old))).await
    }

    /// See [`reload`](Self::reload).
    pub async fn reload_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, LoadError<E>> {
        let (mut stores, options) =
            (self.begin_loads_async().await, LoadOptions::new().reload(true));
        let fetched =
            self.memory.load_with_async(key, options, Some(&mut stores), Box::pin(loader)).await;
        reloaded(fetched.map(|it| it.value), stores.failure.take())
    }

    async fn begin_loads_async(&self) -> Loads<K, V> {
        self.shared.catch_up_if_due(Io::Async).await;
        Loads::new(&self.shared)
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
        let stores = &mut self.begin_loads_async().await;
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
            async { Ok::<_, Infallible>(Loaded::each(loading.await)) }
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
            async { loading.await.map(Loaded::each) }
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
        let stores = &mut self.begin_loads_async().await;
        self.memory.load_many_with_async(keys, Some(stores), loader).await
    }
}
