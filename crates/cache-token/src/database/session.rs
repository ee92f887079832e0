//! One connection, and what it keeps between calls.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::time::Duration;

use cache_core::RemovalCause;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::versions;
use crate::dictionary::Zstd;
use crate::error::Result;

/// SQLite's own waiting backs off to 100 ms, which starves a process among busy ones. So SQLite waits only
/// this long, and the caller tries again.
pub(super) const SHORT_WAIT: Duration = Duration::from_millis(8);

pub(crate) struct Session {
    pub(crate) sql: Connection,
    pub(crate) zstd: Zstd,
    /// Set once this transaction has found no table of load permits.
    pub(crate) lacks_tokens: Cell<bool>,
    /// Set once this transaction has removed or replaced an entry.
    pub(crate) has_removed: Cell<bool>,
    /// Set once it has changed a log, which can invalidate entries.
    pub(crate) has_logged: Cell<bool>,
    /// The hashes of the entries that this transaction has removed, if there is a listener to tell.
    pub(super) removed: RefCell<Option<Vec<(String, RemovalCause)>>>,
}

impl Session {
    pub(super) fn connect(path: Option<&Path>, create: bool) -> Result<Self> {
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
        Self::connect_with(path.unwrap_or(Path::new(":memory:")), flags)
    }

    pub(super) fn connect_with(path: &Path, flags: OpenFlags) -> Result<Self> {
        versions::check()?;
        let sql = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        sql.busy_timeout(SHORT_WAIT)?;
        versions::add_missing_functions(&sql)?;
        // Without this, a parameter that a partial index could depend on recompiles its statement.
        sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        sql.set_prepared_statement_cache_capacity(64);
        Ok(Self {
            sql,
            zstd: Zstd::default(),
            lacks_tokens: false.into(),
            has_removed: false.into(),
            has_logged: false.into(),
            removed: None.into(),
        })
    }

    pub(crate) fn has_table(&self, name: &str) -> Result<bool> {
        let query = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = ?";
        Ok(self.sql.prepare_cached(query)?.exists([name])?)
    }

    pub(crate) fn is_listened_to(&self) -> bool {
        self.removed.borrow().is_some()
    }

    pub(crate) fn note_removal(&self, hash: &str, cause: RemovalCause) {
        self.has_removed.set(true);
        if let Some(removed) = &mut *self.removed.borrow_mut() {
            removed.push((hash.into(), cause));
        }
    }

    /// Runs a `DELETE` that ends in `RETURNING hash`, and returns the number of entries that went.
    pub(crate) fn remove_entries(
        &self,
        delete: &str,
        parameters: impl rusqlite::Params,
        cause: RemovalCause,
    ) -> Result<usize> {
        let mut delete = self.sql.prepare_cached(delete)?;
        let (mut rows, mut count) = (delete.query(parameters)?, 0);
        while let Some(row) = rows.next()? {
            self.note_removal(row.get_ref(0)?.as_str().unwrap_or_default(), cause);
            count += 1;
        }
        Ok(count)
    }
}
