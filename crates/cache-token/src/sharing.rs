//! The load tokens and logs of the store contract, as two tables.
//!
//! They are made when a load or a tiered cache first needs them, in either layout. Other readers of the file ignore them.

use std::sync::Arc;

use cache_tier::store_kit::{LoadToken, LogRecord};
use rusqlite::params;

use crate::database::Session;
use crate::error::Result;
use crate::time::Micros;

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS cache_stack_loads (
        key TEXT NOT NULL, token BLOB NOT NULL, began INTEGER NOT NULL, PRIMARY KEY (key, token)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS cache_stack_log (
        name TEXT NOT NULL, position INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (name, position)
    ) WITHOUT ROWID";
/// A token's process is taken to have died after this long.
const LONGEST_LOAD: Micros = 24 * 3_600 * 1_000_000;

fn clamped(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Session {
    fn has_tables(&self) -> Result<bool> {
        let query = "SELECT 1 FROM sqlite_schema WHERE name = 'cache_stack_log'";
        Ok(self.sql.prepare_cached(query)?.exists([])?)
    }

    fn make_tables(&self) -> Result<()> {
        self.lacks_tokens.set(false);
        if self.has_tables()? { Ok(()) } else { Ok(self.sql.execute_batch(TABLES)?) }
    }

    /// Runs a `DELETE` in a transaction, if the tables are there.
    fn delete(&self, statement: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        if self.lacks_tokens.get() || !self.has_tables()? {
            self.lacks_tokens.set(true);
            return Ok(0);
        }
        Ok(self.sql.prepare_cached(statement)?.execute(parameters)?)
    }

    pub(crate) fn begin_load(
        &self,
        key: &str,
        token: LoadToken,
        supersedes: bool,
        now: Micros,
    ) -> Result<()> {
        self.make_tables()?;
        if supersedes {
            self.cancel_tokens(key)?;
        }
        // One call in 256 looks for the tokens of processes that have died.
        if token.to_bytes()[0] == 0 {
            self.delete(
                "DELETE FROM cache_stack_loads WHERE began < ?",
                [now.saturating_sub(LONGEST_LOAD)],
            )?;
        }
        let mut insert =
            self.sql.prepare_cached("INSERT OR REPLACE INTO cache_stack_loads VALUES (?, ?, ?)")?;
        Ok(insert.execute(params![key, token.to_bytes(), now]).map(drop)?)
    }

    /// Says whether the token was live.
    pub(crate) fn end_load(&self, key: &str, token: LoadToken) -> Result<bool> {
        Ok(self.delete(
            "DELETE FROM cache_stack_loads WHERE key = ? AND token = ?",
            params![key, token.to_bytes()],
        )? > 0)
    }

    pub(crate) fn cancel_tokens(&self, key: &str) -> Result<()> {
        self.delete("DELETE FROM cache_stack_loads WHERE key = ?", [key]).map(drop)
    }

    pub(crate) fn cancel_matching_tokens(&self, matches: &dyn Fn(&str) -> bool) -> Result<()> {
        if !self.has_tables()? {
            return Ok(());
        }
        let mut query = self.sql.prepare_cached("SELECT DISTINCT key FROM cache_stack_loads")?;
        let keys: Vec<String> = query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        keys.iter().filter(|key| matches(key)).try_for_each(|key| self.cancel_tokens(key))
    }

    pub(crate) fn clear_tokens_and_logs(&self) -> Result<()> {
        self.delete("DELETE FROM cache_stack_loads", [])?;
        self.delete("DELETE FROM cache_stack_log", []).map(drop)
    }

    pub(crate) fn append(&self, log: &str, messages: &[Arc<[u8]>], keep: usize) -> Result<()> {
        self.make_tables()?;
        let mut last = self.log_end(log)?.pop().map_or(0, |record| clamped(record.index));
        let mut insert = self.sql.prepare_cached("INSERT INTO cache_stack_log VALUES (?, ?, ?)")?;
        for message in messages {
            last = last.saturating_add(1);
            insert.execute(params![log, last, &**message])?;
        }
        let old = last - clamped(keep.max(1));
        self.delete(
            "DELETE FROM cache_stack_log WHERE name = ? AND position <= ?",
            params![log, old],
        )
        .map(drop)
    }

    pub(crate) fn remove_log(&self, log: &str) -> Result<()> {
        self.delete("DELETE FROM cache_stack_log WHERE name = ?", [log]).map(drop)
    }

    pub(crate) fn read_log(&self, log: &str, from: u128, most: usize) -> Result<Vec<LogRecord>> {
        let query = "SELECT position, message FROM cache_stack_log WHERE name = ? AND position >= ? ORDER BY position LIMIT ?";
        self.records(query, params![log, clamped(from), clamped(most)])
    }

    pub(crate) fn log_end(&self, log: &str) -> Result<Vec<LogRecord>> {
        self.records("SELECT position, message FROM cache_stack_log WHERE name = ? ORDER BY position DESC LIMIT 1", [log])
    }

    fn records(&self, query: &str, parameters: impl rusqlite::Params) -> Result<Vec<LogRecord>> {
        if !self.has_tables()? {
            return Ok(Vec::new());
        }
        let mut query = self.sql.prepare_cached(query)?;
        let record = |row: &rusqlite::Row<'_>| {
            Ok(LogRecord::new(row.get::<_, i64>(0)?.unsigned_abs().into(), row.get(1)?))
        };
        Ok(query.query_map(parameters, record)?.collect::<Result<_, _>>()?)
    }
}
