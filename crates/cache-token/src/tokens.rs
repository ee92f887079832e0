//! The dictionary of words that compressors share.

use std::collections::HashMap;

use rusqlite::{Connection, OptionalExtension};

use crate::TokenError;
use crate::error::Result;

/// The same in both layouts. Python never reads `frequency`; here 0 marks a token that the user
/// asked for, and that compaction must keep.
pub(crate) const TABLE: &str = "CREATE TABLE tokens (
    id INTEGER PRIMARY KEY AUTOINCREMENT, token TEXT UNIQUE NOT NULL, frequency INTEGER DEFAULT 1);";

/// Takes the first free id past the last one given. Compaction starts that count again.
const INSERT: &str = "WITH RECURSIVE free (id) AS (
        SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence WHERE name = 'tokens'
        UNION ALL SELECT id + 1 FROM free WHERE EXISTS (SELECT 1 FROM tokens WHERE tokens.id = free.id))
    INSERT INTO tokens (id, token) SELECT max(id), ? FROM free";

/// The token dictionary, as a [`Compressor`](crate::Compressor) sees it. Tokens made for a write
/// that fails are rolled back with it.
#[derive(Debug)]
pub struct Tokens<'a> {
    sql: &'a Connection,
    may_create: bool,
    ids: HashMap<String, u16>,
    texts: HashMap<u16, String>,
}

impl<'a> Tokens<'a> {
    /// It remembers only for one value, so rollbacks and other processes cannot outdate it.
    pub(crate) fn new(sql: &'a Connection, may_create: bool) -> Self {
        Self { sql, may_create, ids: HashMap::new(), texts: HashMap::new() }
    }

    /// The id of `token`, which is added if it is new. Ids start at 1.
    ///
    /// # Errors
    ///
    /// If a new id would be past 65,535, or is asked for while decompressing.
    pub fn get_or_create(&mut self, token: &str) -> Result<u16> {
        if let Some(&id) = self.ids.get(token) {
            return Ok(id);
        }
        let known = self
            .sql
            .prepare_cached("SELECT id FROM tokens WHERE token = ?")?
            .query_row([token], |row| row.get(0));
        let id: i64 = match known.optional()? {
            Some(id) => id,
            None if self.may_create => self.sql.prepare_cached(INSERT)?.insert([token])?,
            None => return Err(TokenError::Transaction("a token cannot be created while reading")),
        };
        let id = id.try_into().map_err(|_| TokenError::TokensFull)?;
        self.ids.insert(token.into(), id);
        Ok(id)
    }

    /// The token with this id.
    ///
    /// # Errors
    ///
    /// If the database cannot be read.
    pub fn get(&mut self, id: u16) -> Result<Option<&str>> {
        if !self.texts.contains_key(&id) {
            let text = self
                .sql
                .prepare_cached("SELECT token FROM tokens WHERE id = ?")?
                .query_row([id], |row| row.get(0));
            self.texts.extend(text.optional()?.map(|text| (id, text)));
        }
        Ok(self.texts.get(&id).map(String::as_str))
    }

    /// The ids that `get` has found.
    pub(crate) fn into_used(self) -> impl Iterator<Item = u16> {
        self.texts.into_keys()
    }
}
