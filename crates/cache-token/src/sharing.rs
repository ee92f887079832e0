//! The load permits of the store contract, as a table.
//!
//! It is made when a load first needs it, in either layout. Other readers of the file ignore it.

use cache_tier::store_kit::LoadToken;
use rusqlite::params;

use crate::database::Session;
use crate::error::Result;
use crate::time::Micros;

const TABLE: &str = "CREATE TABLE cache_stack_loads (
    key TEXT NOT NULL, token BLOB NOT NULL, began INTEGER NOT NULL, PRIMARY KEY (key, token)) WITHOUT ROWID";
/// A token's process is taken to have died after this long.
const LONGEST_LOAD: Micros = 24 * 3_600 * 1_000_000;

impl Session {
    fn has_tokens(&self) -> Result<bool> {
        self.has_table("cache_stack_loads")
    }

    /// Runs a `DELETE` in a transaction, if the table is there.
    fn delete(&self, statement: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        if self.lacks_tokens.get() || !self.has_tokens()? {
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
        self.lacks_tokens.set(false);
        if !self.has_tokens()? {
            self.sql.execute_batch(TABLE)?;
        }
        if supersedes {
            self.cancel_tokens(key)?;
        }
        // One call in 256 looks for the tokens of processes that have died.
        if token.to_bytes()[0] == 0 {
            self.drop_abandoned_tokens(now)?;
        }
        let mut insert =
            self.sql.prepare_cached("INSERT OR REPLACE INTO cache_stack_loads VALUES (?, ?, ?)")?;
        Ok(insert.execute(params![key, token.to_bytes(), now]).map(drop)?)
    }

    pub(crate) fn drop_abandoned_tokens(&self, now: Micros) -> Result<()> {
        let delete = "DELETE FROM cache_stack_loads WHERE began NOT BETWEEN ?1 - ?2 AND ?1 + ?2";
        self.delete(delete, [now, LONGEST_LOAD]).map(drop)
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
        if !self.has_tokens()? {
            return Ok(());
        }
        let mut query = self.sql.prepare_cached("SELECT DISTINCT key FROM cache_stack_loads")?;
        let keys: Vec<String> = query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        keys.iter().filter(|key| matches(key)).try_for_each(|key| self.cancel_tokens(key))
    }

    pub(crate) fn cancel_all_tokens(&self) -> Result<()> {
        self.delete("DELETE FROM cache_stack_loads", []).map(drop)
    }

    /// Keeps the newest tokens that fit in `bytes`, so that those of killed processes cannot crowd out the entries.
    pub(crate) fn fit_tokens(&self, bytes: u64) -> Result<()> {
        let delete = "DELETE FROM cache_stack_loads WHERE (key, token) IN (SELECT key, token FROM
            (SELECT key, token, sum(octet_length(key) + 32) OVER (ORDER BY began DESC, token) AS bytes FROM cache_stack_loads)
            WHERE bytes > ?)";
        self.delete(delete, [bytes as i64]).map(drop)
    }
}
