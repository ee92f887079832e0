//! Setting up the write-ahead log, and keeping it short.

use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::pages::ALLOW_RELEASE;
use super::session::{SHORT_WAIT, Session};
use super::{CROWDED_WAL, Database, Writer, versions, wal_mark};
use crate::TokenError;
use crate::error::Result;
use crate::settings::Settings;

/// The WAL is checkpointed at this size, and cut back to it.
const WAL_BYTES: u64 = 4 << 20;

impl Database {
    /// For a file that is known to be a token cache, or empty.
    pub(crate) fn configure(&self, settings: &Settings) -> Result<()> {
        self.outside_transaction(|session| {
            // Small pages waste less on small rows, and make each commit smaller.
            session.sql.execute_batch("PRAGMA page_size = 2048")?;
            if settings.max_bytes < u64::MAX && session.file_bytes()? == 0 {
                session.sql.execute_batch(ALLOW_RELEASE)?;
            }
            session.sql.execute_batch("PRAGMA journal_mode = WAL")?;
            let page_size: u32 = session.sql.query_row("PRAGMA page_size", [], |row| row.get(0))?;
            let pages = if versions::may_checkpoint_freely() {
                WAL_BYTES / u64::from(page_size)
            } else {
                0
            };
            let sync = if settings.sync { "FULL" } else { "NORMAL" };
            // On macOS a plain sync stops at the drive's cache.
            let full = settings.sync;
            session.sql.execute_batch(&format!(
                "PRAGMA synchronous = {sync}; PRAGMA fullfsync = {full}; PRAGMA foreign_keys = ON;
                 PRAGMA secure_delete = ON;
                 PRAGMA wal_autocheckpoint = {pages}; PRAGMA journal_size_limit = {WAL_BYTES}"
            ))?;
            // A connection opens the WAL at its first read.
            session.sql.query_row("PRAGMA user_version", [], |_| Ok(()))?;
            self.path.as_deref().inspect(|path| wal_mark::mark_wal(path, self.identity));
            Ok(())
        })
    }

    /// Readers that always overlap would let the WAL grow for ever.
    pub(super) fn relieve_wal(&self, writer: &Writer, sql: &Connection) {
        let Some(mut wal) = sql.path().filter(|_| self.path.is_some()).map(String::from) else {
            return;
        };
        wal.push_str("-wal");
        let size = std::fs::metadata(wal).map_or(0, |metadata| metadata.len());
        let modified = self.name().metadata().and_then(|it| it.modified()).ok();
        // Another process may have emptied it and taken its mark away as it exited.
        if writer.marked_at.replace(modified) != modified || size < 64 << 10 {
            self.path.as_deref().inspect(|path| wal_mark::mark_wal(path, self.identity));
        }
        if size > WAL_BYTES && !versions::may_checkpoint_freely() {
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
        let other = Session::connect(self.path.as_deref(), false)?.sql;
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

    /// False if readers are still in the way after `timeout`.
    fn truncate_wal(&self, sql: &Connection, timeout: Duration) -> Result<bool> {
        if versions::may_checkpoint_freely() || self.path.is_none() {
            sql.busy_timeout(timeout)?;
            let is_blocked =
                sql.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
            sql.busy_timeout(SHORT_WAIT)?;
            return Ok(!is_blocked?);
        }
        let deadline = Instant::now() + timeout;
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

    /// Writes the file anew, without its free pages.
    pub(crate) fn rewrite(&self, settings: &Settings, timeout: Duration) -> Result<()> {
        self.outside_transaction_within(timeout, |session| {
            if settings.max_bytes < u64::MAX {
                session.sql.execute_batch(ALLOW_RELEASE)?;
            }
            Ok(session.sql.execute_batch("VACUUM")?)
        })
    }

    /// Empties the WAL. The old pages stay in the files until no reader needs them, which this waits for.
    pub(crate) fn drain_wal(&self, longest_wait: Duration) -> Result<()> {
        let deadline = Instant::now() + longest_wait;
        let timeout = Duration::from_millis(50);
        let truncate = |session: &Session| self.truncate_wal(&session.sql, timeout);
        while !self.outside_transaction_within(longest_wait, truncate)? {
            if Instant::now() >= deadline {
                return Err(TokenError::Busy { path: self.name().into() });
            }
            // Writers' turn.
            std::thread::sleep(timeout);
        }
        Ok(())
    }

    /// Moves every commit into the file itself. False if readers are in the way.
    pub(crate) fn empty_wal(&self, timeout: Duration) -> Result<bool> {
        self.check_identity()?;
        let writer = self.lock(Instant::now() + timeout)?;
        let session = writer.session.borrow();
        let is_empty =
            self.truncate_wal(&session.as_ref().ok_or(TokenError::Closed)?.sql, timeout)?;
        self.path.as_deref().filter(|_| is_empty).inspect(|path| wal_mark::unmark_wal(path));
        Ok(is_empty)
    }
}
