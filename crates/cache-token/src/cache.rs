//! The handle: what it holds, and closing it.

use std::fmt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cache_core::loading::Housekeeper;
use cache_core::{Cache, Counters};
use cache_tier::store_kit::Timestamp;
use parking_lot::RwLock;
use rusqlite::Connection;

use crate::database::Database;
use crate::error::Result;
use crate::layout::{Layout, Native, Python};
use crate::settings::Settings;
use crate::time::{Micros, micros};
use crate::{Compressor, Key, Stats, StatsControl};

/// How long a drop or an exit waits for another connection.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_millis(500);

/// A cache in a SQLite database. Clones share it, threads can use one at once, and processes can
/// open one file at once.
///
/// Reads of a file never wait for a writer. Each write is a transaction, and waits up to the
/// [busy timeout](crate::TokenBuilder::busy_timeout) for the one before it.
///
/// # Compression
///
/// Each entry is compressed by itself with zstd and a dictionary that all share. Now and then a
/// write also builds a dictionary from the latest entries, and adopts it if it does better. That
/// write reads at most 4,096 entries and 1 MiB, plus one value, which takes some milliseconds, or
/// about a tenth of a second if it finds a gain.
/// Older entries keep their dictionary until [`compact`](Self::compact). But a file of up to 4 MiB that has grown
/// by 8% is recompressed when it is closed or dropped, or its process exits, which takes up to about a second.
///
/// # Removed text
///
/// Once the cache is closed or dropped, or its process has exited normally, the files hold neither the key nor the
/// text of any entry that it has removed, overwritten, evicted or cleared, or that has expired. A close that follows
/// any of those writes the file anew. It also replaces each dictionary that was made from such an entry, and
/// recompresses that dictionary's entries. These cases are left to [`compact`](Self::compact):
///
/// - A file with over 32 MiB in use is not written anew. Removed rows are overwritten with zeros, but SQLite can
///   leave a stray copy of a row that it once moved between pages, and a [`Compressor`]'s tokens stay. The first of
///   these also holds for a file with tables of your own.
/// - One close recompresses at most 128 MiB of text, which takes some seconds. The next that follows a removal goes on.
/// - The process was killed, or the file was busy or the disk full, in which cases `close` returns an error.
///
/// Tokens also stay while an entry may need them: one whose compressor is not set, or raw bytes in Python's layout.
/// There they stay, too, if another program has the file open.
#[derive(Clone)]
pub struct TokenCache(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) database: Database,
    pub(crate) settings: Settings,
    /// A read has found damage since the last write. The next write reloads its dictionary, which may be the cause.
    pub(crate) saw_damage: AtomicBool,
    /// Since it was opened or last shrunk.
    pub(crate) has_written: AtomicBool,
    pub(crate) bytes_at_open: u64,
    /// The id up to which writes have looked for entries that have outlived the `ttl`.
    pub(crate) expiry_cursor: AtomicI64,
    pub(crate) counters: Counters,
    /// The last one encodes; all can decode.
    pub(crate) compressors: RwLock<Vec<Arc<dyn Compressor>>>,
    /// A cache with a limit of 0, which lets the threads that miss one key share a load.
    pub(crate) loads: Cache<Key, Vec<u8>>,
    pub(crate) is_native: AtomicBool,
    pub(crate) housekeeper: OnceLock<Housekeeper>,
}

impl TokenCache {
    /// Saves the pending hits, takes [removed text](Self#removed-text) out of the files, and closes the database, for
    /// every clone. Dropping the last clone does the same, but waits less for others and only logs an error.
    ///
    /// # Errors
    ///
    /// If the hits cannot be saved or the text cannot be taken out; the cache is closed all the same. Also inside a transaction.
    pub fn close(&self) -> Result<()> {
        self.0.database.refuse_transaction()?;
        if !self.is_open() {
            return Ok(());
        }
        let flushed = self.flush();
        let tidied = self.0.tidy(self.0.settings.busy_timeout);
        self.0.database.close().and(flushed).and(tidied)
    }

    /// Whether [`close`](Self::close) has not been called.
    pub fn is_open(&self) -> bool {
        self.0.database.is_open()
    }

    /// The file, or `None` for a cache in memory.
    #[doc(alias("is_memory", "db_path"))]
    pub fn path(&self) -> Option<&Path> {
        self.0.database.path.as_deref()
    }

    /// Whether the file has Python's layout.
    ///
    /// # Errors
    ///
    /// If the database cannot be read.
    pub fn has_python_layout(&self) -> Result<bool> {
        self.0.read(|session| Ok(!self.0.is_native(&session.sql)?))
    }

    /// What this cache and its clones have done. To fill in `entries` it calls
    /// [`len`](Self::len), and gives 0 if that fails.
    pub fn stats(&self) -> Stats {
        self.0.counters.snapshot(self.len().unwrap_or_default())
    }

    /// Pauses, resumes and resets the [statistics](Self::stats), which start enabled.
    pub fn stats_control(&self) -> &StatsControl {
        self.0.counters.control()
    }
}

impl Inner {
    pub(crate) fn tidy_or_warn(&self) {
        if let Err(error) = self.tidy(LONGEST_WAIT.min(self.settings.busy_timeout)) {
            tracing::warn!(%error, "removed text may be left in the token cache's files");
        }
    }

    pub(crate) fn now(&self) -> Micros {
        micros(Timestamp::now(&*self.settings.clock))
    }

    /// Asks the file until it is native, because another process may upgrade it.
    pub(crate) fn is_native(&self, sql: &Connection) -> Result<bool> {
        if self.is_native.load(Relaxed) {
            return Ok(true);
        }
        let is_native = sql
            .prepare_cached("PRAGMA application_id")?
            .query_row([], |row| row.get::<_, i64>(0))?
            != 0;
        // Inside a transaction, this may be an upgrade that is yet to be rolled back.
        self.is_native.fetch_or(is_native && sql.is_autocommit(), Relaxed);
        Ok(is_native)
    }

    pub(crate) fn layout(&self, sql: &Connection) -> Result<&'static dyn Layout> {
        Ok(if self.is_native(sql)? { &Native } else { &Python })
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if self.database.is_open() {
            if let Err(error) = self.flush_within(self.settings.busy_timeout) {
                tracing::warn!(%error, "cannot save the cache's hit counts");
            }
            self.tidy_or_warn();
        }
    }
}

impl fmt::Debug for TokenCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenCache").field("path", &self.0.database.name()).finish_non_exhaustive()
    }
}
