//! Writing entries: to a temporary file, which is renamed once it is whole.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::cache::Inner;
use crate::directory::{IS_LIKE_WINDOWS, Id, READY, TEMPORARY};
use crate::error::{Context, Result};
use crate::format::{Header, LONGEST_KEY, head_len};
use crate::index::Facts;
use crate::{DiskCache, DiskError, Ttl};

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
        self.insert_with_ttl(key, bytes, self.0.settings.ttl)
    }

    /// As [`insert`](Self::insert), with a lifetime. The cache's `max_age` still applies.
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
        let inner = self.writable()?;
        inner.counting(inner.insert(key.as_ref(), bytes.as_ref(), ttl.into())).map(drop)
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
        self.insert_data_with_ttl(key, value, self.0.settings.ttl)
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

    /// Starts an entry too large for memory. Nobody sees it before [`EntryWriter::commit`].
    ///
    /// ```
    /// use std::io::{self, Read};
    ///
    /// let disk = cache_disk::DiskCache::builder().open()?;
    /// let mut writer = disk.writer("zeros")?;
    /// io::copy(&mut io::repeat(0).take(1 << 20), &mut writer)?;
    /// writer.commit()?;
    /// assert_eq!(disk.reader("zeros")?.map(|reader| reader.remaining()), Some(1 << 20));
    /// # Ok::<(), io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the temporary file cannot be created.
    pub fn writer(&self, key: impl AsRef<str>) -> Result<EntryWriter> {
        let (inner, key) = (self.writable()?, key.as_ref());
        inner.check_size(key, 0)?;
        let (file, draft) = Draft::create(inner)?;
        let mut file = BufWriter::with_capacity(SMALL, file);
        file.write_all(&vec![0; head_len(key) as usize]).context("write", &draft.0)?;
        let (cache, key, hasher) = (self.clone(), key.into(), Box::default());
        Ok(EntryWriter { file, draft, cache, key, hasher, len: 0, failed: false })
    }
}

impl Inner {
    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<bool> {
        self.check_size(key, bytes.len() as u64)?;
        let draft = Draft::create(self)?;
        self.cancelling_tokens(key, || self.write_entry(draft, key, bytes, ttl, || Ok(true)))
    }

    /// Cancels the key's tokens before a write, and those made during it afterwards.
    fn cancelling_tokens<T>(&self, key: &str, write: impl FnOnce() -> Result<T>) -> Result<T> {
        self.directory.cancel_tokens(Id::of(key), None)?;
        let written = write()?;
        self.directory.cancel_tokens(Id::of(key), None).map(|()| written)
    }

    /// Asks `is_wanted` at the last moment, and returns its answer.
    pub(crate) fn write_entry(
        &self,
        (mut file, draft): (File, Draft),
        key: &str,
        bytes: &[u8],
        ttl: Ttl,
        is_wanted: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        self.check_size(key, bytes.len() as u64)?;
        let header = self.header(key, bytes.len() as u64, xxh3_64(bytes), ttl);
        let (mut head, (first, rest)) = (header.to_bytes(), bytes.split_at(bytes.len().min(SMALL)));
        head.extend_from_slice(first);
        let written = file.write_all(&head).and_then(|()| file.write_all(rest));
        // A killed writer's file may be what fills the disk.
        written.inspect_err(|_| _ = self.directory.sweep()).context("write", &draft.0)?;
        self.publish(&file, draft, &header, is_wanted)
    }

    fn check_size(&self, key: &str, value_len: u64) -> Result<()> {
        let (bytes, limit) = (head_len(key).saturating_add(value_len), self.settings.limits.bytes);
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
        ttl: Ttl,
    ) -> Header {
        // Without jitter the age limit is not stored, so that it can be raised later.
        let (max_age, jitter) = (self.settings.max_age, self.settings.ttl_jitter);
        let ttl = if jitter > 0.0 { ttl.min(max_age).jittered(jitter) } else { ttl };
        let (written, version) = (self.now(), self.settings.version);
        Header {
            key: key.into(),
            version,
            written,
            deadline: written.after(ttl),
            value_len,
            value_checksum,
        }
    }

    fn publish(
        &self,
        file: &File,
        mut draft: Draft,
        header: &Header,
        is_wanted: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let (id, mtime) = (Id::of(&header.key), self.next_mtime(header.written));
        let facts = Facts {
            bytes: head_len(&header.key) + header.value_len,
            mtime,
            rank: mtime,
            dies: self.dies(header),
        };
        // Where times cannot be set, the system's own will do.
        _ = file.set_modified(mtime.into());
        if self.settings.sync {
            file.sync_all().context("sync", &draft.0)?;
        }
        if IS_LIKE_WINDOWS && draft.0.extension().is_some_and(|it| it == TEMPORARY) {
            // A sweep would take an unlocked file of that name for a killed writer's.
            let ready = draft.0.with_extension(READY);
            fs::rename(&draft.0, &ready).context("write", &ready)?;
            draft.0 = ready;
            _ = fs4::FileExt::unlock(file);
        }
        if !is_wanted()? {
            return Ok(false);
        }
        let (path, mut pruned) = (self.directory.entry(id), Vec::new());
        let mut ledger = self.ledger();
        fs::rename(&draft.0, &path).context("write", &path)?;
        draft.0.clear();
        let outcome = self.after_write(&mut ledger, id, facts, &mut pruned);
        drop(ledger);
        self.note(None, "write", &header.key);
        self.report_pruned(&pruned);
        if IS_LIKE_WINDOWS && self.settings.sync {
            // Flushing a file there makes its new name durable too.
            file.sync_all().context("sync", &path)?;
        }
        outcome.and_then(|()| self.sync()).map(|()| true)
    }
}

/// The path of a temporary file, which is removed unless it was published.
/// The number is that of its process, since a child that was forked must leave the file alone.
pub(crate) struct Draft(PathBuf, u32);

impl Draft {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self(path, std::process::id())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// The file stays locked while it is open, which tells a sweep that its writer lives.
    pub(crate) fn create(cache: &Inner) -> Result<(File, Self)> {
        let draft = Self::at(cache.directory.work_file(Id::random(), TEMPORARY));
        let file = cache
            .directory
            .open_work_file(&draft.0, File::options().write(true).create_new(true))?;
        // Where locks do not work, a sweep cannot take one either, and leaves the file alone.
        _ = fs4::FileExt::try_lock(&file);
        Ok((file, draft))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.0.as_os_str().is_empty() && self.1 == std::process::id() {
            _ = fs::remove_file(&self.0);
        }
    }
}

/// An entry being written, from [`DiskCache::writer`]. Dropping it stores nothing. A write fails
/// as soon as the entry passes `max_bytes`.
#[must_use = "nothing is stored without `commit`"]
pub struct EntryWriter {
    file: BufWriter<File>,
    draft: Draft,
    cache: DiskCache,
    key: String,
    hasher: Box<Xxh3Default>,
    len: u64,
    failed: bool,
}

impl EntryWriter {
    /// Stores the entry.
    ///
    /// # Errors
    ///
    /// As for [`DiskCache::insert`], and if an earlier write failed.
    pub fn commit(self) -> Result<()> {
        let ttl = self.cache.0.settings.ttl;
        self.commit_with_ttl(ttl)
    }

    /// As [`commit`](Self::commit), with a lifetime that starts now.
    ///
    /// # Errors
    ///
    /// As for `commit`.
    pub fn commit_with_ttl(mut self, ttl: impl Into<Ttl>) -> Result<()> {
        let inner = self.cache.live()?;
        let header = inner.header(&self.key, self.len, self.hasher.digest(), ttl.into());
        let file = &mut self.file;
        let finished = if self.failed {
            Err(io::Error::other("an earlier write to it failed, so the value is incomplete"))
        } else {
            file.rewind()
                .and_then(|()| file.write_all(&header.to_bytes()))
                .and_then(|()| file.flush())
        };
        let finished = finished.context("finish", &self.draft.0);
        inner.counting(finished.and_then(|()| {
            let publish = || inner.publish(file.get_ref(), self.draft, &header, || Ok(true));
            inner.cancelling_tokens(&header.key, publish).map(drop)
        }))
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.len = self.len.saturating_add(bytes.len() as u64);
        self.cache.0.check_size(&self.key, self.len)?;
        self.hasher.update(bytes);
        self.file.write_all(bytes).context("write", &self.draft.0)
    }
}

impl Write for EntryWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let appended = self.append(bytes);
        self.failed |= appended.is_err();
        self.cache.0.counting(appended)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.file.flush().context("write", &self.draft.0)?)
    }
}

impl fmt::Debug for EntryWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EntryWriter")
            .field("key", &self.key)
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}
