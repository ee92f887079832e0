//! Recompressing a small file as it is closed.
//!
//! The first entries are written before there is a good dictionary. In a large file they hardly count, but they
//! are most of a small one, and a small one is quick to rewrite.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rusqlite::Connection;

use crate::cache::Inner;
use crate::compact::drop_unused_dictionaries;
use crate::dictionary::Effort;
use crate::error::Result;
use crate::layout::native::training;

/// Below this there is little to gain, and above it the close would be slow.
const SMALL_FILE: RangeInclusive<u64> = 40 << 10..=4 << 20;
/// A file is rewritten each time that it has grown by this factor.
const GROWTH: f64 = 1.08;

/// A rewrite can renumber the rows of a table that has no integer key.
const HAS_USER_TABLES: &str = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name NOT IN
    ('entries', 'dictionaries', 'training', 'tokens', 'usage', 'sqlite_sequence', 'cache_stack_loads', 'cache_stack_log')";

/// Only a write of a long key, or a compaction that the user asks for, moves a file on from layout 1.
const WOULD_CHANGE_LAYOUT: &str = "SELECT 1 FROM pragma_user_version, entries WHERE user_version = 1 AND octet_length(key_json) >= ?";

pub(crate) fn file_bytes(sql: &Connection) -> Result<u64> {
    let size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
    Ok(sql.query_row(size, [], |row| row.get::<_, i64>(0))?.unsigned_abs())
}

/// The steps are the same for every process, so that those which each write a little share the work.
fn size_step(bytes: u64) -> u32 {
    (bytes as f64).log(GROWTH) as u32
}

impl Inner {
    /// It removes no entry, and gives way to any other writer.
    pub(crate) fn shrink_if_small(&self) {
        if self.database.path.is_some() && self.has_written.swap(false, Relaxed) {
            if let Err(error) = self.shrink() {
                tracing::debug!(%error, "the token cache's file is closed without being shrunk");
            }
        }
    }

    fn shrink(&self) -> Result<()> {
        let is_due = self.database.write_within(Duration::ZERO, |session| -> Result<bool> {
            let bytes = file_bytes(&session.sql)?;
            Ok(SMALL_FILE.contains(&bytes)
                && size_step(bytes) > size_step(self.bytes_at_open)
                // Near its limit, the cache would evict to fit a second dictionary.
                && bytes < self.settings.max_bytes / 4
                && self.is_native(&session.sql)?
                && !session.sql.prepare(HAS_USER_TABLES)?.exists([])?
 && !session.sql.prepare(WOULD_CHANGE_LAYOUT)?.exists([crate::key::LONG_JSON as u32])?)
        })?;
        if !is_due {
            return Ok(());
        }
        let (samples, scale) = self.read(training::survey)?;
        // Otherwise the values are too long, once decompressed, for the survey to have read them all.
        if scale <= 1.1 {
            let dictionary =
                training::best(&samples, scale, self.settings.max_bytes, Effort::Trial);
            drop(samples);
            self.recompress(&dictionary, Effort::Trial, Duration::ZERO)?;
            self.write_within(Duration::ZERO, |session| drop_unused_dictionaries(&session.sql))?;
            self.database.outside_transaction_within(Duration::ZERO, |session| {
                Ok(session.sql.execute_batch("VACUUM")?)
            })?;
        }
        Ok(())
    }
}
