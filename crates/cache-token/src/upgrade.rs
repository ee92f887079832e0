//! Converting a file from Python's layout.

use rusqlite::OptionalExtension;

use crate::cache::Inner;
use crate::database::Session;
use crate::error::Result;
use crate::layout::{Encoding, Layout, Native, Python, Stored, native};
use crate::{Compressor, JsonCompressor, TokenCache, TokenError};

/// Dropping a table deletes the rows that refer to it, or leaves them dangling.
const REFERRERS: &str = "SELECT name FROM sqlite_schema JOIN pragma_foreign_key_list(name)
    WHERE type = 'table' AND lower(\"table\") = 'cache_entries'";

impl TokenCache {
    /// Converts a file from Python's layout to this crate's, in one transaction, and says whether
    /// there was anything to do. Python cannot use the file afterwards, and must not have it open.
    /// Follow it with [`compact`](Self::compact) to shrink the file.
    ///
    /// Python does not record which rows are raw: those that decode whole become serde values. If
    /// any do not, they may refer to tokens, so compaction will keep all of today's. If the file
    /// was written with a compressor of your own, [set](Self::set_compressor) it first.
    ///
    /// # Errors
    ///
    /// If the database is busy or full, or a table of yours has a foreign key on the entries. The
    /// file is then unchanged.
    pub fn upgrade(&self) -> Result<bool> {
        let inner = &self.0;
        self.flush()?;
        inner.write(|session| {
            if inner.is_native(&session.sql)? {
                return Ok(false);
            }
            if let Some(table) =
                session.sql.query_row(REFERRERS, [], |row| row.get(0)).optional()?
            {
                return Err(TokenError::Referenced { table });
            }
            native::create(&session.sql)?;
            let mut has_raw = false;
            let mut select = session.sql.prepare(Python.queries().all)?;
            let mut rows = select.query([0, 0, 0])?;
            while let Some(row) = rows.next()? {
                let damaged = || TokenError::Corrupt { path: inner.database.name().into() };
                let row = Python
                    .read(session, row)?
                    .ok_or_else(damaged)?
                    .try_map(|stored| inner.classify(session, stored))?;
                has_raw |= row
                    .contents()
                    .any(|stored| stored.encoding == Encoding::Raw && !stored.bytes.is_empty());
                Native.write(session, row, &inner.settings)?;
                (inner.settings.on_progress)();
            }
            drop(rows);
            session.sql.execute("UPDATE tokens SET frequency = 0 WHERE ?", [has_raw])?;
            session.sql.execute_batch("DROP TABLE cache_entries")?;
            Ok(true)
        })
    }
}

impl Inner {
    fn classify(&self, session: &Session, stored: Stored) -> Result<Stored> {
        let decoded = self.decode(session, stored)?;
        let name = self.python_compressor().name().to_owned();
        Ok(match decoded.json {
            Ok(Some(json)) if name == JsonCompressor.name() => {
                Stored { encoding: Encoding::Json, bytes: json }
            }
            Ok(_) => Stored { encoding: Encoding::Named(name), bytes: decoded.bytes },
            Err(_) => Stored { encoding: Encoding::Raw, bytes: decoded.bytes },
        })
    }
}
