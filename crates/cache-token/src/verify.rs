//! Checking the whole file.

use crate::error::Result;
use crate::{TokenCache, TokenError};

/// What [`TokenCache::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The number of live entries that are whole.
    pub whole: usize,
    /// The hashes of those that are not.
    pub damaged: Vec<String>,
    /// In Python's layout, which has no checksums, the number that do not decode. They are raw
    /// bytes, another compressor's, or damaged.
    pub undecodable: usize,
    /// The first 100 faults that SQLite finds in the file's structure.
    pub faults: Vec<String>,
}

impl TokenCache {
    /// Runs SQLite's integrity check, and checks each live entry against its checksum. It changes
    /// nothing; [`compact`](Self::compact) removes damaged entries.
    ///
    /// # Errors
    ///
    /// If the database cannot be read, for a reason other than damage.
    pub fn verify(&self) -> Result<Verified> {
        let (inner, mut found) = (&self.0, Verified::default());
        let finished = inner.read(|session| {
            found = Verified::default();
            session.sql.pragma_query(None, "integrity_check", |row| {
                found.faults.extend(Some(row.get(0)?).filter(|fault| fault != "ok"));
                Ok(())
            })?;
            let (layout, is_native) = (inner.layout(&session.sql)?, inner.is_native(&session.sql)?);
            let mut select = session.sql.prepare(layout.queries().all)?;
            let mut rows = select.query(inner.view())?;
            while let Some(row) = rows.next()? {
                (inner.settings.on_progress)();
                match layout.read(session, row)? {
                    Some(_) if is_native => found.whole += 1,
                    Some(row) => match inner.decode(session, row.value)?.json {
                        Ok(_) => found.whole += 1,
                        Err(_) => found.undecodable += 1,
                    },
                    None => found.damaged.push(row.get(0).unwrap_or_default()),
                }
            }
            Ok(())
        });
        match finished {
            Err(TokenError::Corrupt { .. }) => {
                found.faults.push("the file is too damaged to be read to its end".into());
            }
            other => other?,
        }
        Ok(found)
    }
}
