//! Writing a value piece by piece.

use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};

use xxhash_rust::xxh3::Xxh3Default;

use crate::compression::Encoder;
use crate::error::{Context, Result};
use crate::format::{Header, head_len};
use crate::lifetime::Lifetime;
use crate::temp_file::TempFile;
use crate::{DiskCache, Ttl};

const BUFFER: usize = 64 << 10;

impl DiskCache {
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
        let encoder = inner
            .settings
            .compress
            .then(Encoder::new)
            .transpose()
            .context("compress for", self.dir())?;
        let head = head_len(key, encoder.is_some());
        inner.check_size(key, head)?;
        let (file, temp) = TempFile::create(&inner.directory)?;
        let mut file = BufWriter::with_capacity(BUFFER, file);
        file.write_all(&vec![0; head as usize]).context("write", &temp.0)?;
        let (cache, key, hasher) = (self.clone(), key.into(), Box::default());
        Ok(EntryWriter {
            file,
            temp,
            cache,
            key,
            hasher,
            encoder,
            head,
            len: 0,
            stored_len: 0,
            failed: false,
        })
    }
}

/// An entry being written, from [`DiskCache::writer`]. Dropping it stores nothing. A write fails
/// as soon as the entry passes `max_bytes`.
#[must_use = "nothing is stored without `commit`"]
pub struct EntryWriter {
    file: BufWriter<File>,
    temp: TempFile,
    cache: DiskCache,
    key: String,
    hasher: Box<Xxh3Default>,
    encoder: Option<Encoder>,
    /// The bytes before the value, those of the value so far, and what they take in the file.
    head: u64,
    len: u64,
    stored_len: u64,
    failed: bool,
}

impl EntryWriter {
    /// Stores the entry.
    ///
    /// # Errors
    ///
    /// As for [`DiskCache::insert`], and if an earlier write failed.
    pub fn commit(self) -> Result<()> {
        self.commit_for(Lifetime::DEFAULT)
    }

    /// As [`commit`](Self::commit), with a lifetime that starts now.
    ///
    /// # Errors
    ///
    /// As for `commit`.
    pub fn commit_with_ttl(self, ttl: impl Into<Ttl>) -> Result<()> {
        self.commit_for(Lifetime::Own(ttl.into()))
    }

    fn commit_for(mut self, lifetime: Lifetime) -> Result<()> {
        let plain_len = self.encoder.as_ref().map(|_| self.len);
        if let Some(encoder) = self.encoder.take() {
            let ended = encoder
                .finish()
                .context("compress", &self.temp.0)
                .and_then(|rest| self.store(&rest));
            self.cache.0.counting(ended)?;
        }
        let inner = self.cache.live()?;
        let header = Header {
            plain_len,
            ..inner.header(&self.key, self.stored_len, self.hasher.digest(), lifetime)
        };
        let file = &mut self.file;
        let finished = if self.failed {
            Err(io::Error::other("an earlier write to it failed, so the value is incomplete"))
        } else {
            file.rewind()
                .and_then(|()| file.write_all(&header.to_bytes()))
                .and_then(|()| file.flush())
        };
        let finished = finished.context("finish", &self.temp.0);
        let committed = inner.counting(finished.and_then(|()| {
            let publish = |_| inner.publish(file.get_ref(), self.temp, &header, || Ok(true));
            inner.cancelling_tokens(&header.key, publish).map(drop)
        }));
        self.cache.tell_tiers(&[&header.key], committed)
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.len = self.len.saturating_add(bytes.len() as u64);
        let Some(encoder) = &mut self.encoder else { return self.store(bytes) };
        let compressed = encoder.push(bytes).context("compress", &self.temp.0)?;
        self.store(&compressed)
    }

    fn store(&mut self, bytes: &[u8]) -> Result<()> {
        self.stored_len = self.stored_len.saturating_add(bytes.len() as u64);
        self.cache.0.check_size(&self.key, self.head.saturating_add(self.stored_len))?;
        self.hasher.update(bytes);
        self.file.write_all(bytes).context("write", &self.temp.0)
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
        Ok(self.file.flush().context("write", &self.temp.0)?)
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
