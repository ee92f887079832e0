//! The logs of the store contract, as files.
//!
//! Readers take no lock. A log with damage is removed whole, since skipping a record could lose an invalidation.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use cache_tier::store_kit::{LogRecord, Timestamp};
use fs4::{FileExt, TryLockError};

use crate::cache::Inner;
use crate::directory::{self, GUARD, IS_LIKE_WINDOWS, Id, RECORDS};
use crate::error::{Context, Result};
use crate::lifetime;
use crate::log_record::{Reader, Record, is_damage};
use crate::temp_file::TempFile;

/// Records beyond those to keep that are not worth a rewrite.
const SLACK: u64 = 64;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The right to change a log. Its file stays, since making it anew would double the cost of an append.
struct Guard(File);

impl Drop for Guard {
    /// Closing it would leave the lock with any child that was forked meanwhile.
    fn drop(&mut self) {
        _ = FileExt::unlock(&self.0);
    }
}

pub(crate) struct RecordLog<'a> {
    cache: &'a Inner,
    id: Id,
    path: PathBuf,
}

impl<'a> RecordLog<'a> {
    pub(crate) fn new(cache: &'a Inner, id: Id) -> Self {
        Self { cache, id, path: cache.directory.work_file(id, RECORDS) }
    }

    pub(crate) fn read(&self, from: u128, most: usize) -> Result<Vec<LogRecord>> {
        let from = from.try_into().unwrap_or(u64::MAX);
        Ok(self.read_with(|log| log.starting_at(from, most))?.into_iter().map(published).collect())
    }

    pub(crate) fn end(&self) -> Result<Vec<LogRecord>> {
        Ok(self.read_with(Reader::last)?.into_iter().map(published).collect())
    }

    /// What looks like damage may be an append that is under way, so it is read again under the lock.
    fn read_with<T: Default>(&self, read: impl Fn(&mut Reader) -> io::Result<T>) -> Result<T> {
        if !self.cache.directory.has_work()? {
            return Ok(T::default());
        }
        match self.try_read(&read)? {
            Some(found) => Ok(found),
            None if self.cache.settings.read_only => Ok(T::default()),
            None => self.read_or_remove(&self.lock()?, read),
        }
    }

    /// `None` is damage.
    fn try_read<T: Default>(
        &self,
        read: impl Fn(&mut Reader) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let Some(file) = directory::open(&self.path)? else { return Ok(Some(T::default())) };
        match Reader::new(file).and_then(|mut log| read(&mut log)) {
            Err(error) if is_damage(&error) => Ok(None),
            result => result.map(Some).context("read", &self.path),
        }
    }

    fn read_or_remove<T: Default>(
        &self,
        guard: &Guard,
        read: impl Fn(&mut Reader) -> io::Result<T>,
    ) -> Result<T> {
        self.try_read(read)?.map_or_else(|| self.delete(guard).map(|()| T::default()), Ok)
    }

    /// It takes the lock, or a trim that is under way would bring the log back.
    pub(crate) fn remove(&self) -> Result<()> {
        if self.cache.directory.has_work()? && directory::stat(&self.path)?.is_some() {
            self.delete(&self.lock()?)?;
        }
        Ok(())
    }

    fn delete(&self, _: &Guard) -> Result<()> {
        if directory::remove(&self.path)? {
            self.cache.announce(Id::LOGS);
            self.cache.sync_log(self.id)?;
        }
        Ok(())
    }

    fn lock(&self) -> Result<Guard> {
        let path = self.cache.directory.work_file(self.id, GUARD);
        let mut options = File::options();
        let file = self
            .cache
            .directory
            .open_work_file(&path, options.read(true).append(true).create(true))?;
        let began = Instant::now();
        loop {
            match FileExt::try_lock(&file) {
                Ok(()) => return Ok(Guard(file)),
                Err(TryLockError::Error(cause)) => return Err(cause).context("lock", &path),
                Err(TryLockError::WouldBlock) if began.elapsed() > LONGEST_WAIT => {
                    let cause = "another process has held it for 5 seconds";
                    return Err(io::Error::new(io::ErrorKind::TimedOut, cause))
                        .context("lock", &path);
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(
                    (began.elapsed() / 8)
                        .clamp(Duration::from_micros(50), Duration::from_millis(2)),
                ),
            }
        }
    }

    pub(crate) fn append(&self, messages: &[Arc<[u8]>], keep: usize) -> Result<()> {
        let guard = self.lock()?;
        let (first, last) = self.read_or_remove(&guard, |log| Ok((log.next()?, log.last()?)))?;
        let mut number = last.as_ref().map_or(0, |it| it.number.saturating_add(1));
        // No log grows by a byte each nanosecond, so a new one starts above any that was removed.
        let fresh = || Timestamp::from(SystemTime::now()).0;
        let mut index = last.map_or_else(fresh, |it| it.index.saturating_add(it.len()));
        let (first_number, first_index) = first.map_or((number, index), |it| (it.number, it.index));
        let len_before = index.saturating_sub(first_index);
        let appended = Some(self.cache.now());
        let mut bytes = Vec::new();
        for message in messages {
            let record = Record { number, index, appended, message: message.to_vec() };
            record.write_to(&mut bytes).context("write", &self.path)?;
            number = number.saturating_add(1);
            index = index.saturating_add(record.len());
        }
        let mut file = self
            .cache
            .directory
            .open_in_work(&self.path, File::options().append(true).create(true))?;
        file.write_all(&bytes).context("write", &self.path)?;
        if self.cache.settings.sync {
            file.sync_all().context("sync", &self.path)?;
        }
        drop(file);
        if !self.cache.settings.sync || len_before == 0 {
            self.cache.sync_log(self.id)?;
        }

        let limits = self.cache.settings.limits;
        let keep = keep as u64;
        let len = index.saturating_sub(first_index);
        let is_long =
            number.saturating_sub(first_number) > keep.saturating_add(SLACK.max(keep / 2));
        if is_long || len > limits.for_one_log() {
            let bytes = if len > limits.for_one_log() { limits.for_one_log() / 2 } else { len };
            self.trim(&guard, keep, bytes)?;
        } else if limits.room_for_log(len) == limits.room_for_log(len_before) {
            return Ok(());
        }
        drop(guard);
        self.cache.make_room_for_logs()
    }

    /// Cuts the log down to `bytes`, or to its last record.
    pub(crate) fn shorten(&self, bytes: u64) -> Result<()> {
        self.trim(&self.lock()?, u64::MAX, bytes)
    }

    fn trim(&self, guard: &Guard, most_records: u64, most_bytes: u64) -> Result<()> {
        let records = self.read_or_remove(guard, |log| log.starting_at(0, usize::MAX))?;
        let Some(last) = records.last() else { return Ok(()) };
        let end = last.index.saturating_add(last.len());
        let old = records.partition_point(|it| {
            last.number.saturating_sub(it.number) >= most_records
                || end.saturating_sub(it.index) > most_bytes
        });
        match old.min(records.len() - 1) {
            0 => Ok(()),
            old => self.rewrite(guard, &records[old..]),
        }
    }

    /// Records of format 1 have no time, and count as old.
    pub(crate) fn expire(&self, after: Duration) -> Result<()> {
        let is_older = |record: &Record, age| {
            record.appended.is_none_or(|time| lifetime::age(time, self.cache.now()) > age)
        };
        if !self.read_with(Reader::next)?.is_some_and(|first| is_older(&first, after)) {
            return Ok(());
        }
        let guard = self.lock()?;
        let records = self.read_or_remove(&guard, |log| log.starting_at(0, usize::MAX))?;
        // Those that are nearly due go too, or a busy log would be rewritten at each call.
        let old = records.iter().take_while(|it| is_older(it, after / 16 * 15)).count();
        match &records[old..] {
            [] => self.delete(&guard),
            kept => self.rewrite(&guard, kept),
        }
    }

    fn rewrite(&self, _: &Guard, records: &[Record]) -> Result<()> {
        let (mut file, temp) = TempFile::create(&self.cache.directory)?;
        let mut bytes = Vec::new();
        records
            .iter()
            .try_for_each(|record| record.write_to(&mut bytes))
            .and_then(|()| file.write_all(&bytes))
            .and_then(|()| if self.cache.settings.sync { file.sync_all() } else { Ok(()) })
            .context("write", &self.path)?;
        let mut temp = if IS_LIKE_WINDOWS { temp.unlocked(&file)? } else { temp };
        fs::rename(&temp.0, &self.path).context("write", &self.path)?;
        temp.0.clear();
        self.cache.announce(Id::LOGS);
        self.cache.sync_log(self.id)
    }
}

fn published(record: Record) -> LogRecord {
    LogRecord::new(record.index.into(), record.message)
}
