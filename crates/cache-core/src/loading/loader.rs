//! The function that a `LoadingCache` calls.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use super::call::Values;
use super::loaded::{Aged, Loaded};

type Answer<K, V, E> = Result<Values<K, V>, E>;
type Loading<K, V, E> = Pin<Box<dyn Future<Output = Answer<K, V, E>> + Send>>;

/// It gets the keys, and for a single key any old value.
type Load<K, V, R> = Box<dyn Fn(Vec<K>, Option<Aged<V>>) -> R + Send + Sync>;

pub(crate) enum Function<K, V, E> {
    Blocking(Load<K, V, Answer<K, V, E>>),
    Async(Load<K, V, Loading<K, V, E>>),
}

/// Any loader of a [`LoadingCache`](crate::LoadingCache), with each value as a [`Loaded`], so that it
/// can also say how long to keep that value. Clones share the function.
///
/// ```
/// use std::time::Duration;
/// use cache_core::loading::Loader;
/// use cache_core::{Cache, Loaded, LoadingCache};
///
/// let loader = Loader::new(|service: &String| {
///     let (token, valid_for) = (format!("token for {service}"), Duration::from_secs(300));
///     Ok::<_, std::io::Error>(Loaded::with_ttl(token, valid_for))
/// });
/// let tokens = LoadingCache::builder(Cache::new(100)).build_with(loader);
/// assert_eq!(tokens.get("mail")?, "token for mail");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Loader<K, V, E> {
    pub(crate) function: Arc<Function<K, V, E>>,
    /// Otherwise it is called with one key.
    pub(crate) is_batch: bool,
    pub(crate) wants_old: bool,
}

impl<K: Send + 'static, V: 'static, E: 'static> Loader<K, V, E> {
    /// A function that loads one key, and may block.
    pub fn new(load: impl Fn(&K) -> Result<Loaded<V>, E> + Send + Sync + 'static) -> Self {
        Self { wants_old: false, ..Self::revalidating(move |key, _| load(key)) }
    }

    /// As [`new`](Self::new), for a function that also gets the value that it is to replace, as that of
    /// [`Cache::revalidate`](crate::Cache::revalidate) does.
    pub fn revalidating(
        load: impl Fn(&K, Option<Aged<V>>) -> Result<Loaded<V>, E> + Send + Sync + 'static,
    ) -> Self {
        let function =
            Function::Blocking(Box::new(move |keys, old| load(&keys[0], old).map(Values::One)));
        Self { function: function.into(), is_batch: false, wants_old: true }
    }

    /// An async function that loads one key.
    pub fn new_async<F>(load: impl Fn(K) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Loaded<V>, E>> + Send + 'static,
    {
        Self { wants_old: false, ..Self::revalidating_async(move |key, _| load(key)) }
    }

    /// As [`revalidating`](Self::revalidating), for an async function.
    pub fn revalidating_async<F>(
        load: impl Fn(K, Option<Aged<V>>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Loaded<V>, E>> + Send + 'static,
    {
        let function = Function::Async(Box::new(move |mut keys, old| {
            let loading = load(keys.swap_remove(0), old);
            Box::pin(async { loading.await.map(Values::One) })
        }));
        Self { function: function.into(), is_batch: false, wants_old: true }
    }

    /// A function that loads many keys, and may block. It returns pairs in any order.
    pub fn batch<I>(load: impl Fn(Vec<K>) -> Result<I, E> + Send + Sync + 'static) -> Self
    where
        I: IntoIterator<Item = (K, Loaded<V>)>,
    {
        let function = Function::Blocking(Box::new(move |keys, _| load(keys).map(Values::many)));
        Self { function: function.into(), is_batch: true, wants_old: false }
    }

    /// An async function that loads many keys.
    pub fn batch_async<F, I>(load: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, Loaded<V>)>,
    {
        let function = Function::Async(Box::new(move |keys, _| {
            let loading = load(keys);
            Box::pin(async { loading.await.map(Values::many) })
        }));
        Self { function: function.into(), is_batch: true, wants_old: false }
    }
}

/// A loader that finds no key, for a cache whose calls [bring their own](crate::LoadingCache::with_loader).
impl<K: Send + 'static, V: 'static, E: 'static> Default for Loader<K, V, E> {
    fn default() -> Self {
        Self::batch(|_| Ok([]))
    }
}

impl<K, V, E> Clone for Loader<K, V, E> {
    fn clone(&self) -> Self {
        Self { function: self.function.clone(), ..*self }
    }
}

impl<K, V, E> fmt::Debug for Loader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").field("is_batch", &self.is_batch).finish_non_exhaustive()
    }
}
