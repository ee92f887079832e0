//! The function that a `LoadingCache` calls.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use super::call::Values;
use super::loaded::Loaded;

type Answer<K, V, E> = Result<Values<K, V>, E>;
type Loading<K, V, E> = Pin<Box<dyn Future<Output = Answer<K, V, E>> + Send>>;

pub(crate) enum Function<K, V, E> {
    Blocking(Box<dyn Fn(Vec<K>) -> Answer<K, V, E> + Send + Sync>),
    Async(Box<dyn Fn(Vec<K>) -> Loading<K, V, E> + Send + Sync>),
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
}

impl<K: Send + 'static, V: 'static, E: 'static> Loader<K, V, E> {
    /// A function that loads one key, and may block.
    pub fn new(load: impl Fn(&K) -> Result<Loaded<V>, E> + Send + Sync + 'static) -> Self {
        let function = Function::Blocking(Box::new(move |keys| load(&keys[0]).map(Values::One)));
        Self { function: function.into(), is_batch: false }
    }

    /// An async function that loads one key.
    pub fn new_async<F>(load: impl Fn(K) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Loaded<V>, E>> + Send + 'static,
    {
        let function = Function::Async(Box::new(move |mut keys| {
            let loading = load(keys.swap_remove(0));
            Box::pin(async { loading.await.map(Values::One) })
        }));
        Self { function: function.into(), is_batch: false }
    }

    /// A function that loads many keys, and may block. It returns pairs in any order.
    pub fn batch<I>(load: impl Fn(Vec<K>) -> Result<I, E> + Send + Sync + 'static) -> Self
    where
        I: IntoIterator<Item = (K, Loaded<V>)>,
    {
        let function = Function::Blocking(Box::new(move |keys| load(keys).map(Values::many)));
        Self { function: function.into(), is_batch: true }
    }

    /// An async function that loads many keys.
    pub fn batch_async<F, I>(load: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, Loaded<V>)>,
    {
        let function = Function::Async(Box::new(move |keys| {
            let loading = load(keys);
            Box::pin(async { loading.await.map(Values::many) })
        }));
        Self { function: function.into(), is_batch: true }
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
        Self { function: self.function.clone(), is_batch: self.is_batch }
    }
}

impl<K, V, E> fmt::Debug for Loader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").field("is_batch", &self.is_batch).finish_non_exhaustive()
    }
}
