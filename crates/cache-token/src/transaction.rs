//! Several calls, and the user's own SQL, as one atomic step.

use std::ops::Deref;

use rusqlite::Connection;

use crate::error::Result;
use crate::{TokenCache, TokenError};

/// The cache inside [`TokenCache::transaction`]. It dereferences to the cache.
#[derive(Debug)]
pub struct Transaction<'a> {
    cache: &'a TokenCache,
    sql: &'a Connection,
}

impl Transaction<'_> {
    /// The connection, for SQL on tables of your own. Do not begin or end transactions on it.
    #[doc(alias = "conn")]
    pub fn sql(&self) -> &Connection {
        self.sql
    }
}

impl Deref for Transaction<'_> {
    type Target = TokenCache;

    fn deref(&self) -> &TokenCache {
        self.cache
    }
}

impl TokenCache {
    /// Runs `work` atomically: it commits on `Ok`, and rolls back on `Err` or a panic.
    ///
    /// Every call that this thread makes on the cache meanwhile is part of it, and transactions
    /// nest. Other threads and processes read what was there before, and wait to write. If the
    /// cache is in memory, they also wait to read.
    ///
    /// ```
    /// use cache_token::{TokenCache, TokenError};
    ///
    /// let cache = TokenCache::in_memory()?;
    /// cache.transaction(|tx| {
    ///     tx.insert("a", b"1")?;
    ///     tx.sql().execute("CREATE TABLE notes (text)", [])?;
    ///     Ok::<_, TokenError>(())
    /// })?;
    /// assert!(cache.contains_key("a")? && cache.table_exists("notes")?);
    /// # Ok::<(), TokenError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `work`, and if the transaction cannot begin or commit.
    pub fn transaction<T, E: From<TokenError>>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.0.database.write(|session| work(&Transaction { cache: self, sql: &session.sql }))
    }

    /// Whether the database has a table of this name.
    ///
    /// # Errors
    ///
    /// If the database cannot be read.
    pub fn table_exists(&self, name: &str) -> Result<bool> {
        self.0.read(|session| session.has_table(name))
    }
}
