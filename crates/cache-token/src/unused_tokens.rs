//! Dropping the tokens that no entry refers to.

use std::collections::HashSet;

use crate::cache::Inner;
use crate::database::Session;
use crate::error::Result;
use crate::json_compressor::token_ids;
use crate::layout::native::columns;
use crate::layout::{Encoding, Layout, Python, Row, Stored};
use crate::{Compressor, JsonCompressor, Tokens};

impl Inner {
    /// Keeps them all if it is unknown which some entry needs.
    pub(crate) fn drop_unused_tokens(&self, session: &Session) -> Result<()> {
        let sql = &session.sql;
        let mut select = sql.prepare("SELECT id FROM tokens WHERE frequency != 0")?;
        let mut unused =
            select.query_map([], |row| row.get(0))?.collect::<Result<HashSet<i64>, _>>()?;
        let encoded = concat!(
            "SELECT ",
            columns!(),
            " FROM entries WHERE ?3 = 0 AND (typeof(encoding) = 'text' OR typeof(metadata_encoding) = 'text')"
        );
        let layout = self.layout(sql)?;
        let mut select =
            sql.prepare(if self.is_native(sql)? { encoded } else { Python.queries().all })?;
        let mut rows = select.query([0, 0, 0])?;
        while !unused.is_empty() {
            let Some(row) = rows.next()? else { break };
            for stored in layout.read(session, row)?.iter().flat_map(Row::contents) {
                let Some(used) = self.tokens_of(session, stored) else { return Ok(()) };
                for id in used {
                    unused.remove(&id.into());
                }
            }
        }
        for id in unused {
            sql.prepare_cached("DELETE FROM tokens WHERE id = ?")?.execute([id])?;
        }
        Ok(sql.execute_batch("UPDATE sqlite_sequence SET seq = 0 WHERE name = 'tokens'")?)
    }

    /// `None` if its compressor is not at hand, or in Python's layout if it is raw bytes.
    fn tokens_of(&self, session: &Session, stored: &Stored) -> Option<Vec<u16>> {
        let compressor = match &stored.encoding {
            Encoding::Raw | Encoding::Json => return Some(Vec::new()),
            Encoding::Named(name) => self.compressor_named(name)?,
            Encoding::Unknown => self.python_compressor(),
        };
        if compressor.name() == JsonCompressor.name() {
            return token_ids(&stored.bytes);
        }
        let mut tokens = Tokens::new(&session.sql, false);
        compressor.decompress(&stored.bytes, &mut tokens).ok()?;
        Some(tokens.into_used().collect())
    }
}
