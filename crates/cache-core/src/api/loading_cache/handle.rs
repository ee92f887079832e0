//! The calls of a `LoadingCache`.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use equivalent::Equivalent;

use super::error::LoadError;
use super::jobs::{GET, Handover, RELOAD, Shared};
use super::target::WriteError;
use crate::api::cache::{Cache, found_in};
use crate::hasher::DefaultHashBuilder;
use crate::loading::{Aged, KeyLoad, Loaded, Loader, Plan};
use crate::stats::Stats;

/// A cache that owns its loader, and keeps its callers from waiting on a slow or failing origin.
/// Clones share it.
///
/// ```
/// use std::time::Duration;
/// use cache_core::{Cache, LoadingCache};
///
/// let (minute, hour) = (Duration::from_secs(60), Duration::from_secs(3_600));
/// let memory = Cache::builder().max_entries(10_000).ttl(hour).refresh_after(minute).stale_on_error(hour);
/// let names: LoadingCache<u64, String, std::io::Error> = LoadingCache::builder(memory.build())
///     .timeout(Duration::from_secs(2))
///     .soft_timeout(Duration::from_millis(50))
///     .retry_after(Duration::from_secs(1))
///     .build(|id| Ok(format!("user {id}")));
///
/// assert_eq!(names.get(&7)?, "user 7");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # What a caller gets
///
/// The lifetimes are those of the [memory cache](crate::Builder). Each key has one load at a time,
/// which runs on another thread or task.
///
/// | The entry is | The caller gets |
/// |---|---|
/// | fresh | Its value, as fast as from [`Cache::get`] |
/// | older than `refresh_after`, or expired within `stale_while_refresh` | Its value at once. A refresh starts |
/// | expired within `stale_on_error` | The new value, or the stale one if the load fails or outlasts the soft or the hard timeout |
/// | missing | The new value, the load's error, or [`LoadError::TimedOut`] |
///
/// A load goes on when its callers have timed out or were cancelled, and its value is stored, unless
/// the key was written or removed meanwhile. A loader may ask the cache for other keys, through a `static`
/// or a `Weak`, since a clone would keep the cache alive. Such a call has no timeout.
///
/// A loader must not need what its blocked callers hold, such as the threads of their rayon pool or of
/// their executor. It then cannot run until they have timed out.
///
/// # Where loads run
///
/// A blocking loader runs on threads that the cache starts as it needs them, and that end after ten idle
/// seconds. With the `tokio` feature, an async loader is spawned on the caller's runtime, or else on the
/// one that the cache was built in. Without either, it is polled on the cache's threads, where it cannot
/// use tokio's timers or sockets. A [spawner](crate::LoadingBuilder::spawner) replaces all of this.
/// While async callers wait, one more thread for all caches keeps their timeouts.
///
/// Dropping the last clone drops the queued and the async loads, and ends each thread once its loader
/// has returned.
///
/// # Observing
///
/// [`stats`](Self::stats) counts loads, failures, timeouts, stale answers and load time, if the memory's
/// statistics are on. Each load runs in a `tracing` span `cache_load`, under the span of the caller that
/// started it, with the fields `value_type`, `keys`, `is_refresh` and `outcome`.
pub struct LoadingCache<K, V, E, S = DefaultHashBuilder> {
    /// Also in `owner`; here it costs a hit nothing.
    pub(super) memory: Cache<K, V, S>,
    pub(super) loader: Loader<K, V, E>,
    pub(super) owner: Arc<Owner<K, V, E, S>>,
}

/// Jobs hold only what is inside, so this is dropped with the last handle.
pub(super) struct Owner<K, V, E, S>(pub(super) Arc<Shared<K, V, E, S>>);

impl<K, V, E, S> Drop for Owner<K, V, E, S> {
    fn drop(&mut self) {
        self.0.scheduler.close();
        self.0.pool.close();
    }
}

/// The calls that return a [`LoadError`] fail when they have no value to give, new or stale. Call the
/// `_async` forms from async code, since the others block while they wait.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl<K, V, E, S> LoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// The value of `key`, which is loaded if need be. The key may be borrowed, and a hit does not copy it.
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        match self.memory.get_fresh(key) {
            Some(value) => Ok(value),
            None => self.load_one(key.to_owned(), GET).map(|it| it.value),
        }
    }

    /// As [`get`](Self::get). The future runs on any executor, and dropping it does not stop the load.
    pub async fn get_async<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.memory.get_fresh(key) {
            return Ok(value);
        }
        Ok(Box::pin(self.load_one_async(key.to_owned(), GET)).await?.value)
    }

    /// As [`get`](Self::get), with the value's [age](Cache#ages) and whether it is stale.
    pub fn get_aged<Q>(&self, key: &Q) -> Result<Aged<V>, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let load = || self.load_one(key.to_owned(), GET).map(Loaded::into_aged);
        self.memory.get_fresh_aged(key).map_or_else(load, Ok)
    }

    /// As [`get_aged`](Self::get_aged).
    pub async fn get_aged_async<Q>(&self, key: &Q) -> Result<Aged<V>, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(hit) = self.memory.get_fresh_aged(key) {
            return Ok(hit);
        }
        Ok(Box::pin(self.load_one_async(key.to_owned(), GET)).await?.into_aged())
    }

    /// Each of `keys` that has a value, once and in order. A batch loader gets all the missing keys in
    /// one call, and any other loads them side by side. The timeouts hold for the whole call, and it
    /// fails if any key does.
    #[doc(alias = "get_all")]
    pub fn get_many(&self, keys: impl IntoIterator<Item = K>) -> Result<Vec<(K, V)>, LoadError<E>> {
        let handover = self.handover();
        let mut keys = self.memory.begin_batch(keys, handover.plan(GET));
        handover.run(&mut keys)?;
        Ok(found_in(keys))
    }

    /// As [`get_many`](Self::get_many).
    pub async fn get_many_async(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<(K, V)>, LoadError<E>> {
        let handover = self.handover();
        let mut keys = self.memory.begin_batch(keys, handover.plan(GET));
        handover.run_async(&mut keys).await?;
        Ok(found_in(keys))
    }

    /// Starts a load of `key` and returns at once. Callers get the old value until it ends.
    ///
    /// The load starts after this call, in place of any that is under way. While an earlier refresh runs, one more
    /// follows it, however often you call. It does nothing while the key's failure is
    /// [remembered](crate::LoadingBuilder::retry_after).
    pub fn refresh(&self, key: K) {
        self.handover().refresh(key);
    }

    /// Loads `key` in place of any load that is under way, whatever is cached or has failed, and waits for
    /// the new value. If the loader fails, the old one stays. If a store does, the error is [`LoadError::NotStored`].
    pub fn reload(&self, key: K) -> Result<V, LoadError<E>> {
        Ok(self.load_one(key, RELOAD)?.value)
    }

    /// As [`reload`](Self::reload).
    pub async fn reload_async(&self, key: K) -> Result<V, LoadError<E>> {
        Ok(self.load_one_async(key, RELOAD).await?.value)
    }

    /// Stores `value` in every tier. A load of `key` that is under way is not stored, and a remembered
    /// failure is forgotten; so it is with any write or removal, through this cache or through the
    /// `Cache` or `Tiered` that it was built over.
    ///
    /// # Errors
    ///
    /// Only if a store fails. Stores are called in place, so async code should use its `Tiered` instead.
    pub fn insert(&self, key: K, value: V) -> Result<(), WriteError> {
        self.owner.0.target.insert(key, value, &[])
    }

    /// As [`insert`](Self::insert), with [tags](Cache#tags). A loader gives tags through a [`Loader`] that
    /// returns [`Loaded::tagged`](crate::Loaded::tagged).
    pub fn insert_tagged(
        &self,
        key: K,
        value: V,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), WriteError> {
        let tags: Vec<_> = tags.into_iter().map(|tag| tag.as_ref().to_owned()).collect();
        self.owner.0.target.insert(key, value, &tags)
    }

    /// Ends the entries that have `tag` in every tier, and keeps running loads that turn out to have it from
    /// being stored. It fails as [`insert`](Self::insert) does.
    pub fn invalidate_tag(&self, tag: impl AsRef<str>) -> Result<(), WriteError> {
        self.owner.0.target.invalidate_tag(tag.as_ref())
    }

    /// Removes `key` from every tier, and says whether any had it. It fails as [`insert`](Self::insert) does.
    #[doc(alias = "invalidate")]
    pub fn remove<Q: ToOwned<Owned = K> + ?Sized>(&self, key: &Q) -> Result<bool, WriteError> {
        self.owner.0.target.remove(&key.to_owned())
    }

    /// Empties every tier. It fails as [`insert`](Self::insert) does.
    #[doc(alias = "invalidate_all")]
    pub fn clear(&self) -> Result<(), WriteError> {
        self.owner.0.target.clear()
    }

    /// The memory's statistics, which include those of the loads.
    pub fn stats(&self) -> Stats {
        self.memory.stats()
    }

    /// The memory cache, to read without loading, to list, to save or to resize.
    pub fn memory(&self) -> &Cache<K, V, S> {
        &self.memory
    }

    /// A clone whose calls start their loads with `loader`, for a loader that needs something that only
    /// the caller has. Entries, limits and loads that are under way are still shared.
    #[must_use]
    pub fn with_loader(&self, loader: Loader<K, V, E>) -> Self {
        Self { memory: self.memory.clone(), loader, owner: self.owner.clone() }
    }

    fn handover(&self) -> Handover<'_, K, V, E, S> {
        Handover::new(&self.owner.0, &self.loader)
    }

    #[cold]
    #[inline(never)]
    fn load_one(&self, key: K, plan: Plan) -> Result<Loaded<V>, LoadError<E>> {
        let handover = self.handover();
        let mut keys = [KeyLoad::new(key, handover.plan(plan))];
        handover.run(&mut keys)?;
        value_in(keys)
    }

    async fn load_one_async(&self, key: K, plan: Plan) -> Result<Loaded<V>, LoadError<E>> {
        let handover = self.handover();
        let mut keys = [KeyLoad::new(key, handover.plan(plan))];
        handover.run_async(&mut keys).await?;
        value_in(keys)
    }
}

fn value_in<K, V, E>([load]: [KeyLoad<K, V>; 1]) -> Result<Loaded<V>, LoadError<E>> {
    load.value.ok_or(LoadError::NotFound)
}

impl<K, V, E, S> Clone for LoadingCache<K, V, E, S> {
    fn clone(&self) -> Self {
        Self { memory: self.memory.clone(), loader: self.loader.clone(), owner: self.owner.clone() }
    }
}

impl<K, V, E, S> fmt::Debug for LoadingCache<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadingCache").field("memory", &self.memory).finish_non_exhaustive()
    }
}

// A loader's panic is caught where it runs, and the rest is as for `Cache`.
impl<K, V, E, S> UnwindSafe for LoadingCache<K, V, E, S> {}
impl<K, V, E, S> RefUnwindSafe for LoadingCache<K, V, E, S> {}
