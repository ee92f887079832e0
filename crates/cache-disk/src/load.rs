//! Computing a missing value once, across threads and processes.
//!
//! A memory cache that stores nothing runs the load, and so elects one caller in this process. The
//! key's lock file is that caller's lease against the other processes.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use cache_core::loading::{Backing, LoadOptions, Replies, Reply, Request};
use cache_core::{Counter, Counters, Loaded};
use cache_tier::store_kit::LockFile;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::Inner;
use crate::directory::{self, Id, LOCK};
use crate::error::{Context, Result};
use crate::{Codec, DiskCache, DiskError, Ttl};

/// Whether stored bytes will do. Those of another type are as good as missing.
pub(crate) type Usable = fn(&[u8]) -> bool;

pub(crate) fn decodes<T: DeserializeOwned>(bytes: &[u8]) -> bool {
    Codec::decode::<T>(bytes).is_ok()
}

type Requests = Vec<(String, Request<Vec<u8>>)>;

/// The steps that the directory adds to one load.
pub(crate) struct Steps {
    cache: DiskCache,
    usable: Usable,
    /// Held or not, its removal cancels the load.
    lock: Option<LockFile>,
}

impl Steps {
    pub(crate) fn new(cache: &DiskCache, usable: Usable) -> Self {
        Self { cache: cache.clone(), usable, lock: None }
    }

    fn answer(&mut self, requests: Requests) -> Result<Vec<Reply<Vec<u8>>>> {
        let reply = |(key, request): (String, _)| match request {
            Request::Fetch => {
                Ok(self.fetch(&key)?.map(Loaded::uncached).map_or(Reply::Nothing, Reply::Found))
            }
            Request::Lease => {
                let lock = self.lock.insert(self.cache.live()?.try_lock(&key)?);
                Ok(if lock.is_held() { Reply::Leased } else { Reply::Taken })
            }
            Request::Store(Some(loaded))
                if !self.store(&key, Loaded::<Vec<u8>>::parts(&loaded).0)? =>
            {
                Ok(Reply::Outdated)
            }
            _ => Ok(Reply::Nothing),
        };
        requests.into_iter().map(reply).collect()
    }

    fn fetch(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let inner = self.cache.live()?;
        Ok(inner
            .counting(inner.fetch(key))?
            .map(|it| it.bytes)
            .filter(|bytes| (self.usable)(bytes)))
    }

    /// Stores what the loader gave, unless the key was written or removed meanwhile. Says which.
    fn store(&mut self, key: &str, bytes: &[u8]) -> Result<bool> {
        let (Some(lock), inner) = (self.lock.take(), self.cache.live()?) else { return Ok(false) };
        let is_wanted = || Ok(self.fetch(key)?.is_none() && lock.is_in_place());
        let is_stored = inner.counting(inner.insert_if(key, bytes, Ttl::Never, is_wanted))?;
        // A removal takes the lock file first, so one that came just before the rename shows here.
        if is_stored && lock.is_held() && !lock.is_in_place() {
            return self.cache.remove(key).map(|_| false);
        }
        Ok(is_stored)
    }
}

impl<E: From<DiskError>> Backing<String, Vec<u8>, E> for Steps {
    fn perform(&mut self, requests: Requests) -> Result<Vec<Reply<Vec<u8>>>, E> {
        Ok(self.answer(requests)?)
    }

    /// Each step holds a blocking thread only briefly, so waiters cannot starve the lock's holder.
    fn perform_async<'a>(&'a mut self, requests: Requests) -> Replies<'a, Vec<u8>, E>
    where
        E: 'a,
    {
        let mut moved = std::mem::replace(self, Self::new(&self.cache, self.usable));
        let work = move || Ok::<_, DiskError>((moved.answer(requests)?, moved));
        Box::pin(async {
            #[cfg(feature = "tokio")]
            let (replies, moved) = crate::asynchronous::off_executor(work).await?;
            #[cfg(not(feature = "tokio"))]
            let (replies, moved) = work()?;
            *self = moved;
            Ok(replies)
        })
    }

    fn lease_wait(&self) -> Duration {
        self.cache.0.settings.lock_timeout
    }

    fn accepts(&self, bytes: &Vec<u8>) -> bool {
        (self.usable)(bytes)
    }
}

/// Counts a loader's run when dropped: as a failure, unless it has [ended](Self::end) well.
pub(crate) struct LoadCount<'a>(&'a Counters, Counter);

impl<'a> LoadCount<'a> {
    pub(crate) fn begin(cache: &'a DiskCache) -> Self {
        Self(&cache.0.counters, Counter::LoadFailures)
    }

    pub(crate) fn end<E>(mut self, result: Result<Vec<u8>, E>) -> Result<Loaded<Vec<u8>>, E> {
        result.map(Loaded::uncached).inspect(|_| self.1 = Counter::Loads)
    }
}

impl Drop for LoadCount<'_> {
    fn drop(&mut self) {
        self.0.count(self.1);
    }
}

impl Inner {
    pub(crate) fn try_lock(&self, key: &str) -> Result<LockFile> {
        self.try_lock_at(&self.directory.work_file(Id::of(key), LOCK))
    }

    pub(crate) fn try_lock_at(&self, path: &Path) -> Result<LockFile> {
        let mut options = File::options();
        let file =
            self.directory.open_work_file(path, options.read(true).append(true).create(true))?;
        LockFile::try_lock(file, path.into()).context("lock", path)
    }

    pub(crate) fn cancel_load(&self, key: &str) -> Result<()> {
        if self.directory.has_work()? {
            directory::remove(&self.directory.work_file(Id::of(key), LOCK))?;
            self.directory.cancel_tokens(Id::of(key), None)?;
        }
        self.loads.remove(key);
        Ok(())
    }

    pub(crate) fn cancel_all_loads(&self) -> Result<()> {
        for path in self.directory.work_files(LOCK)? {
            directory::remove(&path)?;
        }
        self.directory.cancel_tokens_where(|_| Ok(true))?;
        self.loads.clear();
        Ok(())
    }
}

/// # Loading
///
/// Callers that miss one key together, in any threads and processes, share one load. If the loader
/// fails or its process is killed, the next caller loads. If the key is written or removed during
/// the load, the value is returned but not stored; only a write in the last microseconds
/// before its own can lose to it. A caller that has waited the
/// [lock timeout](crate::DiskBuilder::lock_timeout) for another process loads for itself.
impl DiskCache {
    /// The bytes of `key`, computed by `loader` and stored if they are missing.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get) and [`insert`](Self::insert).
    pub fn get_or_insert_with<B: Into<Vec<u8>>>(
        &self,
        key: impl AsRef<str>,
        loader: impl FnOnce() -> B,
    ) -> Result<Vec<u8>> {
        self.try_get_or_insert_with(key, || Ok(loader()))
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's, which is not stored, or the cache's.
    pub fn try_get_or_insert_with<B: Into<Vec<u8>>, E: From<DiskError>>(
        &self,
        key: impl AsRef<str>,
        loader: impl FnOnce() -> Result<B, E>,
    ) -> Result<Vec<u8>, E> {
        let key = key.as_ref();
        match self.live()?.get(key)? {
            Some(record) => Ok(record.bytes),
            None => self.load(key, |_| true, || loader().map(B::into)),
        }
    }

    /// The serde value of `key`, computed by `loader` and stored if it is missing or not a `T`.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get) and [`insert_data`](Self::insert_data).
    pub fn get_or_insert_data_with<T: Serialize + DeserializeOwned>(
        &self,
        key: impl AsRef<str>,
        loader: impl FnOnce() -> T,
    ) -> Result<T> {
        self.try_get_or_insert_data_with(key, || Ok(loader()))
    }

    /// As [`get_or_insert_data_with`](Self::get_or_insert_data_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's, which is not stored, or the cache's.
    pub fn try_get_or_insert_data_with<T: Serialize + DeserializeOwned, E: From<DiskError>>(
        &self,
        key: impl AsRef<str>,
        loader: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let key = key.as_ref();
        if let Some(value) = self.get_if_decodable(key)? {
            return Ok(value);
        }
        let bytes = self.load(key, decodes::<T>, || Ok::<_, E>(self.encode(key, &loader()?)?))?;
        Ok(Codec::decode(&bytes).map_err(DiskError::codec(key))?)
    }

    pub(crate) fn get_if_decodable<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let inner = self.live()?;
        let value =
            inner.counting(inner.fetch(key))?.and_then(|record| Codec::decode(&record.bytes).ok());
        inner.note_read(key, value.is_some());
        Ok(value)
    }

    fn load<E: From<DiskError>>(
        &self,
        key: &str,
        usable: Usable,
        loader: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let (steps, loader) =
            (&mut Steps::new(self, usable), || LoadCount::begin(self).end(loader()));
        Ok(self.0.loads.load_with(key.into(), LoadOptions::new(), Some(steps), loader)?.value)
    }
}
