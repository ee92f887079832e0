//! Writing entries: to a temporary file, which is renamed once it is whole.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::Write;

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::cache::Inner;
use crate::compression::compress;
use crate::directory::{IS_LIKE_WINDOWS, Id, Work};
use crate::error::{Context, Result};
use crate::format::{Header, LONGEST_KEY};
use crate::index::IndexEntry;
use crate::lifetime::Lifetime;
use crate::temp_file::TempFile;
use crate::{DiskCache, DiskError, RemovalCause, Ttl};

/// A value up to this size is copied behind its header, to write both with one call.
const SMALL: usize = 64 << 10;

impl DiskCache {
    /// Stores `bytes` under `key` with the cache's [`ttl`](crate::DiskBuilder::ttl), and prunes if that is due.
    ///
    /// # Errors
    ///
    /// If the entry alone exceeds `max_bytes` or cannot be written; any old entry then stays. Also
    /// if it was written but the prune failed.
    #[doc(alias = "set")]
    pub fn insert(&self, key: impl AsRef<str>, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.tell_tiers(&[&key], self.insert_for(key.as_ref(), bytes.as_ref(), Lifetime::DEFAULT))
    }

    /// As [`insert`](Self::insert), with a lifetime in place of any cache's `ttl`. Its `max_age` still applies.
    ///
    /// # Errors
    ///
    /// As for `insert`.
    pub fn insert_with_ttl(
        &self,
        key: impl AsRef<str>,
        bytes: impl AsRef<[u8]>,
        ttl: impl Into<Ttl>,
    ) -> Result<()> {
        let lifetime = Lifetime::Own(ttl.into());
        self.tell_tiers(&[&key], self.insert_for(key.as_ref(), bytes.as_ref(), lifetime))
    }

    pub(crate) fn insert_for(&self, key: &str, bytes: &[u8], lifetime: Lifetime) -> Result<()> {
        let inner = self.writable()?;
        inner.counting(inner.insert(key, bytes, lifetime)).map(drop)
    }

    /// Stores a serde value under `key`.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert), and if the [codec](crate::Codec) refuses the value.
    pub fn insert_data<T: Serialize + ?Sized>(
        &self,
        key: impl AsRef<str>,
        value: &T,
    ) -> Result<()> {
        self.insert(&key, self.encode(key.as_ref(), value)?)
    }

    /// As [`insert_data`](Self::insert_data), with a lifetime.
    ///
    /// # Errors
    ///
    /// As for `insert_data`.
    pub fn insert_data_with_ttl<T: Serialize + ?Sized>(
        &self,
        key: impl AsRef<str>,
        value: &T,
        ttl: impl Into<Ttl>,
    ) -> Result<()> {
        self.insert_with_ttl(&key, self.encode(key.as_ref(), value)?, ttl)
    }

    pub(crate) fn encode<T: Serialize + ?Sized>(&self, key: &str, value: &T) -> Result<Vec<u8>> {
        self.0.settings.codec.encode(value).map_err(DiskError::codec(key))
    }
}

impl Inner {
    fn insert(&self, key: &str, bytes: &[u8], lifetime: Lifetime) -> Result<bool> {
        let entry = self.prepare(key, bytes, lifetime)?;
        self.cancelling_tokens(key, |work| {
            let create =
                if work == Work::Missing { TempFile::create } else { TempFile::create_in_work };
            self.write_entry(create(&self.directory)?, &entry, || Ok(true))
        })
    }

    /// The header, and the value as it is to be stored.
    pub(crate) fn prepare<'a>(
        &self,
        key: &str,
        bytes: &'a [u8],
        lifetime: Lifetime,
    ) -> Result<(Header, Cow<'a, [u8]>)> {
        let compressed = self.settings.compress.then(|| compress(bytes)).flatten();
        let plain_len = compressed.as_ref().map(|_| bytes.len() as u64);
        let stored = compressed.map_or(Cow::Borrowed(bytes), Cow::Owned);
        let header = Header {
            plain_len,
            ..self.header(key, stored.len() as u64, xxh3_64(&stored), lifetime)
        };
        self.check_size(key, header.file_len()).map(|()| (header, stored))
    }

    /// Cancels the key's tokens before a write, and those made during it afterwards.
    pub(crate) fn cancelling_tokens<T>(
        &self,
        key: &str,
        write: impl FnOnce(Work) -> Result<T>,
    ) -> Result<T> {
        let cancel = || match self.directory.look_at_work()? {
            Work::Present => {
                self.directory.cancel_tokens(Id::of(key), None).map(|()| Work::Present)
            }
            work => Ok(work),
        };
        let written = write(cancel()?)?;
        cancel().map(|_| written)
    }

    /// Asks `is_wanted` at the last moment, and returns its answer.
    pub(crate) fn write_entry(
        &self,
        (mut file, temp): (File, TempFile),
        (header, bytes): &(Header, Cow<'_, [u8]>),
        is_wanted: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let (mut head, (first, rest)) = (header.to_bytes(), bytes.split_at(bytes.len().min(SMALL)));
        head.extend_from_slice(first);
        let written = file.write_all(&head).and_then(|()| file.write_all(rest));
        // A killed writer's file may be what fills the disk.
        written.inspect_err(|_| _ = self.directory.sweep()).context("write", &temp.0)?;
        self.publish(&file, temp, header, is_wanted)
    }

    /// For a file of this many `bytes`.
    pub(crate) fn check_size(&self, key: &str, bytes: u64) -> Result<()> {
        let limit = self.settings.limits.bytes;
        if key.len() > LONGEST_KEY {
            return Err(DiskError::KeyTooLong { bytes: key.len() });
        }
        if bytes > limit {
            return Err(DiskError::TooLarge { key: key.into(), bytes, limit });
        }
        Ok(())
    }

    pub(crate) fn header(
        &self,
        key: &str,
        value_len: u64,
        value_checksum: u64,
        lifetime: Lifetime,
    ) -> Header {
        let ttl = match lifetime {
            Lifetime::Own(ttl) => ttl,
            Lifetime::AtMost(ttl) => ttl.min(self.settings.ttl),
        };
        // Without jitter the age limit is not stored, so that it can be raised later.
        let (max_age, jitter) = (self.settings.max_age, self.settings.ttl_jitter);
        let ttl = if jitter > 0.0 { ttl.min(max_age).jittered(jitter) } else { ttl };
        let (written, version) = (self.now(), self.settings.version);
        Header {
            key: key.into(),
            version,
            written,
            deadline: written.after(ttl),
            has_own_ttl: matches!(lifetime, Lifetime::Own(_)),
            value_len,
            value_checksum,
            plain_len: None,
        }
    }

    pub(crate) fn publish(
        &self,
        file: &File,
        mut temp: TempFile,
        header: &Header,
        is_wanted: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let (id, mtime) = (Id::of(&header.key), self.next_mtime(header.written));
        let indexed = IndexEntry {
            bytes: header.file_len(),
            mtime,
            rank: mtime,
            expires_at: self.expires_at(header, header.written),
        };
        // Where times cannot be set, the system's own will do.
        _ = file.set_modified(mtime.into());
        if self.settings.sync {
            file.sync_all().context("sync", &temp.0)?;
        }
        if IS_LIKE_WINDOWS {
            temp = temp.unlocked(file)?;
        }
        let replaced = self.removal_of(id, RemovalCause::Replaced);
        if !is_wanted()? {
            return Ok(false);
        }
        let (path, mut pruned) = (self.directory.entry(id), Vec::new());
        let mut state = self.prune_state();
        fs::rename(&temp.0, &path).context("write", &path)?;
        temp.0.clear();
        let outcome = self.after_write(&mut state, id, indexed, &mut pruned);
        drop(state);
        self.note(None, "write", &header.key);
        replaced.inspect(|(key, cause)| self.report_removal(key, *cause));
        self.report_pruned(&pruned);
        if IS_LIKE_WINDOWS && self.settings.sync {
            // Flushing a file there makes its new name durable too.
            file.sync_all().context("sync", &path)?;
        }
        outcome.and_then(|()| self.sync_entries()).map(|()| true)
    }
}
