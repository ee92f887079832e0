//! Loading one key.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::PoisonError;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::handle::{Cache, Fallback};
use super::role::Role;
use crate::loading::{Loaded, Runner};
use crate::shard::Want;

/// # Loading
///
/// Callers that miss one key together share one load, whether they are threads or tasks: one runs
/// its loader, unlocked, and the others get its value. Different keys never wait for each other.
///
/// - If the loader fails, panics or is cancelled, only its own caller sees that. Nothing is
///   stored, and one of the waiters runs its loader next, so in an outage they fail one after
///   another. To fail together, cache a cloneable `Result` with a short [`Loaded::with_ttl`].
/// - If the key is written, removed or cleared during the load, the value still goes to those
///   already waiting, but is not stored. Later callers start a new load.
/// - A loader may use the cache. Where waiting would never end, because the load depends on the
///   waiter, the waiter runs its own loader and keeps the value to itself. This covers a loader
///   that asks for its own key, loaders that ask for each other's, and a blocking call on the
///   thread of a suspended async load.
/// - A blocking call waits two seconds for an async load, and then starts a new load in its place,
///   in case it is blocking that load's executor.
/// - The cache cannot detect these two deadlocks: waiting for a load whose future is kept but no
///   longer polled, and waiting in a thread or task that the key's own loader is waiting for.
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
    #[doc(alias = "try_get_with")]
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.load(key, || loader().map(Loaded::new))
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
            None => self.load_missing(key, |_, _| loader()),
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
    pub fn get_or_load(&self, key: K) -> Option<V> {
        if let Some(value) = self.get_fresh(&key) {
            return Some(value);
        }
        let fallback = self.inner.fallback.read().unwrap_or_else(PoisonError::into_inner).clone();
        let default = match fallback {
            Some(Fallback::Loader(loader)) => {
                return self.load_missing(key, |key, _| Ok::<_, ()>(Loaded::new(loader(key)))).ok();
            }
            Some(Fallback::Value(value)) => Some(value),
            None => None,
        };
        // It may be due for a refresh that nobody can run.
        let value = self.lookup(&key, Want::Alive, |_, value| value.clone());
        self.report_read(Some(&key), value.as_ref());
        value.or(default)
    }

    /// For cache-tier. The loader is also told whether the load is circular, and so is not stored.
    #[doc(hidden)]
    #[inline(never)]
    pub fn load_missing<E>(
        &self,
        key: K,
        loader: impl FnOnce(&K, bool) -> Result<Loaded<V>, E>,
    ) -> Result<V, E> {
        let runner = Runner::new();
        let mut role = self.first_role(key, &runner);
        loop {
            role = match role {
                Role::Ready(value) => return Ok(value),
                Role::Wait(key, waiters) => self.role_after(waiters.block(), key, &runner),
                Role::Load(load) => {
                    let result = runner.run(|| loader(load.key(), load.is_circular()));
                    return load.finish(result);
                }
            }
        }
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
        let Ok(value) = self.load_mapped(key, pin!(loader), None, wrap).await;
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
        self.load_mapped(key, pin!(loader), None, |result| result.map(Loaded::new)).await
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
        self.load_mapped(key, pin!(loader), None, |result| result).await
    }

    /// Runs `loader` even if `key` has a value, and replaces it. Meanwhile other callers get the
    /// old value; a load already under way is not stored.
    ///
    /// # Errors
    ///
    /// The loader's. The old value stays.
    #[doc(alias = "refresh")]
    pub fn reload<E>(&self, key: K, loader: impl FnOnce() -> Result<Loaded<V>, E>) -> Result<V, E> {
        let runner = Runner::new();
        let load = self.supersede(key, &runner);
        runner.run(loader).map(|loaded| load.succeed(loaded))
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
        let runner = Runner::new();
        let load = self.supersede(key, &runner);
        runner.run_async(loader).await.map(|loaded| load.succeed(loaded))
    }

    /// Takes the loader pinned, so that nested futures do not each hold a copy of it.
    /// For cache-tier, `is_circular` is set as in `load_missing` before the loader is polled.
    #[doc(hidden)]
    pub async fn load_mapped<T, E>(
        &self,
        key: K,
        loader: impl Future<Output = T> + Unpin,
        is_circular: Option<&AtomicBool>,
        into_loaded: impl FnOnce(T) -> Result<Loaded<V>, E>,
    ) -> Result<V, E> {
        if let Some(value) = self.get_fresh(&key) {
            return Ok(value);
        }
        let runner = Runner::new();
        let mut role = self.first_role(key, &runner);
        loop {
            role = match role {
                Role::Ready(value) => return Ok(value),
                Role::Wait(key, waiters) => self.role_after(waiters.wait().await, key, &runner),
                Role::Load(load) => {
                    is_circular.inspect(|flag| flag.store(load.is_circular(), Relaxed));
                    return load.finish(into_loaded(runner.run_async(loader).await));
                }
            }
        }
    }
}
