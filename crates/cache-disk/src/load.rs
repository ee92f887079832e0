//! Computing a missing value once, across threads and processes.
//!
//! A memory cache that stores nothing runs the load, and so elects one caller in this process. The
//! key's lock file is that caller's lease against the other processes.

use std::fs::File;
use std::time::Duration;

use cache_core::Loaded;
use cache_core::loading::{Backing, LoadOptions, Replies, Reply, Request};
use cache_tier::store_kit::{LoadCount, LoadToken, LockFile};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::Inner;
use crate::directory::{Id, LOCK};
use crate::error::{Context, Result};
use crate::{Codec, DiskCache, DiskError, Ttl};

/// Whether stored bytes will do. Those of another type are as good as missing.
pub(crate) type Usable = fn(&[u8]) -> bool;

pub(crate) fn decodes<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    Codec::decode_own::<T>(bytes).is_ok()
}

#[expect(
    clippy::needless_pass_by_value,
    reason = "it is a conversion among others that take the bytes"
)]
pub(crate) fn decoded<T: Serialize + DeserializeOwned>(bytes: Vec<u8>) -> Option<T> {
    Codec::decode_own(&bytes).ok()
}

/// The value that this caller's `own` loader gave, or else the one in the bytes.
pub(crate) fn value_of<T: Serialize + DeserializeOwned, E: From<DiskError>>(
    key: &str,
    bytes: Result<Vec<u8>, NoBytes<E>>,
    own: Option<T>,
) -> Result<T, E> {
    match (bytes, own) {
        (_, Some(value)) => Ok(value),
        (Err(NoBytes::Failed(error)), None) => Err(error),
        (bytes, None) => {
            Ok(Codec::decode_own(&bytes.unwrap_or_default()).map_err(DiskError::codec(key))?)
        }
    }
}

type Requests = Vec<(String, Request<Vec<u8>>)>;

/// The steps that the directory adds to one load.
pub(crate) struct LoadSteps {
    cache: DiskCache,
    usable: Usable,
    lock: Option<LockFile>,
    /// With its key, until the load has ended.
    token: Option<(String, LoadToken)>,
}

impl LoadSteps {
    pub(crate) fn new(cache: &DiskCache, usable: Usable) -> Self {
        Self { cache: cache.clone(), usable, lock: None, token: None }
    }

    /// Trouble with the directory is reported, and the load goes on without it.
    fn answer(&mut self, requests: Requests) -> Result<Vec<Reply<Vec<u8>>>> {
        self.cache.live()?;
        let reply = |(key, request): (String, _)| {
            let reply = match request {
                Request::Fetch => self.fetch(&key),
                Request::Lease if !self.cache.0.settings.read_only => self.lease(&key),
                Request::Store(Some(loaded)) => {
                    self.store(&key, Loaded::<Vec<u8>>::parts(&loaded).0)
                }
                _ => Ok(Reply::Nothing),
            };
            self.cache.0.or_report(reply).unwrap_or(Reply::Nothing)
        };
        Ok(requests.into_iter().map(reply).collect())
    }

    fn fetch(&self, key: &str) -> Result<Reply<Vec<u8>>> {
        let usable =
            self.cache.0.fetch(key)?.map(|it| it.bytes).filter(|bytes| (self.usable)(bytes));
        Ok(usable.map(Loaded::uncached).map_or(Reply::Nothing, Reply::Found))
    }

    fn lease(&mut self, key: &str) -> Result<Reply<Vec<u8>>> {
        let inner = &self.cache.0;
        let token = self.token.get_or_insert_with(|| (key.into(), LoadToken::random())).1;
        self.lock = None;
        self.lock = LockFile::can_be_spared().then(|| inner.try_lock(key)).transpose()?;
        inner.begin_load(key, token, false).inspect_err(|_| self.lock = None)?;
        let reply = match &self.lock {
            Some(lock) if lock.is_held() => return Ok(Reply::Leased),
            Some(_) => Reply::Taken,
            None => Reply::Nothing,
        };
        // The loader may be next, and only a write from now on cancels the token.
        Ok(match self.fetch(key) {
            Ok(found @ Reply::Found(_)) => found,
            _ => reply,
        })
    }

    /// Stores what the loader gave, unless the key was written or removed meanwhile.
    fn store(&mut self, key: &str, bytes: &[u8]) -> Result<Reply<Vec<u8>>> {
        let _lock = self.lock.take();
        let Some((_, token)) = self.token.take() else { return Ok(Reply::Nothing) };
        let is_stored = self.cache.finish_load(key, token, Some((bytes, Ttl::Never)), false)?;
        Ok(if is_stored { Reply::Nothing } else { Reply::Outdated })
    }
}

impl Drop for LoadSteps {
    fn drop(&mut self) {
        if let Some((key, token)) = &self.token {
            _ = self.cache.0.end_load(key, *token);
        }
    }
}

/// Why a load of a serde value has no bytes.
pub(crate) enum NoBytes<E> {
    Failed(E),
    Unencodable,
}

impl<E: From<DiskError>> From<DiskError> for NoBytes<E> {
    fn from(error: DiskError) -> Self {
        Self::Failed(error.into())
    }
}

impl<E: From<DiskError>> Backing<String, Vec<u8>, E> for LoadSteps {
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
            let (replies, moved) = crate::blocking::off_executor(work).await?;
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

impl Inner {
    /// For a failure that must not cost the caller its value.
    pub(crate) fn or_report<T>(&self, result: Result<T>) -> Option<T> {
        self.counting(result)
            .inspect_err(|error| tracing::warn!(%error, "a load goes on without the disk cache"))
            .ok()
    }

    pub(crate) fn try_lock(&self, key: &str) -> Result<LockFile> {
        let path = self.directory.work_file(Id::of(key), LOCK);
        let mut options = File::options();
        let file =
            self.directory.open_work_file(&path, options.read(true).append(true).create(true))?;
        LockFile::try_lock(file, path.clone()).context("lock", &path)
    }

    pub(crate) fn cancel_load(&self, key: &str) -> Result<()> {
        if self.directory.has_work()? {
            self.directory.cancel_tokens(Id::of(key), None)?;
        }
        self.loads.remove(key);
        Ok(())
    }

    pub(crate) fn cancel_all_loads(&self) -> Result<()> {
        self.directory.cancel_tokens_where(|_| Ok(true))?;
        self.loads.clear();
        Ok(())
    }
}

/// # Loading
///
/// Callers that miss one key together, in any threads and processes, share one load. If the loader
/// fails or its process is killed, the next caller loads. If the key is written or removed during
/// the load, the value is returned but not stored. A caller that has waited the
/// [lock timeout](crate::DiskBuilder::lock_timeout) for another process loads for itself, and so does one
/// whose process has 256 other loads under way.
///
/// Trouble with the cache never costs the caller its value. If the directory is full or read-only, or the value
/// is too large or cannot be encoded, the value is returned, and the failure is logged and counted.
impl DiskCache {
    /// The bytes of `key`, computed by `loader` and stored if they are missing.
    ///
    /// # Errors
    ///
    /// If the cache has been destroyed.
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
        match self.get_before_load(key, Some)? {
            Some(bytes) => Ok(bytes),
            None => self.load(key, |_| true, || loader().map(B::into)),
        }
    }

    /// The serde value of `key`, computed by `loader` and stored if it is missing or not a `T`.
    ///
    /// # Errors
    ///
    /// If the cache has been destroyed.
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
        if let Some(value) = self.get_before_load(key, decoded)? {
            return Ok(value);
        }
        let mut own = None;
        let bytes = self.load(key, decodes::<T>, || self.encode_loaded(key, loader(), &mut own));
        value_of(key, bytes, own)
    }

    pub(crate) fn get_before_load<T>(
        &self,
        key: &str,
        convert: fn(Vec<u8>) -> Option<T>,
    ) -> Result<Option<T>> {
        let inner = self.live()?;
        let value =
            inner.or_report(inner.fetch(key)).flatten().and_then(|record| convert(record.bytes));
        inner.note_read(key, value.is_some());
        Ok(value)
    }

    /// Leaves the value in `own`.
    pub(crate) fn encode_loaded<T: Serialize + DeserializeOwned, E>(
        &self,
        key: &str,
        loaded: Result<T, E>,
        own: &mut Option<T>,
    ) -> Result<Vec<u8>, NoBytes<E>> {
        let value = own.insert(loaded.map_err(NoBytes::Failed)?);
        let bytes = self.0.settings.codec.encode_own(value).map_err(DiskError::codec(key));
        self.0.or_report(bytes).ok_or(NoBytes::Unencodable)
    }

    fn load<E: From<DiskError>>(
        &self,
        key: &str,
        usable: Usable,
        loader: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let steps = &mut LoadSteps::new(self, usable);
        let loader = || LoadCount::begin(&self.0.counters).end(loader()).map(Loaded::uncached);
        Ok(self.0.loads.load_with(key.into(), LoadOptions::new(), Some(steps), loader)?.value)
    }
}
