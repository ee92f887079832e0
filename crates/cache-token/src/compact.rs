//! Recompressing every entry, and shrinking the file.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rusqlite::{Connection, params};

use crate::cache::Inner;
use crate::database::Session;
use crate::dictionary::{Dictionary, Effort, Packed};
use crate::error::Result;
use crate::layout::native::training::Survey;
use crate::layout::native::{columns, key_column};
use crate::layout::{Layout, Native, Row};
use crate::{RemovalCause, TokenCache, TokenError};

/// Compaction takes the write lock for this many entries or bytes at a time.
const BATCH_ROWS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

impl TokenCache {
    /// Builds the best dictionary, recompresses every entry with it, and shrinks the file. Entries
    /// that are dead, damaged or of a lower [version](crate::TokenBuilder::version) go, and so do
    /// dictionaries and tokens that no entry uses; with them goes the text of removed entries, in a file of any size.
    ///
    /// It takes seconds per ten megabytes of values. Readers carry on, and so do writers, except
    /// while the file is rewritten at the end, which needs its new size in free disk twice:
    /// beside it, and in the temporary directory (`SQLITE_TMPDIR`). If it is
    /// interrupted, nothing is lost. A cache that is at its `max_bytes` may evict entries to fit
    /// the new dictionary beside the old.
    ///
    /// # Errors
    ///
    /// If the file has Python's layout, inside a transaction, if the database is busy or full, or
    /// if one read outlasts the busy timeout and so keeps the old pages in the file.
    pub fn compact(&self) -> Result<()> {
        let inner = &self.0;
        inner.database.refuse_transaction()?;
        if self.has_python_layout()? {
            return Err(TokenError::NeedsUpgrade { what: "compaction" });
        }
        self.flush()?;
        self.remove_expired()?;
        let older = "DELETE FROM entries WHERE version < ? RETURNING hash";
        inner.write(|session| {
            session.remove_entries(older, [inner.settings.version], RemovalCause::Expired)
        })?;
        inner.database.has_removed.store(false, Relaxed);
        let compacted = inner.compact();
        inner.database.has_removed.fetch_or(compacted.is_err(), Relaxed);
        compacted
    }
}

impl Inner {
    fn compact(&self) -> Result<()> {
        let (dictionary, stored) =
            self.read(Survey::of_all)?.into_dictionary(self.settings.max_bytes, Effort::Thorough);
        self.recompress(&dictionary, &stored, Effort::Thorough, self.settings.busy_timeout)?;
        self.write(|session| {
            drop_unused_dictionaries(&session.sql)?;
            self.drop_unused_tokens(session)?;
            self.keep_limits(session)
        })?;
        self.database.rewrite(&self.settings, self.settings.busy_timeout)?;
        self.database.drain_wal(self.settings.busy_timeout)
    }

    /// Compresses each batch unlocked, and then replaces the rows that are still the same.
    pub(crate) fn recompress(
        &self,
        dictionary: &Dictionary,
        stored: &[u8],
        effort: Effort,
        timeout: Duration,
    ) -> Result<()> {
        let mut zstd = dictionary.packer(effort);
        // Rows past `last` were written after the first batch, with the new dictionary.
        let (mut after, mut last) = (0, None);
        loop {
            let batch =
                self.read(|session| read_batch(session, after, last.unwrap_or(i64::MAX), "1"))?;
            let is_done = batch.is_empty() && last.is_some();
            let packed: Vec<_> = batch
                .iter()
                .inspect(|_| _ = (effort == Effort::Thorough).then(&self.settings.on_progress))
                .map(|(.., row)| row.as_ref().map(|row| zstd.pack(&row.body())))
                .collect();
            self.write_within(timeout, |session @ Session { sql, .. }| {
                replace(sql, dictionary, stored, &batch, &packed)?;
                if last.is_none() {
                    let newest = "SELECT coalesce(max(id), 0) FROM entries";
                    last = Some(sql.query_row(newest, [], |row| row.get(0))?);
                }
                if effort == Effort::Thorough {
                    self.drop_damaged(session, &batch)?;
                }
                // Two dictionaries may take more room than the batch has freed.
                self.keep_limits(session)
            })?;
            if is_done {
                return Ok(());
            }
            after = batch.last().map_or(after, |&(id, ..)| id);
        }
    }

    pub(crate) fn drop_damaged(&self, session: &Session, batch: &Batch) -> Result<()> {
        for &(id, ..) in batch.iter().filter(|(.., row)| row.is_none()) {
            // It may have been written again since.
            if let [(_, _, None)] = read_batch(session, id - 1, id, "1")?[..] {
                self.note_damage("");
                session.sql.execute("DELETE FROM entries WHERE id = ?", [id])?;
            }
        }
        Ok(())
    }
}

pub(crate) fn drop_unused_dictionaries(sql: &Connection) -> Result<()> {
    Ok(sql.execute_batch(
        "DELETE FROM dictionaries WHERE id NOT IN (SELECT coalesce(dictionary, 0) FROM entries);
         UPDATE training SET dictionary = 0 WHERE dictionary NOT IN (SELECT id FROM dictionaries)",
    )?)
}

pub(crate) fn replace(
    sql: &Connection,
    dictionary: &Dictionary,
    stored: &[u8],
    batch: &Batch,
    packed: &[Option<Packed>],
) -> Result<()> {
    // Another process's `clear` or compaction may drop it between batches.
    let mut is_saved =
        sql.prepare_cached("SELECT 1 FROM dictionaries WHERE id = ? AND data = ?")?;
    if !is_saved.exists(params![dictionary.id(), stored])? {
        dictionary.save(sql, stored)?;
    }
    sql.execute("UPDATE training SET dictionary = ?", [dictionary.id()])?;
    let update =
        "UPDATE entries SET dictionary = ?, data = ?, key_json = ? WHERE id = ? AND checksum = ?";
    for ((id, checksum, row), packed) in batch.iter().zip(packed) {
        if let (Some(row), Some(Packed { dictionary, bytes })) = (row, packed) {
            let key = key_column(sql, &row.key)?;
            sql.prepare_cached(update)?.execute(params![dictionary, bytes, key, id, checksum])?;
        }
    }
    Ok(())
}

/// Each row's id, its stored checksum, and the row unless it is damaged.
pub(crate) type Batch = Vec<(i64, rusqlite::types::Value, Option<Row>)>;

/// Of the rows for which the SQL `condition` holds.
pub(crate) fn read_batch(
    session: &Session,
    after: i64,
    last: i64,
    condition: &str,
) -> Result<Batch> {
    let columns = columns!();
    let query = format!(
        "SELECT {columns} FROM entries WHERE id > ? AND id <= ? AND {condition} ORDER BY id"
    );
    let mut select = session.sql.prepare_cached(&query)?;
    let (mut rows, mut batch, mut bytes) = (select.query(params![after, last])?, Vec::new(), 0);
    while batch.len() < BATCH_ROWS && bytes < BATCH_BYTES {
        let Some(row) = rows.next()? else { break };
        let whole = Native.read(session, row)?;
        bytes +=
            whole.iter().flat_map(Row::contents).map(|stored| stored.bytes.len()).sum::<usize>();
        batch.push((row.get("id")?, row.get("checksum")?, whole));
    }
    Ok(batch)
}
