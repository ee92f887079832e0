//! Memoizing a closure at run time, with no macro.

use std::fmt;
use std::hash::Hash;

use cache_core::Cache;

use crate::runtime::Shape;
use crate::runtime::miss::Load;

/// A function of one argument with a cache in front. For several arguments, take a tuple.
///
/// Calls follow the cache's [loading](Cache#loading) rules: those with one argument run the
/// function once, and those with different arguments never wait for each other.
///
/// ```
/// use cache_memo::{Cache, Memoized};
///
/// let factor = 3;
/// let scale = Memoized::new(Cache::new(100), |n: u64| n * factor);
/// assert_eq!(scale.call(2), 6);
///
/// let parse = Memoized::fallible(Cache::new(100), |text: String| async move { text.parse::<u8>() });
/// # futures_lite::future::block_on(async {
/// assert!(parse.call_async("256".into()).await.is_err());
/// assert!(parse.cache().is_empty());
/// # });
/// ```
#[derive(Clone)]
pub struct Memoized<K, V, F, M = Plain> {
    cache: Cache<K, V>,
    function: F,
    mode: M,
}

/// The mode of a [`Memoized`] that caches whatever its function returns.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Plain;

/// The mode of a [`Memoized`] whose function returns a `Result`, of which `Ok` is cached.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Fallible;

/// How a mode reads a return type `R` into a cached `V`.
#[diagnostic::on_unimplemented(
    message = "a function that returns `{R}` cannot fill a cache of `{V}`",
    note = "use `Memoized::fallible` for a `Result`, and `call_async` for an async function"
)]
pub trait Mode<R, V> {
    type Error;

    fn shape(&self) -> Shape<R, V, Self::Error>;
}

impl<V> Mode<V, V> for Plain {
    type Error = crate::runtime::shape::NoError;

    fn shape(&self) -> Shape<V, V, Self::Error> {
        crate::runtime::plain()
    }
}

impl<V, E> Mode<Result<V, E>, V> for Fallible {
    type Error = E;

    fn shape(&self) -> Shape<Result<V, E>, V, E> {
        crate::runtime::fallible()
    }
}

impl<K, V, F> Memoized<K, V, F> {
    /// Caches all that `function` returns. For a `Result`, use [`fallible`](Memoized::fallible).
    ///
    /// The arguments alone are the key, so `cache` must not serve another function.
    pub fn new<R>(cache: Cache<K, V>, function: F) -> Self
    where
        F: Fn(K) -> R,
    {
        Self { cache, function, mode: Plain }
    }
}

impl<K, V, F> Memoized<K, V, F, Fallible> {
    /// As [`new`](Memoized::new), but caches `Ok` values and passes errors on.
    pub fn fallible<R>(cache: Cache<K, V>, function: F) -> Self
    where
        F: Fn(K) -> R,
    {
        Self { cache, function, mode: Fallible }
    }
}

impl<K: Hash + Eq + Clone, V: Clone, F: Fn(K) -> R, R, M> Memoized<K, V, F, M> {
    /// The cached result for `argument`, or else the function's.
    pub fn call(&self, argument: K) -> R
    where
        M: Mode<R, V>,
    {
        self.hit(&argument).unwrap_or_else(|| self.run(argument, false))
    }

    /// Runs the function and replaces the cached result.
    pub fn refresh(&self, argument: K) -> R
    where
        M: Mode<R, V>,
    {
        self.run(argument, true)
    }

    /// As [`call`](Self::call), for a function that returns a future.
    pub async fn call_async(&self, argument: K) -> R::Output
    where
        R: Future,
        M: Mode<R::Output, V>,
    {
        if let Some(hit) = self.hit(&argument) {
            return hit;
        }
        self.run_async(argument, false).await
    }

    /// As [`refresh`](Self::refresh), for a function that returns a future.
    pub async fn refresh_async(&self, argument: K) -> R::Output
    where
        R: Future,
        M: Mode<R::Output, V>,
    {
        self.run_async(argument, true).await
    }

    /// Runs the function without touching the cache.
    pub fn uncached(&self, argument: K) -> R {
        (self.function)(argument)
    }

    /// Forgets the result for `argument`, and says whether there was one.
    pub fn invalidate(&self, argument: &K) -> bool {
        self.cache.remove(argument).is_some()
    }

    /// The cache, keyed by argument.
    pub fn cache(&self) -> &Cache<K, V> {
        &self.cache
    }

    fn hit<T>(&self, argument: &K) -> Option<T>
    where
        M: Mode<T, V>,
    {
        self.cache.get_fresh(argument).map(|value| (self.mode.shape().join)(Ok(value)))
    }

    fn run(&self, argument: K, forced: bool) -> R
    where
        M: Mode<R, V>,
    {
        let miss = Load::typed(&self.cache, argument.clone(), forced);
        miss.load(&self.mode.shape(), |_| Some(Vec::new()), || self.uncached(argument))
    }

    async fn run_async(&self, argument: K, forced: bool) -> R::Output
    where
        R: Future,
        M: Mode<R::Output, V>,
    {
        let miss = Load::typed(&self.cache, argument.clone(), forced);
        miss.load_async(&self.mode.shape(), |_| Some(Vec::new()), async {
            self.uncached(argument).await
        })
        .await
    }
}

impl<K, V, F, M> fmt::Debug for Memoized<K, V, F, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memoized").field("cache", &self.cache).finish_non_exhaustive()
    }
}
