//! Loading many keys with one call of the loader.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use super::handle::Cache;
use crate::hasher::DefaultHashBuilder;
use crate::loading::{KeyLoad, Loaded, Plan};

/// # Loading in batches
///
/// Each key follows the rules of [loading](#loading). The loader gets the keys that are missing
/// and that nobody else is loading; it is called again only for keys whose other load failed. It
/// returns pairs in any order. A key that it leaves out has no value, and loses any it had; one
/// that it was not asked for is ignored.
///
/// The result has each key that has a value once, in the order of `keys`.
impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The values of `keys`, with the missing ones loaded together.
    ///
    /// ```
    /// use cache_core::Cache;
    ///
    /// let cache = Cache::new(100);
    /// cache.insert(2, 4);
    /// let squares = cache.get_or_insert_many_with([1, 2, 3], |missing| {
    ///     assert_eq!(missing, [1, 3]);
    ///     missing.into_iter().map(|n| (n, n * n))
    /// });
    /// assert_eq!(squares, [(1, 1), (2, 4), (3, 9)]);
    /// ```
    #[doc(alias = "get_all")]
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
    ///
    /// # Errors
    ///
    /// The loader's, unless every key it was asked for has an older value that may be served.
    pub fn try_get_or_insert_many_with<I: IntoIterator<Item = (K, V)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<Vec<(K, V)>, E> {
        self.load_many_with(keys, None, |missing| loader(missing).map(Loaded::each))
    }

    /// As [`get_or_insert_many_with`](Self::get_or_insert_many_with), for an async loader.
    pub async fn get_or_insert_many_async<F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Vec<(K, V)>
    where
        F: Future<Output: IntoIterator<Item = (K, V)>>,
    {
        let loader = |keys| {
            let loading = loader(keys);
            async { Ok::<_, Infallible>(loading.await) }
        };
        let Ok(found) = self.try_get_or_insert_many_async(keys, loader).await;
        found
    }

    /// As [`try_get_or_insert_many_with`](Self::try_get_or_insert_many_with), for an async loader.
    ///
    /// # Errors
    ///
    /// As for `try_get_or_insert_many_with`.
    pub async fn try_get_or_insert_many_async<F, I, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<(K, V)>, E>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
    {
        let loader = |missing| {
            let loading = loader(missing);
            async { loading.await.map(Loaded::each) }
        };
        self.load_many_with_async(keys, None, loader).await
    }

    /// Each key once, and done if it is a hit.
    pub(crate) fn begin_batch(
        &self,
        keys: impl IntoIterator<Item = K>,
        plan: Plan,
    ) -> Vec<KeyLoad<K, V>> {
        let mut seen = hashbrown::HashSet::with_hasher(DefaultHashBuilder::default());
        let distinct = keys.into_iter().filter(|key| seen.insert(key.clone()));
        let begin = |key| match self.get_fresh(&key) {
            Some(value) => KeyLoad::hit(key, value),
            None => KeyLoad::new(key, plan),
        };
        distinct.map(begin).collect()
    }
}

pub(crate) fn found_in<K, V>(keys: Vec<KeyLoad<K, V>>) -> Vec<(K, V)> {
    keys.into_iter().filter_map(|load| Some((load.key, load.value?.value))).collect()
}
