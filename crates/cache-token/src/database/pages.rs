//! The pages of the file: how many are in use, and giving back the others.

use super::session::Session;
use crate::error::Result;

/// So that [`Session::release_pages`] works. It takes effect in a new file, or with the next `VACUUM`.
pub(super) const ALLOW_RELEASE: &str = "PRAGMA auto_vacuum = INCREMENTAL";

impl Session {
    fn pragma(&self, query: &str) -> Result<u64> {
        Ok(self
            .sql
            .prepare_cached(query)?
            .query_row([], |row| row.get::<_, i64>(0))?
            .unsigned_abs())
    }

    /// The file's length once the WAL has been copied into it.
    pub(crate) fn file_bytes(&self) -> Result<u64> {
        Ok(self.pragma("PRAGMA page_count")? * self.pragma("PRAGMA page_size")?)
    }

    /// As `file_bytes`, less the free pages.
    pub(crate) fn used_bytes(&self) -> Result<u64> {
        let used =
            self.pragma("PRAGMA page_count")?.saturating_sub(self.pragma("PRAGMA freelist_count")?);
        Ok(used * self.pragma("PRAGMA page_size")?)
    }

    pub(crate) fn can_release_pages(&self) -> Result<bool> {
        Ok(self.pragma("PRAGMA auto_vacuum")? != 0)
    }

    /// Cuts free pages off the file until it is no longer than `limit`.
    pub(crate) fn release_pages(&self, limit: u64) -> Result<()> {
        let excess = self.file_bytes()?.saturating_sub(limit);
        if excess > 0 {
            let pages = excess.div_ceil(self.pragma("PRAGMA page_size")?);
            let mut vacuum = self.sql.prepare(&format!("PRAGMA incremental_vacuum({pages})"))?;
            let mut steps = vacuum.query([])?;
            while steps.next()?.is_some() {}
        }
        Ok(())
    }

    /// Their pages are not the cache's to free, and a `VACUUM` can renumber their rows.
    pub(crate) fn has_user_tables(&self) -> Result<bool> {
        let query = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND name NOT IN
            ('entries', 'dictionaries', 'training', 'tokens', 'usage', 'cache_entries',
             'cache_stack_loads', 'cache_stack_log', 'cache_stack_log_sizes')";
        Ok(self.sql.prepare_cached(query)?.exists([])?)
    }
}
