//! Recompressing every entry, and shrinking the file.

use std::collections::HashSet;
use std::time::Duration;

use rusqlite::{Connection, params};

use crate::cache::Inner;
use crate::database::Session;
use crate::dictionary::{Dictionary, Effort, Packed};
use crate::error::Result;
use crate::layout::native::{columns, key_column, training};
use crate::layout::{Encoding, Layout, Native, Row};
use crate::{RemovalCause, TokenCache, TokenError, Tokens};

/// Compaction takes the write lock for this many entries or bytes at a time.
const BATCH_ROWS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

impl TokenCache {
    /// Builds the best dictionary, recompresses every entry with it, and shrinks the file. Entries
    /// that are dead, damaged or of a lower [version](crate::TokenBuilder::version) go, and so do
    /// dictionaries and tokens that no entry uses; with them goes the text of removed entries.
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
        let (samples, scale) = inner.read(training::survey)?;
        let dictionary =
            training::best(&samples, scale, inner.settings.max_bytes, Effort::Thorough);
        drop(samples);
        inner.recompress(&dictionary, Effort::Thorough, inner.settings.busy_timeout)?;
        inner.write(|session| {
            drop_unused_dictionaries(&session.sql)?;
            inner.drop_unused_tokens(session)?;
            inner.keep_limits(session)
        })?;
        inner.database.vacuum(&inner.settings)
    }
}

impl Inner {
    /// Compresses each batch unlocked, and then replaces the rows that are still the same.
    pub(crate) fn recompress(
        &self,
        dictionary: &Dictionary,
        effort: Effort,
        timeout: Duration,
    ) -> Result<()> {
        let (stored, mut zstd) = (dictionary.stored(effort), dictionary.packer(effort));
        // Rows past `last` were written after the first batch, with the new dictionary.
        let (mut after, mut last) = (0, None);
        loop {
            let batch =
                self.read(|session| read_batch(session, after, last.unwrap_or(i64::MAX)))?;
            let is_done = batch.is_empty() && last.is_some();
            let packed: Vec<_> = batch
                .iter()
                .inspect(|_| _ = (effort == Effort::Thorough).then(&self.settings.on_progress))
                .map(|(.., row)| row.as_ref().map(|row| zstd.pack(&row.body())))
                .collect();
            self.write_within(timeout, |session @ Session { sql, .. }| {
                replace(sql, dictionary, &stored, &batch, &packed)?;
                if last.is_none() {
                    let newest = "SELECT coalesce(max(id), 0) FROM entries";
                    last = Some(sql.query_row(newest, [], |row| row.get(0))?);
                }
                for &(id, ..) in
                    batch.iter().filter(|(.., row)| row.is_none() && effort == Effort::Thorough)
                {
                    // It may have been written again since.
                    if let [(_, _, None)] = read_batch(session, id - 1, id)?[..] {
                        self.note_damage("");
                        sql.execute("DELETE FROM entries WHERE id = ?", [id])?;
                    }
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

    /// Keeps them all if some entry's compressor is not at hand to say which it needs.
    fn drop_unused_tokens(&self, session: &Session) -> Result<()> {
        let sql = &session.sql;
        let mut select = sql.prepare("SELECT id FROM tokens WHERE frequency != 0")?;
        let mut unused =
            select.query_map([], |row| row.get(0))?.collect::<Result<HashSet<i64>, _>>()?;
        let mut select = sql.prepare(concat!(
            "SELECT ",
            columns!(),
            " FROM entries WHERE typeof(encoding) = 'text' OR typeof(metadata_encoding) = 'text'"
        ))?;
        let mut rows = select.query([])?;
        while !unused.is_empty() {
            let Some(row) = rows.next()? else { break };
            for stored in Native.read(session, row)?.iter().flat_map(Row::contents) {
                let Encoding::Named(name) = &stored.encoding else { continue };
                let mut tokens = Tokens::new(sql, false);
                if self
                    .compressor_named(name)
                    .is_none_or(|it| it.decompress(&stored.bytes, &mut tokens).is_err())
                {
                    return Ok(());
                }
                tokens.into_used().for_each(|id| _ = unused.remove(&id.into()));
            }
        }
        for id in unused {
            sql.prepare_cached("DELETE FROM tokens WHERE id = ?")?.execute([id])?;
        }
        Ok(sql.execute_batch("UPDATE sqlite_sequence SET seq = 0 WHERE name = 'tokens'")?)
    }
}

pub(crate) fn drop_unused_dictionaries(sql: &Connection) -> Result<()> {
    Ok(sql.execute_batch(
        "DELETE FROM dictionaries WHERE id NOT IN (SELECT coalesce(dictionary, 0) FROM entries);
         UPDATE training SET dictionary = 0 WHERE dictionary NOT IN (SELECT id FROM dictionaries)",
    )?)
}

fn replace(
    sql: &Connection,
    dictionary: &Dictionary,
    stored: &[u8],
    batch: &Batch,
    packed: &[Option<Packed>],
) -> Result<()> {
    // Another process's `clear` or compaction may drop it between batches.
    if !sql.prepare_cached("SELECT 1 FROM dictionaries WHERE id = ?")?.exists([dictionary.id()])? {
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
type Batch = Vec<(i64, rusqlite::types::Value, Option<Row>)>;

fn read_batch(session: &Session, after: i64, last: i64) -> Result<Batch> {
    let mut select = session.sql.prepare_cached(concat!(
        "SELECT ",
        columns!(),
        " FROM entries WHERE id > ? AND id <= ? ORDER BY id"
    ))?;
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
