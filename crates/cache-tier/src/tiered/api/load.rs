//! Loading: once in this process through the memory cache, and once everywhere through a lease.

use std::convert::Infallible;
use std::sync::Arc;

use cache_core::loading::{Backing, LoadOptions, Task};
use cache_core::{Aged, Cache, DefaultHashBuilder, LoadError, LoadTarget, Loaded, WriteError};

use crate::store_kit::io::{Io, block_on};
use crate::tiered::loading::Loads;
use crate::tiered::{TierKey, TierValue, Tiered};

/// # Loading
///
/// The rules are those of the [memory cache](cache_core::Cache#loading). The one caller that is
/// elected asks the stores, and runs its loader only if none has the key. If a store gives
/// [leases](crate::Store::lease), one caller among all who share it does. A loaded value that a store
/// refuses is still returned; that is logged and counted.
///
/// For timeouts and refreshes in the background, build a [`LoadingCache`](cache_core::LoadingCache)
/// over this cache.
///
/// An entry is due for a refresh once the memory's `refresh_after` has passed since its load, in any process. One
/// caller among all who share the store then runs its loader, and the others are served meanwhile.
#[expect(clippy::missing_errors_doc, reason = "they are the loader's")]
impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// The value of `key`, computed by `loader` and stored in every tier if none has it.
    #[inline]
    pub fn get_or_insert_with(&self, key: K, loader: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(loader()));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.load(key, || loader().map(Loaded::new))
    }

    /// As `try_get_or_insert_with`, for a loader that also decides how long its value is kept.
    #[inline]
    pub fn load<E>(&self, key: K, loader: impl FnOnce() -> Result<Loaded<V>, E>) -> Result<V, E> {
        self.load_with(key, LoadOptions::new(), loader)
    }

    /// As [`load`](Self::load), but the loader gets the value that it is to replace, from any tier, and the caller the age
    /// of the result. See [`Cache::revalidate`].
    pub fn revalidate<E>(
        &self,
        key: K,
        loader: impl FnOnce(Option<Aged<V>>) -> Result<Loaded<V>, E>,
    ) -> Result<Aged<V>, E> {
        cache_core::internal::revalidate(&self.memory, key, Some(&mut self.begin_loads()), loader)
    }

    /// Runs `loader` whatever the tiers have, and replaces the value in all of them.
    ///
    /// # Errors
    ///
    /// [`LoadError::Failed`] with the loader's, and the old value stays. [`LoadError::NotStored`] if a store has failed, and
    /// so may still have the old value.
    #[doc(alias = "refresh")]
    pub fn reload<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<V, LoadError<E>> {
        let mut stores = self.begin_loads();
        let fetched =
            self.memory.load_with(key, LoadOptions::new().reload(true), Some(&mut stores), loader);
        reloaded(fetched.map(|it| it.value), stores.failure.take())
    }

    /// As [`load`](Self::load), with options such as [sharing errors](LoadOptions::share_errors).
    #[inline]
    pub fn load_with<E>(
        &self,
        key: K,
        options: LoadOptions<E>,
        loader: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<V, E> {
        match self.hit(&key, options) {
            Some(value) => Ok(value),
            None => self.load_below(key, options, loader),
        }
    }

    #[cold]
    #[inline(never)]
    fn load_below<E>(
        &self,
        key: K,
        options: LoadOptions<E>,
        loader: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<V, E> {
        self.memory
            .load_with(key, options, Some(&mut self.begin_loads()), loader)
            .map(|fetched| fetched.value)
    }

    /// The values of `keys`, with those that no tier has loaded together, as the memory cache
    /// [does](cache_core::Cache#loading-in-batches). Each step asks a store once for all the keys.
    pub fn get_or_insert_many_with<I: IntoIterator<Item = (K, V)>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> I,
    ) -> Vec<(K, V)> {
        let Ok(found) =
            self.try_get_or_insert_many_with(keys, |keys| Ok::<_, Infallible>(loader(keys)));
        found
    }

    /// As [`get_or_insert_many_with`](Self::get_or_insert_many_with), for a loader that can fail.
    pub fn try_get_or_insert_many_with<I: IntoIterator<Item = (K, V)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<Vec<(K, V)>, E> {
        self.load_many(keys, |keys| loader(keys).map(Loaded::each))
    }

    /// As `try_get_or_insert_many_with`, for a loader that also gives each value its lifetime or tags.
    pub fn load_many<I: IntoIterator<Item = (K, Loaded<V>)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        loader: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<Vec<(K, V)>, E> {
        self.memory.load_many_with(keys, Some(&mut self.begin_loads()), loader)
    }

    /// The change log is read first, since that may confirm what the memory has.
    fn begin_loads(&self) -> Loads<K, V> {
        block_on(self.shared.catch_up_if_due(Io::Blocking));
        Loads::new(&self.shared)
    }

    #[inline]
    pub(crate) fn hit<E>(&self, key: &K, options: LoadOptions<E>) -> Option<V> {
        if options.is_reload() { None } else { self.memory.get_fresh(key) }
    }
}

pub(crate) fn reloaded<V, E>(
    result: Result<V, E>,
    failure: Option<Arc<str>>,
) -> Result<V, LoadError<E>> {
    let value = result.map_err(|error| LoadError::Failed(Arc::new(error)))?;
    failure.map_or(Ok(value), |cause| Err(LoadError::NotStored(cause)))
}

impl<K: TierKey, V: TierValue, E> LoadTarget<K, V, E, DefaultHashBuilder> for Tiered<K, V> {
    fn memory(&self) -> &Cache<K, V> {
        &self.memory
    }

    fn backing(&self) -> Option<Box<dyn Backing<K, V, E>>> {
        Some(Box::new(Loads::new(&self.shared)))
    }

    fn catch_up(&self) {
        block_on(self.shared.catch_up(Io::Blocking));
    }

    fn catch_up_async(&self) -> Task {
        let shared = self.shared.clone();
        Box::pin(async move { shared.catch_up(Io::Async).await })
    }

    fn insert(&self, key: K, value: V, tags: &[String]) -> Result<(), WriteError> {
        self.insert_tagged(key, value, tags).map_err(WriteError::new)
    }

    fn invalidate_tag(&self, tag: &str) -> Result<(), WriteError> {
        self.invalidate_tag(tag).map_err(WriteError::new)
    }

    fn remove(&self, key: &K) -> Result<bool, WriteError> {
        self.remove(key).map_err(WriteError::new)
    }

    fn clear(&self) -> Result<(), WriteError> {
        self.clear().map_err(WriteError::new)
    }
}
