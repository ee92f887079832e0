//! An entry on its way in, and on its way out.

use std::time::SystemTime;

use cache_tier::CodecError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::data::{from_text, to_text};
use crate::error::Result;
use crate::{Key, TokenError, Ttl};

/// A value or its metadata.
#[derive(Clone, Debug)]
pub(crate) enum Content {
    Bytes(Vec<u8>),
    /// Compact JSON text, which may have `NaN` and `Infinity`.
    Json(Vec<u8>),
}

/// An entry with metadata or a lifetime, for [`TokenCache::insert_entry`](crate::TokenCache::insert_entry).
///
/// ```
/// use std::time::Duration;
/// use cache_token::{NewEntry, TokenCache};
///
/// let cache = TokenCache::in_memory()?;
/// let entry = NewEntry::data("Because.")?.metadata(&("latency_ms", 150))?;
/// cache.insert_entry("why", entry.ttl(Duration::from_secs(60)))?;
///
/// let entry = cache.get_entry("why")?.unwrap();
/// assert_eq!(entry.data::<String>()?, "Because.");
/// assert_eq!(entry.info().metadata()?, Some(("latency_ms".to_string(), 150)));
/// # Ok::<(), cache_token::TokenError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct NewEntry {
    pub(crate) value: Content,
    pub(crate) metadata: Option<Content>,
    pub(crate) ttl: Option<Ttl>,
    pub(crate) max_ttl: Ttl,
}

impl NewEntry {
    pub(crate) fn of(value: Content) -> Self {
        Self { value, metadata: None, ttl: None, max_ttl: Ttl::Never }
    }

    /// An entry of raw bytes.
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self::of(Content::Bytes(bytes.into()))
    }

    /// An entry of a serde value.
    ///
    /// # Errors
    ///
    /// If it has no faithful form, as with `Some(None)` or a map whose keys are tuples.
    pub fn data<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Ok(Self::of(Content::Json(to_text(value)?)))
    }

    /// Adds a serde value as metadata.
    ///
    /// # Errors
    ///
    /// As for [`data`](Self::data).
    pub fn metadata<T: Serialize + ?Sized>(self, metadata: &T) -> Result<Self> {
        Ok(Self { metadata: Some(Content::Json(to_text(metadata)?)), ..self })
    }

    /// Adds raw bytes as metadata.
    pub fn raw_metadata(self, bytes: impl Into<Vec<u8>>) -> Self {
        Self { metadata: Some(Content::Bytes(bytes.into())), ..self }
    }

    /// Gives it a lifetime of its own, in place of the cache's.
    pub fn ttl(self, ttl: impl Into<Ttl>) -> Self {
        Self { ttl: Some(ttl.into()), ..self }
    }

    /// Ends it after this long at the latest. A shorter [`ttl`](crate::TokenBuilder::ttl) of the cache still applies.
    pub fn max_ttl(self, ttl: impl Into<Ttl>) -> Self {
        Self { max_ttl: ttl.into(), ..self }
    }
}

/// Stored bytes, and the JSON that they stand for.
#[derive(Clone, Debug)]
pub(crate) struct Decoded {
    pub(crate) bytes: Vec<u8>,
    /// `None` if the bytes are the JSON. The error says why there is none.
    pub(crate) json: Result<Option<Vec<u8>>, String>,
}

impl Decoded {
    pub(crate) fn json(&self) -> Result<&[u8], &str> {
        self.json
            .as_ref()
            .map(|json| json.as_deref().unwrap_or(&self.bytes))
            .map_err(String::as_str)
    }

    pub(crate) fn to_serde<T: DeserializeOwned>(&self, hash: &str, strict: bool) -> Result<T> {
        let value =
            self.json().map_err(CodecError::decoding::<T>).and_then(|json| from_text(json, strict));
        value.map_err(|error| TokenError::for_entry(error, hash))
    }
}

/// All that is known of an entry but its value.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EntryInfo {
    /// Its key.
    pub key: Key,
    /// The [version](crate::TokenBuilder::version) that it was written under.
    pub version: u32,
    /// When it was last written.
    pub created_at: SystemTime,
    /// The time it has left.
    pub ttl: Ttl,
    /// Whether the write named its lifetime. If not, a reader's [`ttl`](crate::TokenBuilder::ttl) applies too.
    pub has_own_ttl: bool,
    /// Its hits so far, under any value.
    pub hits: u64,
    /// When it was last hit.
    pub last_hit_at: Option<SystemTime>,
    pub(crate) metadata: Option<Decoded>,
    pub(crate) strict: bool,
}

impl EntryInfo {
    /// The metadata as a serde value.
    ///
    /// # Errors
    ///
    /// If it is not a `T`.
    pub fn metadata<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let metadata = self.metadata.as_ref().filter(|metadata| !metadata.bytes.is_empty());
        metadata.map(|metadata| metadata.to_serde(&self.key.hash, self.strict)).transpose()
    }

    /// The metadata's bytes.
    pub fn raw_metadata(&self) -> Option<&[u8]> {
        self.metadata.as_ref().map(|metadata| &*metadata.bytes)
    }
}

/// An entry, from [`TokenCache::get_entry`](crate::TokenCache::get_entry).
#[derive(Clone, Debug)]
pub struct Entry {
    pub(crate) info: EntryInfo,
    pub(crate) value: Decoded,
}

impl Entry {
    /// Its key, metadata, times and hits.
    pub fn info(&self) -> &EntryInfo {
        &self.info
    }

    /// The value as a serde value.
    ///
    /// # Errors
    ///
    /// If it is not a `T`, or is raw bytes.
    pub fn data<T: DeserializeOwned>(&self) -> Result<T> {
        self.value.to_serde(&self.info.key.hash, self.info.strict)
    }

    /// The value's bytes, as [`TokenCache::get`](crate::TokenCache::get) gives them.
    pub fn bytes(&self) -> &[u8] {
        &self.value.bytes
    }

    /// The value as compact JSON, unless it is raw bytes. It may have `NaN` and `Infinity`.
    pub fn json(&self) -> Option<&str> {
        std::str::from_utf8(self.value.json().ok()?).ok()
    }
}
