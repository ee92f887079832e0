//! Loading one key.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::{Arc, PoisonError};

use super::handle::{Cache, Fallback};
use crate::loading::{LoadOptions, Loaded};
use crate::shard::Want;

/// # Loading
///
/// Callers that miss one key together share one load, whether they are threads or tasks: one runs
/// its loader, unlocked, and the others get its value. Different keys never wait for each other. For
/// timeouts and refreshes in the background, use a [`LoadingCache`](crate::LoadingCache).
///
/// - If the loader fails, panics or is cancelled, only its own caller sees that. Nothing is stored,
///   and one of the waiters runs its loader next. If that fails too, the rest all run theirs at once,
///   so none waits for more than three loads. To have one failure answer them all, use
///   [`try_get_or_insert_shared`](Self::try_get_or_insert_shared).
/// - If the key is written, removed or cleared during the load, the value still goes to those
///   already waiting, but is not stored. Later callers start a new load.
/// - A loader may use the cache. Where waiting would never end, because the load depends on the
///   waiter, the waiter runs its own loader and keeps the value to itself. This covers a loader
///   that asks for its own key, loaders that ask for each other's, and a blocking call on the
///   thread of a suspended async load.
///
/// When a load may be stuck, one waiter runs its own loader beside it, and the first value to come
/// goes to everyone:
///
/// | The load | The waiter | It takes over |
/// |---|---|---|
/// | is a future that was woken and is not polled | a task | 0.3 seconds after the wake-up. It keeps its thread busy meanwhile, unless `load_wait` is set |
/// | is a future, whose executor the waiter may be blocking | a thread | after 2 seconds |
/// | waits for parallel work in a rayon pool | a thread of that pool | after a few milliseconds |
/// | runs outside a rayon pool | a thread of a pool | after 2 seconds |
/// | is any other | any | after [`load_wait`](crate::Builder::load_wait), by default 30 seconds |
///
/// The futures run on any executor, and are `Send` if the loader is.
impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The value of `key`, computed by `loader` and stored if it is missing.
    #[doc(alias = "get_with")]
    #[inline]
    pub fn get_or_insert_with(&self, key: K, loader: impl FnOnce() -> V) -> V {
        let Ok(value) = self.load(key, || Ok::<_, Infallible>(Loaded::new(loader())));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's, unless an older value may be served instead: see
    /// [`Builder::stale_on_error`](crate::Builder::stale_on_error). Errors are never stored.
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.load(key, || loader().map(Loaded::new))
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), but when the loader fails, all who
    /// waited for it with this call and this error type get its error, and run no loader of their own.
    ///
    /// # Errors
    ///
    /// This loader's or the awaited one's, unless an older value may be served instead.
    #[doc(alias = "try_get_with")]
    pub fn try_get_or_insert_shared<E: Send + Sync + 'static>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        if let Some(value) = self.get_fresh(&key) {
            return Ok(value);
        }
        let loader = || loader().map(Loaded::new).map_err(Arc::new);
        self.load_with(key, LoadOptions::new().share_errors(), None, loader).map(|it| it.value)
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), for a loader that also
    /// decides how long its value is kept.
    ///
    /// ```
    /// use std::time::Duration;
    /// use cache_core::{Cache, Loaded, Ttl};
    ///
    /// let tokens: Cache<&str, String> = Cache::new(100);
    /// let token = tokens.load("api", || {
    ///     let (token, valid_for) = ("secret".to_string(), Duration::from_secs(300));
    ///     Ok::<_, std::io::Error>(Loaded::with_ttl(token, valid_for))
    /// })?;
    /// assert!(tokens.ttl_of("api") < Some(Ttl::Never));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for `try_get_or_insert_with`.
    #[inline]
    pub fn load<E>(&self, key: K, loader: impl FnOnce() -> Result<Loaded<V>, E>) -> Result<V, E> {
        match self.get_fresh(&key) {
            Some(value) => Ok(value),
            None => self.load_with(key, LoadOptions::new(), None, loader).map(|it| it.value),
        }
    }

    /// The value of `key`, or else what the cache's [loader](crate::Builder::loader) or
    /// [default value](crate::Builder::default_value) gives. With neither, a miss is `None`.
    ///
    /// ```
    /// use cache_core::Cache;
    ///
    /// let squares = Cache::builder().loader(|n: &u64| n * n).build();
    /// assert_eq!(squares.get_or_load(12), Some(144));
    /// assert_eq!(squares.get(&12), Some(144));
    /// ```
    #[expect(clippy::needless_pass_by_value, reason = "every loading call takes its key by value")]
    pub fn get_or_load(&self, key: K) -> Option<V> {
        if let Some(value) = self.get_fresh(&key) {
            return Some(value);
        }
        let fallback = self.inner.fallback.read().unwrap_or_else(PoisonError::into_inner).clone();
        let default = match fallback {
            Some(Fallback::Loader(loader)) => {
                let load = || Ok::<_, Infallible>(Loaded::new(loader(&key)));
                let Ok(fetched) = self.load_with(key.clone(), LoadOptions::new(), None, load);
                return Some(fetched.value);
            }
            Some(Fallback::Value(value)) => Some(value),
            None => None,
        };
        // It may be due for a refresh that nobody can run.
        let value = self.lookup_current(&key, Want::Alive, |_, value| value.clone());
        self.report_read(Some(&key), value.as_ref());
        value.or(default)
    }

    /// The value of `key`, awaited from `loader` and stored if it is missing. On a hit `loader`
    /// is never polled.
    ///
    /// ```
    /// # futures_lite::future::block_on(async {
    /// let cache = cache_core::Cache::new(100);
    /// assert_eq!(cache.get_or_insert_async("k", async { 7 }).await, 7);
    /// # });
    /// ```
    pub async fn get_or_insert_async(&self, key: K, loader: impl Future<Output = V>) -> V {
        let wrap = |value| Ok::<_, Infallible>(Loaded::new(value));
        let Ok(value) = self.load_mapped(key, pin!(loader), LoadOptions::new(), wrap).await;
        value
    }

    /// As [`get_or_insert_async`](Self::get_or_insert_async), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        self.load_mapped(key, pin!(loader), LoadOptions::new(), |result| result.map(Loaded::new))
            .await
    }

    /// As [`try_get_or_insert_shared`](Self::try_get_or_insert_shared), for an async loader.
    ///
    /// # Errors
    ///
    /// As for `try_get_or_insert_shared`.
    pub async fn try_get_or_insert_shared_async<E: Send + Sync + 'static>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        let share = |result: Result<V, E>| result.map(Loaded::new).map_err(Arc::new);
        self.load_mapped(key, pin!(loader), LoadOptions::new().share_errors(), share).await
    }

    /// As [`load`](Self::load), for an async loader.
    ///
    /// # Errors
    ///
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn load_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, E> {
        self.load_mapped(key, pin!(loader), LoadOptions::new(), |result| result).await
    }

    /// Runs `loader` even if `key` has a value, and replaces it. Meanwhile other callers get the
    /// old value; a load already under way is not stored.
    ///
    /// # Errors
    ///
    /// The loader's. The old value stays.
    #[doc(alias = "refresh")]
    pub fn reload<E>(&self, key: K, loader: impl FnOnce() -> Result<Loaded<V>, E>) -> Result<V, E> {
        self.load_with(key, LoadOptions::new().reload(true), None, loader).map(|it| it.value)
    }

    /// As [`reload`](Self::reload), for an async loader.
    ///
    /// # Errors
    ///
    /// The loader's. The old value stays.
    pub async fn reload_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, E> {
        let options = LoadOptions::new().reload(true);
        self.load_with_async(key, options, None, pin!(loader)).await.map(|it| it.value)
    }

    /// Takes the loader pinned, so that nested futures do not each hold a copy of it.
    async fn load_mapped<T, E>(
        &self,
        key: K,
        loader: impl Future<Output = T> + Unpin,
        options: LoadOptions<E>,
        into_loaded: impl FnOnce(T) -> Result<Loaded<V>, E>,
    ) -> Result<V, E> {
        if let Some(value) = self.get_fresh(&key) {
            return Ok(value);
        }
        let loader = async { into_loaded(loader.await) };
        self.load_with_async(key, options, None, loader).await.map(|it| it.value)
    }
}
