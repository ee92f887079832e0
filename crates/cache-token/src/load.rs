//! Computing a missing value once, across threads and processes.
//!
//! A memory cache that stores nothing runs the load, and so elects one caller in this process. The key's
//! [lease](crate::lease) does so among processes.

use std::time::Duration;

use cache_core::loading::{Backing, LoadOptions, Replies, Reply, Request};
use cache_core::{Counter, Loaded};
use cache_tier::store_kit::{LoadCount, LoadToken};
use cache_tier::{Hold, Lease};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::data::{from_own_text, to_own_text};
use crate::entry::Content;
use crate::error::Result;
use crate::{Key, NewEntry, Store, TokenCache, TokenError};

/// How values of one type are kept.
pub(crate) struct Form<T> {
    is_json: bool,
    encode: fn(&T) -> Result<Vec<u8>>,
    decode: fn(&[u8], bool) -> Option<T>,
}

impl<T> Clone for Form<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Form<T> {}

pub(crate) const BYTES: Form<Vec<u8>> = Form {
    is_json: false,
    encode: |bytes| Ok(bytes.clone()),
    decode: |bytes, _| Some(bytes.into()),
};

pub(crate) fn data<T: Serialize + DeserializeOwned>() -> Form<T> {
    Form {
        is_json: true,
        encode: |value| Ok(to_own_text(value)?),
        decode: |text, strict| from_own_text(text, strict).ok(),
    }
}

/// Why a load has no bytes. `None` is a value that cannot be encoded, which its caller still gets.
pub(crate) type NoBytes<E> = Option<E>;

type Requests = Vec<(Key, Request<Vec<u8>>)>;

/// The steps that the database adds to one load. Trouble with it is reported, and the load goes on.
pub(crate) struct LoadSteps<T> {
    cache: TokenCache,
    form: Form<T>,
    lease: Option<Hold>,
    /// With its key's hash, until the load has ended.
    token: Option<(String, LoadToken)>,
}

impl<T> LoadSteps<T> {
    pub(crate) fn new(cache: &TokenCache, form: Form<T>) -> Self {
        Self { cache: cache.clone(), form, lease: None, token: None }
    }

    fn answer(&mut self, requests: Requests) -> Vec<Reply<Vec<u8>>> {
        let reply = |(key, request)| match request {
            Request::Fetch => self.fetch(&key).unwrap_or(Reply::Nothing),
            Request::Lease if !self.cache.0.settings.read_only => self.lease(&key),
            Request::Store(Some(loaded)) => self.store(key, Loaded::into_parts(loaded).0),
            _ => Reply::Nothing,
        };
        requests.into_iter().map(reply).collect()
    }

    fn fetch(&self, key: &Key) -> Option<Reply<Vec<u8>>> {
        let bytes = self.cache.bytes_in(self.form, key, false).filter(|it| self.is_usable(it))?;
        Some(Reply::Found(Loaded::uncached(bytes)))
    }

    fn is_usable(&self, bytes: &[u8]) -> bool {
        (self.form.decode)(bytes, self.cache.0.settings.strict).is_some()
    }

    fn lease(&mut self, key: &Key) -> Reply<Vec<u8>> {
        let inner = &self.cache.0;
        let reply = match reported(self.cache.lease(&key.hash)) {
            Some(Lease::Granted(lease)) => {
                self.lease = Some(lease);
                Reply::Leased
            }
            Some(Lease::Taken) => Reply::Taken,
            _ => Reply::Nothing,
        };
        // A waiter that polls would take the write lock each time.
        if self.token.is_none() || !matches!(reply, Reply::Taken) {
            let token = self.token.take().map_or_else(LoadToken::random, |it| it.1);
            let begun = inner.begin_load(&key.hash, token, false);
            self.token = reported(begun).map(|()| (key.hash.clone(), token));
        }
        // The loader may be next, and only a write from now on cancels the token.
        if matches!(reply, Reply::Leased) { reply } else { self.fetch(key).unwrap_or(reply) }
    }

    fn store(&mut self, key: Key, bytes: Vec<u8>) -> Reply<Vec<u8>> {
        let (inner, Some((hash, token))) = (&self.cache.0, &self.token) else {
            return Reply::Nothing;
        };
        let value = if self.form.is_json { Content::Json(bytes) } else { Content::Bytes(bytes) };
        let row = inner.new_row(key, NewEntry::of(value));
        let stored = inner.write(|session| {
            let is_live = session.end_load(hash, *token)?;
            if is_live {
                session.cancel_tokens(hash)?;
                inner.put(session, row)?;
            }
            Ok(is_live)
        });
        self.token.take_if(|_| stored.is_ok());
        self.lease = None;
        if reported(stored) == Some(false) { Reply::Outdated } else { Reply::Nothing }
    }
}

impl<T> Drop for LoadSteps<T> {
    fn drop(&mut self) {
        if let Some((hash, token)) = &self.token {
            // One that is left is swept later.
            _ = self
                .cache
                .0
                .database
                .write_within(Duration::ZERO, |session| session.end_load(hash, *token));
        }
    }
}

/// Reads and writes count their own failures.
fn reported<T>(result: Result<T, impl std::fmt::Display>) -> Option<T> {
    result
        .inspect_err(|error| tracing::warn!(%error, "a load goes on without the token cache"))
        .ok()
}

impl<T: 'static, E> Backing<Key, Vec<u8>, E> for LoadSteps<T> {
    fn perform(&mut self, requests: Requests) -> Result<Vec<Reply<Vec<u8>>>, E> {
        Ok(self.answer(requests))
    }

    fn perform_async<'a>(&'a mut self, requests: Requests) -> Replies<'a, Vec<u8>, E>
    where
        E: 'a,
    {
        let mut moved = std::mem::replace(self, Self::new(&self.cache, self.form));
        let work = move || (moved.answer(requests), moved);
        Box::pin(async {
            #[cfg(feature = "tokio")]
            let Ok((replies, moved)) = cache_tier::store_kit::unblock_briefly(work).await else {
                return Ok(Vec::new());
            };
            #[cfg(not(feature = "tokio"))]
            let (replies, moved) = work();
            *self = moved;
            Ok(replies)
        })
    }

    fn lease_wait(&self) -> Duration {
        self.cache.0.settings.lock_timeout
    }

    fn accepts(&self, bytes: &Vec<u8>) -> bool {
        self.is_usable(bytes)
    }
}

/// # Loading
///
/// Callers that miss one key together, in any threads and processes, share one load. If the loader fails or
/// its process is killed, the next caller loads. If the key is written or removed during the load, the value
/// is returned but not stored. A caller that has waited the [lock timeout](crate::TokenBuilder::lock_timeout)
/// for another process loads for itself.
///
/// Trouble with the cache never costs the caller its value. If the database is full, busy or read-only, or the
/// value is too large or cannot be encoded, the value is returned. Each call fails only with its loader's error,
/// or if the cache is closed.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl TokenCache {
    /// The bytes of `key`, computed by `loader` and stored if they are missing.
    pub fn get_or_insert_with<B: Into<Vec<u8>>>(
        &self,
        key: impl Into<Key>,
        loader: impl FnOnce() -> B,
    ) -> Result<Vec<u8>> {
        self.try_get_or_insert_with(key, || Ok(loader()))
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    pub fn try_get_or_insert_with<B: Into<Vec<u8>>, E: From<TokenError>>(
        &self,
        key: impl Into<Key>,
        loader: impl FnOnce() -> Result<B, E>,
    ) -> Result<Vec<u8>, E> {
        self.load(BYTES, key.into(), || loader().map(B::into))
    }

    /// The serde value of `key`, computed by `loader` and stored if it is missing or not a `T`.
    ///
    /// ```
    /// let cache = cache_token::TokenCache::in_memory()?;
    /// assert_eq!(cache.get_or_insert_data_with("primes", || vec![2, 3])?, [2, 3]);
    /// assert_eq!(cache.get_or_insert_data_with("primes", Vec::<u8>::new)?, [2, 3]);
    /// # Ok::<(), cache_token::TokenError>(())
    /// ```
    pub fn get_or_insert_data_with<T: Serialize + DeserializeOwned + 'static>(
        &self,
        key: impl Into<Key>,
        loader: impl FnOnce() -> T,
    ) -> Result<T> {
        self.try_get_or_insert_data_with(key, || Ok(loader()))
    }

    /// As [`get_or_insert_data_with`](Self::get_or_insert_data_with), for a loader that can fail.
    pub fn try_get_or_insert_data_with<
        T: Serialize + DeserializeOwned + 'static,
        E: From<TokenError>,
    >(
        &self,
        key: impl Into<Key>,
        loader: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        self.load(data(), key.into(), loader)
    }

    fn load<T: 'static, E: From<TokenError>>(
        &self,
        form: Form<T>,
        key: Key,
        loader: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        if let Some(value) = self.get_before_load(form, &key)? {
            return Ok(value);
        }
        let (steps, mut own) = (&mut LoadSteps::new(self, form), None);
        let loader =
            || self.encode_loaded(form, LoadCount::begin(&self.0.counters).end(loader()), &mut own);
        let fetched = self.0.loads.load_with(key, LoadOptions::new(), Some(steps), loader);
        self.value_of(form, fetched.map(|it| it.value), own)
    }

    pub(crate) fn get_before_load<T>(&self, form: Form<T>, key: &Key) -> Result<Option<T>> {
        if !self.is_open() {
            return Err(TokenError::Closed);
        }
        Ok(self
            .bytes_in(form, key, true)
            .and_then(|bytes| (form.decode)(&bytes, self.0.settings.strict)))
    }

    fn bytes_in<T>(&self, form: Form<T>, key: &Key, is_counted: bool) -> Option<Vec<u8>> {
        let convert = |session: &_, stored: crate::layout::Stored| {
            if !form.is_json {
                return Ok(Some(stored.bytes));
            }
            let decoded = self.0.decode(session, stored)?;
            Ok(decoded.json.ok().map(|json| json.unwrap_or(decoded.bytes)))
        };
        reported(if is_counted { self.0.get(key, convert) } else { self.0.find(key, convert) })??
            .value
    }

    /// Leaves the value in `own`.
    pub(crate) fn encode_loaded<T, E>(
        &self,
        form: Form<T>,
        loaded: Result<T, E>,
        own: &mut Option<T>,
    ) -> Result<Loaded<Vec<u8>>, NoBytes<E>> {
        let bytes = (form.encode)(own.insert(loaded.map_err(Some)?));
        reported(bytes.inspect_err(|_| self.0.counters.count(Counter::Errors)))
            .map(Loaded::uncached)
            .ok_or(None)
    }

    /// The value that this caller's `own` loader gave, or else the one in the bytes.
    pub(crate) fn value_of<T, E: From<TokenError>>(
        &self,
        form: Form<T>,
        bytes: Result<Vec<u8>, NoBytes<E>>,
        own: Option<T>,
    ) -> Result<T, E> {
        let value = match bytes {
            Err(Some(error)) => return Err(error),
            bytes => own.or_else(|| (form.decode)(&bytes.ok()?, self.0.settings.strict)),
        };
        Ok(value.ok_or_else(|| {
            TokenError::from(cache_tier::CodecError::decoding::<T>("it decodes only at times"))
        })?)
    }
}
