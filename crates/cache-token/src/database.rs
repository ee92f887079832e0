//! Connections, transactions and waiting.
//!
//! One connection writes, behind a re-entrant lock, so that calls inside a transaction join it.
//! Reads borrow connections of their own, and under WAL never wait for a writer.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use crate::TokenError;
use crate::builder::Settings;
use crate::engine;
use crate::error::Result;
use crate::hits::Hits;
use crate::layout::Zstd;

/// SQLite's own waiting backs off to 100 ms, which starves a process among busy ones. So it only
/// starts, and `retry` starts it again.
const SLICE: Duration = Duration::from_millis(8);
const SPARE_READERS: usize = 8;
/// The WAL is checkpointed at this size, and cut back to it.
const WAL_BYTES: u64 = 4 << 20;
/// At this size a writer waits briefly for readers that keep the WAL from starting over.
const CROWDED_WAL: u64 = 16 << 20;

pub(crate) struct Session {
    pub(crate) sql: Connection,
    pub(crate) zstd: Zstd,
    /// Set once this transaction has found no table of load tokens.
    pub(crate) lacks_tokens: Cell<bool>,
}

struct Writer {
    session: RefCell<Option<Session>>,
    depth: Cell<usize>,
    crowded_at: Cell<u64>,
}

pub(crate) struct Database {
    pub(crate) path: Option<PathBuf>,
    /// Tells the file from another that later took its name.
    identity: Option<u64>,
    /// The one that opened it.
    process: u32,
    /// Here, because a rollback must have them pending again.
    pub(crate) hits: Hits,
    timeout: Duration,
    /// Connections are still opened for writing, or the last could not remove the WAL's files.
    read_only: bool,
    writer: ReentrantMutex<Writer>,
    /// `None` once closed.
    readers: Mutex<Option<Vec<Session>>>,
}

fn connect(path: Option<&Path>, create: bool) -> Result<Session> {
    let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
    engine::check_version()?;
    let sql = Connection::open_with_flags(path.unwrap_or(Path::new(":memory:")), flags)?;
    sql.busy_timeout(SLICE)?;
    engine::add_missing_functions(&sql)?;
    // Without this, a parameter that a partial index could depend on recompiles its statement.
    sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    sql.set_prepared_statement_cache_capacity(48);
    Ok(Session { sql, zstd: Zstd::default(), lacks_tokens: false.into() })
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn identity(path: Option<&Path>) -> Option<u64> {
    #[cfg(unix)]
    return Some(std::os::unix::fs::MetadataExt::ino(&path?.metadata().ok()?));
    // Elsewhere an open file cannot be deleted.
    #[cfg(not(unix))]
    None
}

impl Database {
    /// Connects, and changes nothing yet.
    pub(crate) fn open(path: Option<&Path>, settings: &Settings) -> Result<Self> {
        let (timeout, read_only) = (settings.busy_timeout, settings.read_only);
        // Absolute, so that it is never read as a URI and outlives a change of directory.
        let prepare = |path: &Path| {
            let absolute = std::path::absolute(path)?;
            if absolute.to_string_lossy().ends_with(std::path::is_separator) {
                return Err(std::io::ErrorKind::IsADirectory.into());
            }
            if read_only {
                absolute.metadata()?;
            } else if let Some(parent) = absolute.parent() {
                std::fs::create_dir_all(parent)?;
            }
            Ok::<_, std::io::Error>(absolute)
        };
        let path = path
            .map(|path| prepare(path).map_err(|error| TokenError::file(path, None, error)))
            .transpose()?;
        let name = path.as_deref().unwrap_or(Path::new(":memory:"));
        // SQLite would take a file of one byte for an empty database, and overwrite it.
        if path.as_deref().and_then(|path| path.metadata().ok()).is_some_and(|file| file.len() == 1)
        {
            return Err(TokenError::Corrupt { path: name.into() });
        }
        let session =
            connect(path.as_deref(), !read_only).map_err(|error| error.in_database(name))?;
        let writer = Writer {
            session: Some(session).into(),
            depth: 0.into(),
            crowded_at: CROWDED_WAL.into(),
        };
        let identity = identity(path.as_deref());
        Ok(Self {
            path,
            identity,
            process: std::process::id(),
            hits: Hits::default(),
            timeout,
            read_only,
            writer: writer.into(),
            readers: Some(Vec::new()).into(),
        })
    }

    pub(crate) fn name(&self) -> &Path {
        self.path.as_deref().unwrap_or(Path::new(":memory:"))
    }

    /// For a file that is known to be a token cache, or empty.
    pub(crate) fn configure(&self, settings: &Settings) -> Result<()> {
        self.outside_transaction(|session| {
            // Small pages waste less on small rows, and make each commit smaller.
            session.sql.execute_batch("PRAGMA page_size = 2048; PRAGMA journal_mode = WAL")?;
            let page_size: u32 = session.sql.query_row("PRAGMA page_size", [], |row| row.get(0))?;
            let pages =
                if engine::may_checkpoint_freely() { WAL_BYTES / u64::from(page_size) } else { 0 };
            let sync = if settings.sync { "FULL" } else { "NORMAL" };
            // On macOS a plain sync stops at the drive's cache.
            let full = settings.sync;
            Ok(session.sql.execute_batch(&format!(
                "PRAGMA synchronous = {sync}; PRAGMA fullfsync = {full}; PRAGMA foreign_keys = ON;
                 PRAGMA wal_autocheckpoint = {pages}; PRAGMA journal_size_limit = {WAL_BYTES}"
            ))?)
        })
    }

    fn retry<T>(
        &self,
        mut deadline: Option<Instant>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            match attempt() {
                Err(error)
                    if error.is_busy()
                        && Instant::now()
                            < *deadline.get_or_insert_with(|| Instant::now() + self.timeout) =>
                {
                    // Some steps report a busy file without waiting at all.
                    std::thread::sleep(Duration::from_micros(200));
                }
                result => return result.map_err(|error| error.in_database(self.name())),
            }
        }
    }

    fn lock(&self, deadline: Instant) -> Result<ReentrantMutexGuard<'_, Writer>> {
        self.writer
            .try_lock_until(deadline)
            .ok_or_else(|| TokenError::Busy { path: self.name().into() })
    }

    /// A child that was forked has none of its parent's locks on the file, so any use could damage it.
    fn check_process(&self) -> Result<()> {
        match &self.path {
            Some(path) if self.process != std::process::id() => {
                Err(TokenError::Forked { path: path.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Connections to a deleted file go on working, for nobody else to see.
    fn check_identity(&self) -> Result<()> {
        self.check_process()?;
        if self.is_open() && identity(self.path.as_deref()) != self.identity {
            return Err(TokenError::Deleted { path: self.name().into() });
        }
        Ok(())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.readers.lock().is_some()
    }

    /// Whether this thread is inside a transaction.
    pub(crate) fn in_transaction(&self) -> bool {
        self.writer.is_owned_by_current_thread()
    }

    /// Runs `work`, perhaps more than once. Each statement sees one snapshot, which also serves
    /// any statements run while it is stepping.
    pub(crate) fn read<T>(&self, mut work: impl FnMut(&Session) -> Result<T>) -> Result<T> {
        self.check_identity()?;
        let Some(session) = self.reader()? else {
            let writer = self.lock(Instant::now() + self.timeout)?;
            let session = writer.session.borrow();
            return self.retry(None, || work(session.as_ref().ok_or(TokenError::Closed)?));
        };
        let result = self.retry(None, || work(&session));
        if let Some(spare) =
            self.readers.lock().as_mut().filter(|spare| spare.len() < SPARE_READERS)
        {
            spare.push(session);
        }
        result
    }

    /// `None` where only the writer's connection sees the right data.
    fn reader(&self) -> Result<Option<Session>> {
        if self.path.is_none() || self.in_transaction() {
            return Ok(None);
        }
        let spare = self.readers.lock().as_mut().ok_or(TokenError::Closed)?.pop();
        let path = self.path.as_deref();
        Ok(spare.or_else(|| connect(path, false).ok().filter(|_| identity(path) == self.identity)))
    }

    /// Runs `work` in a transaction, or in a savepoint of the one this thread is in. An error or a
    /// panic undoes it.
    pub(crate) fn write<T, E: From<TokenError>>(
        &self,
        work: impl FnOnce(&Session) -> Result<T, E>,
    ) -> Result<T, E> {
        self.write_within(self.timeout, work)
    }

    pub(crate) fn write_within<T, E: From<TokenError>>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&Session) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.read_only {
            return Err(TokenError::ReadOnly { path: self.name().into() }.into());
        }
        let deadline = Instant::now() + timeout;
        let writer = self.lock(deadline)?;
        let session = writer.session.borrow();
        let session = session.as_ref().ok_or(TokenError::Closed)?;
        let run = |statement| {
            self.retry(Some(deadline), || Ok(session.sql.prepare_cached(statement)?.execute([])?))
        };
        let is_nested = writer.depth.get() > 0;
        // A full disk makes SQLite roll everything back, and later steps must not commit alone.
        let is_intact = || {
            let ended = TokenError::Transaction(
                "the transaction has already ended, through an error or your own SQL",
            );
            if session.sql.is_autocommit() { Err(ended) } else { Ok(()) }
        };
        if is_nested {
            is_intact()?;
        } else {
            self.check_identity()?;
            session.lacks_tokens.set(false);
        }
        run(if is_nested { "SAVEPOINT step" } else { "BEGIN IMMEDIATE" })?;
        let mut level = Level::enter(&writer.depth, &session.sql, &self.hits);
        let value = work(session)?;
        is_intact()?;
        run(if is_nested { "RELEASE step" } else { "COMMIT" })?;
        level.is_committed = true;
        if !is_nested {
            self.relieve_wal(&writer, &session.sql);
        }
        Ok(value)
    }

    /// Readers that always overlap would let the WAL grow for ever.
    fn relieve_wal(&self, writer: &Writer, sql: &Connection) {
        let Some(mut wal) = sql.path().filter(|_| self.path.is_some()).map(String::from) else {
            return;
        };
        wal.push_str("-wal");
        let size = std::fs::metadata(wal).map_or(0, |metadata| metadata.len());
        if size > WAL_BYTES && !engine::may_checkpoint_freely() {
            _ = self.checkpoint_alone(sql);
        }
        if size < CROWDED_WAL {
            writer.crowded_at.set(CROWDED_WAL);
        } else if size >= writer.crowded_at.get() {
            // One long read is not waited for again and again.
            writer.crowded_at.set(size + WAL_BYTES);
            _ = self.truncate_wal(sql, Duration::from_millis(250).min(self.timeout));
        }
    }

    /// Copies the WAL into the file while no connection can commit, which an older SQLite needs. Says whether
    /// all of it was copied. The connection that holds the write lock cannot do that itself.
    fn checkpoint_alone(&self, sql: &Connection) -> Result<bool> {
        let other = connect(self.path.as_deref(), false)?.sql;
        self.check_identity()?;
        // A connection opens the WAL at its first read.
        other.query_row("PRAGMA user_version", [], |_| Ok(()))?;
        sql.execute_batch("BEGIN IMMEDIATE")?;
        let counts = other.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| {
            <(i64, i64, i64)>::try_from(row)
        });
        sql.execute_batch("ROLLBACK")?;
        let (is_blocked, frames, copied) = counts?;
        Ok(is_blocked == 0 && frames == copied)
    }

    /// False if readers are still in the way after `patience`.
    fn truncate_wal(&self, sql: &Connection, patience: Duration) -> Result<bool> {
        if engine::may_checkpoint_freely() || self.path.is_none() {
            sql.busy_timeout(patience)?;
            let is_blocked =
                sql.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
            sql.busy_timeout(SLICE)?;
            return Ok(!is_blocked?);
        }
        let deadline = Instant::now() + patience;
        while !self.checkpoint_alone(sql)? {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        // The next commit starts the WAL over and cuts it to the limit. This one changes nothing else.
        sql.execute_batch("PRAGMA journal_size_limit = 0; BEGIN IMMEDIATE")?;
        let version = sql.query_row("PRAGMA user_version", [], |row| row.get::<_, i32>(0));
        let written = version
            .and_then(|it| sql.execute_batch(&format!("PRAGMA user_version = {it}; COMMIT")));
        if !sql.is_autocommit() {
            sql.execute_batch("ROLLBACK")?;
        }
        sql.execute_batch(&format!("PRAGMA journal_size_limit = {WAL_BYTES}"))?;
        Ok(written.map(|()| true)?)
    }

    /// For statements that no transaction may hold.
    pub(crate) fn outside_transaction<T>(
        &self,
        mut work: impl FnMut(&Session) -> Result<T>,
    ) -> Result<T> {
        self.refuse_transaction()?;
        let deadline = Instant::now() + self.timeout;
        let writer = self.lock(deadline)?;
        let session = writer.session.borrow();
        self.retry(Some(deadline), || work(session.as_ref().ok_or(TokenError::Closed)?))
    }

    pub(crate) fn refuse_transaction(&self) -> Result<()> {
        self.check_process()?;
        if self.in_transaction() {
            return Err(TokenError::Transaction(
                "`compact` and `close` cannot run inside a transaction",
            ));
        }
        Ok(())
    }

    /// The old pages stay in the file until no reader needs them.
    pub(crate) fn vacuum(&self) -> Result<()> {
        self.outside_transaction(|session| Ok(session.sql.execute_batch("VACUUM")?))?;
        let (deadline, patience) = (Instant::now() + self.timeout, Duration::from_millis(50));
        while !self.outside_transaction(|session| self.truncate_wal(&session.sql, patience))? {
            if Instant::now() >= deadline {
                return Err(TokenError::Busy { path: self.name().into() });
            }
            // Writers' turn.
            std::thread::sleep(patience);
        }
        Ok(())
    }

    /// Moves every commit into the file itself. False if readers are in the way.
    pub(crate) fn empty_wal(&self, patience: Duration) -> Result<bool> {
        self.check_identity()?;
        let writer = self.lock(Instant::now() + patience)?;
        let session = writer.session.borrow();
        self.truncate_wal(&session.as_ref().ok_or(TokenError::Closed)?.sql, patience)
    }

    pub(crate) fn close(&self) -> Result<()> {
        self.refuse_transaction()?;
        let writer = self.lock(Instant::now() + self.timeout)?;
        self.readers.lock().take();
        let Some(session) = writer.session.take() else { return Ok(()) };
        session.sql.close().map_err(|(_, error)| TokenError::from(error).in_database(self.name()))
    }
}

/// Closing a connection is a use of the file too.
impl Drop for Database {
    fn drop(&mut self) {
        if self.check_process().is_err() {
            std::mem::forget((self.writer.get_mut().session.take(), self.readers.get_mut().take()));
        }
    }
}

/// One open transaction or savepoint.
struct Level<'a> {
    depth: &'a Cell<usize>,
    sql: &'a Connection,
    hits: (&'a Hits, usize),
    is_committed: bool,
}

impl<'a> Level<'a> {
    fn enter(depth: &'a Cell<usize>, sql: &'a Connection, hits: &'a Hits) -> Self {
        depth.set(depth.get() + 1);
        Self { depth, sql, hits: (hits, hits.mark()), is_committed: false }
    }
}

impl Drop for Level<'_> {
    fn drop(&mut self) {
        self.depth.set(self.depth.get() - 1);
        if !self.is_committed || self.depth.get() == 0 {
            self.hits.0.settle(self.hits.1, self.is_committed);
        }
        if !self.is_committed && !self.sql.is_autocommit() {
            _ = self.sql.execute_batch(if self.depth.get() > 0 {
                "ROLLBACK TO step; RELEASE step"
            } else {
                "ROLLBACK"
            });
        }
    }
}
