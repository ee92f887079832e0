//! A cache's compressors, and the tokens that they share.

use std::sync::Arc;

use crate::cache::Inner;
use crate::error::Result;
use crate::{Compressor, JsonCompressor, TokenCache, Tokens};

impl TokenCache {
    /// Encodes later serde values with `compressor`. Entries of compressors set earlier on this
    /// cache still read, except in Python's layout, which records none. Metadata is JSON, except
    /// there.
    pub fn set_compressor(&self, compressor: impl Compressor) {
        let mut compressors = self.0.compressors.write();
        compressors.retain(|known| known.name() != compressor.name());
        compressors.push(Arc::new(compressor));
    }

    /// The compressor that was set, if any.
    #[doc(alias = "get_compressor")]
    pub fn compressor(&self) -> Option<Arc<dyn Compressor>> {
        self.0.compressor()
    }

    /// Whether a compressor was set. Serde values need none.
    pub fn has_compressor(&self) -> bool {
        self.compressor().is_some()
    }
}

impl Inner {
    pub(crate) fn compressor(&self) -> Option<Arc<dyn Compressor>> {
        self.compressors.read().last().cloned()
    }

    /// What Python's rows are read and written with.
    pub(crate) fn python_compressor(&self) -> Arc<dyn Compressor> {
        self.compressor().unwrap_or_else(|| Arc::new(JsonCompressor))
    }

    pub(crate) fn compressor_named(&self, name: &str) -> Option<Arc<dyn Compressor>> {
        let set =
            self.compressors.read().iter().find(|compressor| compressor.name() == name).cloned();
        set.or_else(|| (name == JsonCompressor.name()).then(|| Arc::new(JsonCompressor) as _))
    }
}

impl TokenCache {
    /// The id of `token` in the token dictionary, where it is added if it is new. Ids start at 1.
    /// Compaction keeps a token that was asked for here.
    ///
    /// # Errors
    ///
    /// If a new id would be past 65,535, or the write fails.
    pub fn get_or_create_token(&self, token: &str) -> Result<u16> {
        self.0.write(|session| {
            let id = Tokens::new(&session.sql, true).get_or_create(token)?;
            session
                .sql
                .execute("UPDATE tokens SET frequency = 0 WHERE id = ? AND frequency != 0", [id])?;
            Ok(id)
        })
    }

    /// The token with this id.
    ///
    /// # Errors
    ///
    /// If the database cannot be read.
    pub fn get_token(&self, id: u16) -> Result<Option<String>> {
        self.0.read(|session| Ok(Tokens::new(&session.sql, false).get(id)?.map(String::from)))
    }

    /// The number of tokens. The default compression uses none.
    ///
    /// # Errors
    ///
    /// If the database cannot be read.
    pub fn token_count(&self) -> Result<usize> {
        let count = |row: &rusqlite::Row<'_>| row.get::<_, u32>(0);
        self.0.read(|session| {
            Ok(session.sql.query_row("SELECT count(*) FROM tokens", [], count)? as usize)
        })
    }
}
