//! Reading entries, and checking them first.

use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;

use cache_core::Counter;
use cache_tier::store_kit::Timestamp;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use crate::cache::Inner;
use crate::directory::{self, Id};
use crate::error::{Context, Result};
use crate::format::{Header, Unreadable};
use crate::stream::{EntryReader, check, damage, decompressed};
use crate::{Codec, DiskCache, DiskError, Evict, OnMiss, Record, RemovalCause, Ttl};
use crate::{journal, lifetime};

/// A file up to this size is read with one call, header and all.
const BUFFER: usize = 16 << 10;

pub(crate) struct Opened {
    pub(crate) header: Result<Header, Unreadable>,
    pub(crate) path: PathBuf,
    /// At the start of the value.
    pub(crate) file: BufReader<File>,
}

impl Opened {
    pub(crate) fn metadata(&self) -> Result<Metadata> {
        self.file.get_ref().metadata().context("examine", &self.path)
    }
}

/// A live entry whose value has not been checked yet.
pub(crate) struct Found {
    id: Id,
    path: PathBuf,
    header: Header,
    file: BufReader<File>,
    now: Timestamp,
    ttl: Ttl,
}

impl DiskCache {
    /// The bytes of `key`, or else what the cache's [`OnMiss`] says: by default `None`.
    ///
    /// # Errors
    ///
    /// If its file cannot be read, or the miss is an error.
    pub fn get(&self, key: impl AsRef<str>) -> Result<Option<Vec<u8>>> {
        self.get_or(key, &self.0.settings.on_miss)
    }

    /// As [`get`](Self::get), with this call's own answer to a miss.
    ///
    /// # Errors
    ///
    /// As for `get`.
    pub fn get_or(&self, key: impl AsRef<str>, on_miss: &OnMiss<'_>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        self.live()?.get(key)?.map_or_else(|| on_miss.answer(key), |record| Ok(Some(record.bytes)))
    }

    /// The serde value of `key`, or else what the cache's [`OnMiss`] says.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get), and if the entry is not a `T`. It stays until overwritten.
    pub fn get_data<T: DeserializeOwned>(&self, key: impl AsRef<str>) -> Result<Option<T>> {
        self.get_data_or(key, &self.0.settings.on_miss)
    }

    /// As [`get_data`](Self::get_data), with this call's own answer to a miss.
    ///
    /// # Errors
    ///
    /// As for `get_data`.
    pub fn get_data_or<T: DeserializeOwned>(
        &self,
        key: impl AsRef<str>,
        on_miss: &OnMiss<'_>,
    ) -> Result<Option<T>> {
        let bytes = self.get_or(&key, on_miss)?;
        let decode = if self.0.settings.ignore_unknown_fields {
            Codec::decode_ignoring_unknown_fields
        } else {
            Codec::decode
        };
        bytes.map(|bytes| decode(&bytes)).transpose().map_err(DiskError::codec(key.as_ref()))
    }

    /// A stream of the bytes of `key`, for a value too large for memory. The value is read through
    /// once to check it, so damage is a miss here too. Later writes do not affect the stream.
    ///
    /// # Errors
    ///
    /// If its file cannot be read.
    pub fn reader(&self, key: impl AsRef<str>) -> Result<Option<EntryReader>> {
        let (inner, key) = (self.live()?, key.as_ref());
        let found = inner
            .reported(key, inner.checked(key, |found| check(&mut found.file, &found.header)))?;
        found
            .map(|(found, ())| {
                EntryReader::new(found.file, &found.header).context("read", &found.path)
            })
            .transpose()
    }

    /// Whether `key` has a live entry. It checks the header and the length but not the value, and
    /// is not a use.
    ///
    /// # Errors
    ///
    /// If its file cannot be read.
    #[doc(alias = "exists")]
    pub fn contains_key(&self, key: impl AsRef<str>) -> Result<bool> {
        Ok(self.ttl_of(key)?.is_some())
    }

    /// The time that `key` has left, if it has a live entry. It is not a use.
    ///
    /// # Errors
    ///
    /// If its file cannot be read.
    pub fn ttl_of(&self, key: impl AsRef<str>) -> Result<Option<Ttl>> {
        Ok(self.live()?.find(key.as_ref())?.map(|found| found.ttl))
    }
}

impl Inner {
    /// For a name that a listing gave. A file that the cache cannot be shown to have written counts as absent.
    pub(crate) fn open_entry(&self, id: Id) -> Result<Option<Opened>> {
        let is_own = |opened: &Opened| {
            opened.header != Err(Unreadable::Foreign) || journal::mentions(&self.directory, id)
        };
        Ok(self.open_file(id)?.filter(is_own))
    }

    /// For a name that was made from a key, which no other program's file has.
    pub(crate) fn open_file(&self, id: Id) -> Result<Option<Opened>> {
        let path = self.directory.entry(id);
        let Some(file) = directory::open(&path)? else { return Ok(None) };
        let mut file = BufReader::with_capacity(BUFFER, file);
        // A read that does not fill the buffer gives the file's length, and saves asking for it.
        let len = match file.fill_buf().map(<[u8]>::len) {
            Ok(len @ 1..BUFFER) => len as u64,
            _ => match file.get_ref().metadata().context("examine", &path)? {
                metadata if metadata.is_file() => metadata.len(),
                _ => return Ok(None),
            },
        };
        let header = Header::read(&mut file, len).context("read", &path)?;
        // A whole file under another key's name is damage too.
        let header = header.and_then(|header| {
            if Id::of(&header.key) == id { Ok(header) } else { Err(Unreadable::Damaged) }
        });
        Ok(Some(Opened { header, path, file }))
    }

    pub(crate) fn find_by_id(&self, id: Id) -> Result<Option<Found>> {
        Ok(self.open_entry(id)?.and_then(|opened| self.live_entry(id, opened)))
    }

    /// One that is dead or damaged is removed.
    fn live_entry(&self, id: Id, Opened { header, path, file }: Opened) -> Option<Found> {
        let now = self.now();
        match header {
            Ok(header) => match self.expires_at(&header, now).left_at(now) {
                Some(_) if header.version != self.settings.version => {}
                Some(ttl) => return Some(Found { id, path, header, file, now, ttl }),
                None if self.removable_at(&header, now) > now => {}
                None => self.discard(id, file.get_ref(), Counter::Expirations, &header.key),
            },
            Err(Unreadable::Newer) => {}
            Err(_) => self.discard(id, file.get_ref(), Counter::Damaged, ""),
        }
        None
    }

    /// What the listener is to hear if this entry is removed for `cause`. `None` if there is no listener.
    pub(crate) fn removal_of(&self, id: Id, cause: RemovalCause) -> Option<(String, RemovalCause)> {
        self.settings.on_remove.as_ref()?;
        let header = self.open_entry(id).ok()??.header.ok()?;
        let now = self.now();
        let is_dead = self.expires_at(&header, now) <= now;
        Some((header.key, if is_dead { RemovalCause::Expired } else { cause }))
    }

    pub(crate) fn find(&self, key: &str) -> Result<Option<Found>> {
        let id = Id::of(key);
        let found = self.open_file(id)?.and_then(|opened| self.live_entry(id, opened));
        Ok(found.filter(|found| found.header.key == key))
    }

    /// A read that counts as a hit or a miss.
    pub(crate) fn get(&self, key: &str) -> Result<Option<Record>> {
        self.reported(key, self.fetch(key))
    }

    pub(crate) fn fetch(&self, key: &str) -> Result<Option<Record>> {
        let found = self.checked(key, |Found { file, header, .. }| {
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(header.value_len.try_into().unwrap_or(usize::MAX))?;
            file.take(header.value_len).read_to_end(&mut bytes)?;
            if xxh3_64(&bytes) == header.value_checksum {
                decompressed(bytes, header)
            } else {
                Err(damage())
            }
        })?;
        Ok(found.map(|(found, bytes)| {
            Record::new(bytes, found.ttl).aged(lifetime::age(found.header.written, found.now))
        }))
    }

    /// Lets `read` check the value, and renews the entry if it is whole.
    fn checked<T>(
        &self,
        key: &str,
        read: impl FnOnce(&mut Found) -> io::Result<T>,
    ) -> Result<Option<(Found, T)>> {
        let Some(mut found) = self.find(key)? else { return Ok(None) };
        let value = match read(&mut found) {
            Err(error) if error.kind() == damage().kind() => {
                self.discard(found.id, found.file.get_ref(), Counter::Damaged, key);
                return Ok(None);
            }
            value => value.context("read", &found.path)?,
        };
        if self.settings.evict == Evict::Lru && !self.settings.read_only {
            // A cache that this user may only read still serves.
            _ = directory::touch(
                found.file.get_ref(),
                &found.path,
                self.next_mtime(found.now).into(),
            );
        }
        Ok(Some((found, value)))
    }

    fn reported<T>(&self, key: &str, read: Result<Option<T>>) -> Result<Option<T>> {
        self.counting(read).inspect(|found| self.note_read(key, found.is_some()))
    }

    pub(crate) fn note_read(&self, key: &str, is_hit: bool) {
        let (counter, event) =
            if is_hit { (Counter::Hits, "hit") } else { (Counter::Misses, "miss") };
        self.note(Some(counter), event, key);
    }

    /// Removes a dead or damaged file, unless another has replaced the one `seen`. If that
    /// fails, it is a miss all the same.
    fn discard(&self, id: Id, seen: &File, counter: Counter, key: &str) {
        let path = self.directory.entry(id);
        let look = |metadata: Metadata| (metadata.len(), metadata.modified().ok());
        let is_same = |now| seen.metadata().is_ok_and(|seen| look(seen) == look(now));
        let removed = !self.settings.read_only
            && directory::stat(&path).is_ok_and(|now| now.is_some_and(is_same))
            && directory::remove(&path).unwrap_or(false);
        if removed {
            self.announce(id);
        }
        if counter == Counter::Damaged {
            tracing::warn!(path = %path.display(), "a cache entry is damaged");
            self.note(Some(counter), "damaged", key);
        } else if removed {
            self.note(Some(counter), "expired", key);
            self.report_removal(key, RemovalCause::Expired);
        }
    }
}

impl Found {
    pub(crate) fn into_key_and_len(self) -> (String, u64) {
        let len = self.header.file_len();
        (self.header.key, len)
    }
}
