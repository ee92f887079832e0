//! The logs of the store contract, as files.
//!
//! A log is a series of records, each: the message's length, the record's number, its offset among all the
//! bytes ever appended, the message, a checksum, and the length again. Readers take no lock. A log with
//! damage is removed whole, since skipping a record could lose an invalidation.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_tier::store_kit::{LockFile, LogRecord};
use xxhash_rust::xxh3::xxh3_64;

use crate::cache::Inner;
use crate::directory::{self, GUARD, Id, RECORDS};
use crate::error::{Context, Result};
use crate::format::number;
use crate::temp_file::TempFile;

const HEAD: usize = 20;
const TAIL: usize = 8;
/// A log may take this share of the cache's limit on bytes, and at least `SMALLEST_LIMIT`.
const SHARE: u64 = 16;
const SMALLEST_LIMIT: u64 = 16 << 10;
/// Records beyond those to keep that are not worth a rewrite.
const SLACK: u64 = 64;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

struct Record {
    number: u64,
    offset: u64,
    message: Vec<u8>,
}

impl Record {
    fn len(&self) -> u64 {
        (HEAD + self.message.len() + TAIL) as u64
    }

    fn write_to(&self, bytes: &mut Vec<u8>) -> io::Result<()> {
        let (start, len) =
            (bytes.len(), u32::try_from(self.message.len()).map_err(io::Error::other)?);
        bytes.extend(len.to_le_bytes());
        bytes.extend([self.number, self.offset].map(u64::to_le_bytes).as_flattened());
        bytes.extend(&self.message);
        bytes.extend([xxh3_64(&bytes[start..]) as u32, len].map(u32::to_le_bytes).as_flattened());
        Ok(())
    }
}

fn damage() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// A log's file, as long as it was when it was opened.
struct Reader {
    file: BufReader<File>,
    at: u64,
    len: u64,
}

impl Reader {
    fn seek(&mut self, at: u64) -> io::Result<&mut Self> {
        self.at = self.file.seek(SeekFrom::Start(at))?;
        Ok(self)
    }

    fn next(&mut self) -> io::Result<Option<Record>> {
        if self.at >= self.len {
            return Ok(None);
        }
        let mut bytes = vec![0; HEAD];
        self.file.read_exact(&mut bytes)?;
        let len = number(&bytes[..4]);
        self.at += (HEAD + TAIL) as u64 + len;
        if self.at > self.len {
            return Err(damage());
        }
        bytes.resize(HEAD + len as usize + TAIL, 0);
        self.file.read_exact(&mut bytes[HEAD..])?;
        let (checked, tail) = bytes.split_at(bytes.len() - TAIL);
        if number(tail) != len << 32 | u64::from(xxh3_64(checked) as u32) {
            return Err(damage());
        }
        let message = checked[HEAD..].to_vec();
        Ok(Some(Record {
            number: number(&bytes[4..12]),
            offset: number(&bytes[12..HEAD]),
            message,
        }))
    }

    fn last(&mut self) -> io::Result<Option<Record>> {
        if self.len == 0 {
            return Ok(None);
        }
        let (end, mut len) = (self.len, [0; 4]);
        self.seek(end.saturating_sub(4))?.file.read_exact(&mut len)?;
        let start = end.checked_sub((HEAD + TAIL) as u64 + number(&len)).ok_or_else(damage)?;
        let last = self.seek(start)?.next()?;
        if self.at == end { Ok(last) } else { Err(damage()) }
    }

    fn starting_at(&mut self, from: u64, most: usize) -> io::Result<Vec<Record>> {
        let Some(first) = self.seek(0)?.next()? else { return Ok(Vec::new()) };
        // As a rule `from` is where a record starts. If not, the log is read from its start.
        let guess = from.saturating_sub(first.offset).min(self.len);
        let is_start =
            self.seek(guess)?.next().is_ok_and(|it| it.is_none_or(|it| it.offset == from));
        self.seek(if is_start { guess } else { 0 })?;
        let mut records = Vec::new();
        while records.len() < most {
            let Some(record) = self.next()? else { break };
            records.extend((record.offset >= from).then_some(record));
        }
        Ok(records)
    }
}

pub(crate) struct RecordLog<'a> {
    cache: &'a Inner,
    id: Id,
    path: PathBuf,
}

impl<'a> RecordLog<'a> {
    pub(crate) fn new(cache: &'a Inner, name: &str) -> Self {
        let id = Id::of(name);
        Self { cache, id, path: cache.directory.work_file(id, RECORDS) }
    }

    pub(crate) fn read(&self, from: u128, most: usize) -> Result<Vec<LogRecord>> {
        self.read_with(|log| log.starting_at(from.try_into().unwrap_or(u64::MAX), most))
    }

    pub(crate) fn end(&self) -> Result<Vec<LogRecord>> {
        self.read_with(|log| Ok(log.last()?.into_iter().collect()))
    }

    /// What looks like damage may be an append that is under way, so it is read again under the lock.
    fn read_with(
        &self,
        read: impl Fn(&mut Reader) -> io::Result<Vec<Record>>,
    ) -> Result<Vec<LogRecord>> {
        let records = match self.try_read(&read)? {
            Some(records) => records,
            None if self.cache.settings.read_only => Vec::new(),
            None => self.read_or_remove(&self.lock()?, read)?,
        };
        Ok(records.into_iter().map(|it| LogRecord::new(it.offset.into(), it.message)).collect())
    }

    /// `None` is damage.
    fn try_read<T: Default>(
        &self,
        read: impl Fn(&mut Reader) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let file =
            if self.cache.directory.has_work()? { directory::open(&self.path)? } else { None };
        let Some(file) = file else { return Ok(Some(T::default())) };
        let len = file.metadata().context("examine", &self.path)?.len();
        match read(&mut Reader { file: BufReader::with_capacity(1 << 10, file), at: 0, len }) {
            Err(error) if is_damage(&error) => Ok(None),
            result => result.map(Some).context("read", &self.path),
        }
    }

    fn read_or_remove<T: Default>(
        &self,
        _: &LockFile,
        read: impl Fn(&mut Reader) -> io::Result<T>,
    ) -> Result<T> {
        self.try_read(read)?.map_or_else(|| self.remove().map(|()| T::default()), Ok)
    }

    pub(crate) fn remove(&self) -> Result<()> {
        if self.cache.directory.has_work()? && directory::remove(&self.path)? {
            self.cache.sync_work()?;
        }
        Ok(())
    }

    fn lock(&self) -> Result<LockFile> {
        let (path, began) = (self.cache.directory.work_file(self.id, GUARD), Instant::now());
        loop {
            let lock = self.cache.try_lock_at(&path)?;
            if lock.is_held() {
                return Ok(lock);
            } else if began.elapsed() > LONGEST_WAIT {
                let cause = io::Error::new(
                    io::ErrorKind::TimedOut,
                    "another process has held it for 5 seconds",
                );
                return Err(cause).context("lock", &path);
            }
            std::thread::sleep(
                (began.elapsed() / 8).clamp(Duration::from_micros(50), Duration::from_millis(2)),
            );
        }
    }

    pub(crate) fn append(&self, messages: &[Arc<[u8]>], keep: usize) -> Result<()> {
        let lock = self.lock()?;
        let (first, last) = self.read_or_remove(&lock, |log| Ok((log.next()?, log.last()?)))?;
        let start = first.map_or((0, 0), |it| (it.number, it.offset));
        let (mut number, mut offset) =
            last.map_or((0, 0), |it| (it.number + 1, it.offset + it.len()));
        let mut bytes = Vec::new();
        for message in messages {
            let record = Record { number, offset, message: message.to_vec() };
            record.write_to(&mut bytes).context("write", &self.path)?;
            (number, offset) = (number + 1, offset + record.len());
        }
        // If the log has been removed since it was read, the new one simply starts at these numbers.
        let mut file = self
            .cache
            .directory
            .open_work_file(&self.path, File::options().append(true).create(true))?;
        file.write_all(&bytes).context("write", &self.path)?;
        if self.cache.settings.sync {
            file.sync_all().context("sync", &self.path)?;
        }
        drop(file);

        let (keep, limit) =
            (keep as u64, (self.cache.settings.limits.bytes / SHARE).max(SMALLEST_LIMIT));
        let is_long = number.saturating_sub(start.0) > keep.saturating_add(SLACK.max(keep / 2));
        if is_long || offset.saturating_sub(start.1) > limit {
            self.trim(&lock, number.saturating_sub(keep), offset.saturating_sub(limit / 2))?;
        }
        Ok(())
    }

    /// Drops the records that are before this number or offset, but not the last.
    fn trim(&self, lock: &LockFile, number: u64, offset: u64) -> Result<()> {
        let records = self.read_or_remove(lock, |log| log.starting_at(0, usize::MAX))?;
        let old = records.partition_point(|it| it.number < number || it.offset < offset);
        let ((mut file, temp), mut bytes) = (TempFile::create(&self.cache.directory)?, Vec::new());
        let mut kept = records[old.min(records.len().saturating_sub(1))..].iter();
        kept.try_for_each(|record| record.write_to(&mut bytes))
            .and_then(|()| file.write_all(&bytes))
            .and_then(|()| if self.cache.settings.sync { file.sync_all() } else { Ok(()) })
            .and_then(|()| {
                drop(file);
                fs::rename(&temp.0, &self.path)
            })
            .context("write", &self.path)?;
        self.cache.sync_work()
    }
}
