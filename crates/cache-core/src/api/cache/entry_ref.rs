//! Loading by a borrowed key, and learning who loaded.

use std::convert::Infallible;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::handle::Cache;
use crate::loading::{Fetched, LoadOptions, Loaded};

impl<K, V, S> Cache<K, V, S> {
    /// Starts a [loading](#loading) call for a borrowed key, which is made into an owned one only on a
    /// miss. Its result also says whether this call ran the loader.
    ///
    /// ```
    /// let lengths = cache_core::Cache::<String, usize>::new(100);
    /// let first = lengths.entry_ref("four").or_insert_with(|| 4);
    /// let second = lengths.entry_ref("four").or_insert_with(|| 4);
    /// assert_eq!((first.value, first.is_loaded, second.is_loaded), (4, true, false));
    /// ```
    #[doc(alias("get_with_by_ref", "entry_by_ref", "is_fresh"))]
    #[inline]
    pub fn entry_ref<'a, Q: ?Sized>(&'a self, key: &'a Q) -> EntryRef<'a, K, V, S, Q> {
        EntryRef { cache: self, key }
    }
}

/// A borrowed key in a cache, from [`Cache::entry_ref`]. Each method does what the method of [`Cache`]
/// whose name starts with `get_` does, and fails as that does.
#[must_use]
pub struct EntryRef<'a, K, V, S, Q: ?Sized> {
    cache: &'a Cache<K, V, S>,
    key: &'a Q,
}

#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl<K, V: Clone, S: BuildHasher, Q> EntryRef<'_, K, V, S, Q>
where
    K: Hash + Eq + Clone,
    Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    /// See [`Cache::get_or_insert_with`].
    #[inline]
    pub fn or_insert_with(self, loader: impl FnOnce() -> V) -> Fetched<V> {
        let Ok(fetched) = self.or_try_insert_with(|| Ok::<_, Infallible>(loader()));
        fetched
    }

    /// See [`Cache::try_get_or_insert_with`].
    #[inline]
    pub fn or_try_insert_with<E>(
        self,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Fetched<V>, E> {
        self.load(LoadOptions::new(), loader)
    }

    /// See [`Cache::try_get_or_insert_shared`].
    #[inline]
    pub fn or_try_insert_shared<E: Send + Sync + 'static>(
        self,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Fetched<V>, Arc<E>> {
        self.load(LoadOptions::new().share_errors(), || loader().map_err(Arc::new))
    }

    /// See [`Cache::get_or_insert_async`].
    pub async fn or_insert_async(self, loader: impl Future<Output = V>) -> Fetched<V> {
        let Ok(fetched) =
            self.load_async(LoadOptions::new(), pin!(loader), Ok::<_, Infallible>).await;
        fetched
    }

    /// See [`Cache::try_get_or_insert_async`].
    pub async fn or_try_insert_async<E>(
        self,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<Fetched<V>, E> {
        self.load_async(LoadOptions::new(), pin!(loader), |result| result).await
    }

    /// See [`Cache::try_get_or_insert_shared_async`].
    pub async fn or_try_insert_shared_async<E: Send + Sync + 'static>(
        self,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<Fetched<V>, Arc<E>> {
        let options = LoadOptions::new().share_errors();
        self.load_async(options, pin!(loader), |result| result.map_err(Arc::new)).await
    }

    #[inline]
    fn load<E>(
        self,
        options: LoadOptions<E>,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Fetched<V>, E> {
        match self.cache.get_fresh(self.key) {
            Some(value) => Ok(Fetched { value, is_loaded: false }),
            None => self
                .cache
                .load_with(self.key.to_owned(), options, None, || loader().map(Loaded::new)),
        }
    }

    async fn load_async<T, E>(
        self,
        options: LoadOptions<E>,
        loader: impl Future<Output = T> + Unpin,
        split: fn(T) -> Result<V, E>,
    ) -> Result<Fetched<V>, E> {
        if let Some(value) = self.cache.get_fresh(self.key) {
            return Ok(Fetched { value, is_loaded: false });
        }
        let loader = async { split(loader.await).map(Loaded::new) };
        self.cache.load_with_async(self.key.to_owned(), options, None, loader).await
    }
}

impl<K, V, S, Q: ?Sized> fmt::Debug for EntryRef<'_, K, V, S, Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EntryRef").finish_non_exhaustive()
    }
}
