//! The logs of the store contract, as a table of records and a table of sizes.
//!
//! They are made when a tiered cache first needs them, in either layout. Other readers of the file ignore them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cache_tier::store_kit::{LogRecord, Timestamp};
use rusqlite::{OptionalExtension, params};

use crate::database::Session;
use crate::error::Result;
use crate::time::{self, Micros};

const RECORDS: &str = "cache_stack_log";
const SIZES: &str = "cache_stack_log_sizes";
const LARGEST_LOG: u64 = 8 << 20;

fn clamped(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// The SQL for the bytes that a record takes.
fn size_of(record: &str) -> String {
    format!("(24 + length(CAST({record}.name AS BLOB)) + length({record}.message))")
}

impl Session {
    /// Also converts a table of format 1, whose records have no time and so count as old.
    fn make_logs(&self) -> Result<()> {
        if self.has_table(SIZES)? {
            return Ok(());
        }
        let [each, new, old] = [RECORDS, "new", "old"].map(size_of);
        Ok(self.sql.execute_batch(&format!(
            "CREATE TABLE IF NOT EXISTS {RECORDS} (
                name TEXT NOT NULL, position INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (name, position)
            ) WITHOUT ROWID;
            ALTER TABLE {RECORDS} ADD COLUMN appended INTEGER NOT NULL DEFAULT 0;
            CREATE TABLE {SIZES} (name TEXT PRIMARY KEY, bytes INTEGER NOT NULL) WITHOUT ROWID;
            INSERT INTO {SIZES} SELECT name, sum({each}) FROM {RECORDS} GROUP BY name;
            CREATE TRIGGER {RECORDS}_on_insert AFTER INSERT ON {RECORDS} BEGIN
                INSERT INTO {SIZES} VALUES (new.name, {new}) ON CONFLICT DO UPDATE SET bytes = bytes + excluded.bytes;
            END;
            CREATE TRIGGER {RECORDS}_on_delete AFTER DELETE ON {RECORDS} BEGIN
                UPDATE {SIZES} SET bytes = bytes - {old} WHERE name = old.name;
                DELETE FROM {SIZES} WHERE name = old.name AND bytes <= 0;
            END"
        ))?)
    }

    pub(crate) fn append(
        &self,
        log: &str,
        messages: &[Arc<[u8]>],
        keep: usize,
        now: Micros,
    ) -> Result<()> {
        self.make_logs()?;
        self.has_logged.set(true);
        // No log gains a record each nanosecond, so a new one starts above any that was removed.
        let fresh = || (Timestamp::from(SystemTime::now()).0 as i64).max(0);
        let before = self.last_position(log)?.unwrap_or_else(fresh);
        let mut last = before;
        let mut insert =
            self.sql.prepare_cached("INSERT INTO cache_stack_log VALUES (?, ?, ?, ?)")?;
        for message in messages {
            last = last.saturating_add(1);
            insert.execute(params![log, last, &**message, now])?;
        }
        // Dropping records in batches spares most appends a second page to write.
        let keep = clamped(keep.max(1));
        let batch = (keep / 16).clamp(1, 256);
        if last / batch != before / batch {
            self.drop_through(log, last.saturating_sub(keep))?;
        }
        Ok(())
    }

    fn last_position(&self, log: &str) -> Result<Option<i64>> {
        let query = "SELECT max(position) FROM cache_stack_log WHERE name = ?";
        Ok(self.sql.prepare_cached(query)?.query_row([log], |row| row.get(0))?)
    }

    fn drop_through(&self, log: &str, position: i64) -> Result<()> {
        self.has_logged.set(true);
        let delete = "DELETE FROM cache_stack_log WHERE name = ? AND position <= ?";
        Ok(self.sql.prepare_cached(delete)?.execute(params![log, position]).map(drop)?)
    }

    /// The bytes of all logs, those of the longest, and the number of logs. It may write.
    fn log_sizes(&self) -> Result<(u64, u64, u64)> {
        if !self.has_table(SIZES)? {
            if !self.has_table(RECORDS)? {
                return Ok((0, 0, 0));
            }
            self.make_logs()?;
        }
        let query =
            "SELECT total(bytes), coalesce(max(bytes), 0), count(*) FROM cache_stack_log_sizes";
        let (all, longest, count): (f64, f64, f64) =
            self.sql.prepare_cached(query)?.query_row([], |row| row.try_into())?;
        Ok((all as u64, longest as u64, count as u64))
    }

    /// Brings the logs within their share of `limit`, and returns their bytes.
    pub(crate) fn fit_logs(&self, limit: u64) -> Result<u64> {
        let (all, longest, count) = self.log_sizes()?;
        let for_all = limit / 4;
        let for_one = (limit / 16).min(LARGEST_LOG);
        let most = if all > for_all { for_one.min(for_all / count) } else { for_one };
        if longest <= most && all <= for_all {
            return Ok(all);
        }
        let query = "SELECT name, bytes FROM cache_stack_log_sizes WHERE bytes > ?";
        let too_long: Vec<(String, i64)> = self
            .sql
            .prepare_cached(query)?
            .query_map([clamped(most)], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        for (log, bytes) in too_long {
            self.shorten(&log, bytes.saturating_sub(clamped(most - most / 8)))?;
        }
        // With very many logs even their last records are too much, and those that nobody appends to go whole.
        let idlest =
            "SELECT name FROM cache_stack_log GROUP BY name ORDER BY max(appended) LIMIT 1";
        loop {
            let (all, _, count) = self.log_sizes()?;
            if count <= 1 || all <= for_all {
                return Ok(all);
            }
            let Some(log) =
                self.sql.query_row(idlest, [], |row| row.get::<_, String>(0)).optional()?
            else {
                return Ok(all);
            };
            self.drop_through(&log, i64::MAX)?;
        }
    }

    /// Drops the oldest records that take `excess` bytes, but not the last.
    fn shorten(&self, log: &str, mut excess: i64) -> Result<()> {
        let size = size_of(RECORDS);
        let query =
            format!("SELECT position, {size} FROM {RECORDS} WHERE name = ? ORDER BY position");
        let mut select = self.sql.prepare_cached(&query)?;
        let mut first_kept = 0;
        for record in select.query_map([log], |row| <(i64, i64)>::try_from(row))? {
            let (position, bytes) = record?;
            first_kept = position;
            if excess <= 0 {
                break;
            }
            excess -= bytes;
        }
        self.drop_through(log, first_kept.saturating_sub(1))
    }

    /// The position through which the records of `log` are older than `after`, if the first is.
    pub(crate) fn last_expired(
        &self,
        log: &str,
        after: Duration,
        now: Micros,
    ) -> Result<Option<i64>> {
        if !self.has_table(SIZES)? {
            return Ok(self.log_end(log)?.pop().map(|last| clamped(last.index)));
        }
        let query =
            "SELECT position, appended FROM cache_stack_log WHERE name = ? ORDER BY position";
        let mut last = None;
        for record in self.sql.prepare_cached(query)?.query_map([log], |row| row.try_into())? {
            let (position, appended) = record?;
            if time::age(appended, now) <= after {
                break;
            }
            last = Some(position);
        }
        Ok(last)
    }

    pub(crate) fn expire_log(&self, log: &str, after: Duration, now: Micros) -> Result<()> {
        self.last_expired(log, after, now)?.map_or(Ok(()), |last| self.drop_through(log, last))
    }

    pub(crate) fn remove_log(&self, log: &str) -> Result<()> {
        if self.has_table(RECORDS)? { self.drop_through(log, i64::MAX) } else { Ok(()) }
    }

    pub(crate) fn remove_logs(&self) -> Result<()> {
        if self.has_table(RECORDS)? {
            self.sql.execute_batch("DELETE FROM cache_stack_log")?;
        }
        Ok(())
    }

    pub(crate) fn read_log(&self, log: &str, from: u128, most: usize) -> Result<Vec<LogRecord>> {
        let query = "SELECT position, message FROM cache_stack_log WHERE name = ? AND position >= ? ORDER BY position LIMIT ?";
        self.records(query, params![log, clamped(from), clamped(most)])
    }

    pub(crate) fn log_end(&self, log: &str) -> Result<Vec<LogRecord>> {
        self.records("SELECT position, message FROM cache_stack_log WHERE name = ? ORDER BY position DESC LIMIT 1", [log])
    }

    fn records(&self, query: &str, parameters: impl rusqlite::Params) -> Result<Vec<LogRecord>> {
        if !self.has_table(RECORDS)? {
            return Ok(Vec::new());
        }
        let mut query = self.sql.prepare_cached(query)?;
        let record = |row: &rusqlite::Row<'_>| {
            Ok(LogRecord::new(row.get::<_, i64>(0)?.unsigned_abs().into(), row.get(1)?))
        };
        Ok(query.query_map(parameters, record)?.collect::<Result<_, _>>()?)
    }
}
