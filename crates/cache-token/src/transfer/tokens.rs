//! The tokens that raw entries may refer to: one line of JSON, `[id, token]`, for each.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use rusqlite::Connection;

use super::text::{each_line, parse_line};
use crate::TokenError;
use crate::error::Result;
use crate::permissions::Mode;

pub(super) const FILE: &str = "tokens.jsonl";

/// Python's layout does not record which tokens the user asked for, so there it is `all`.
pub(super) fn export(sql: &Connection, path: &Path, all: bool, mode: Mode) -> Result<()> {
    let failed = |error: io::Error| TokenError::file(path, None, error);
    let mut select = sql.prepare(
        "SELECT id, token FROM tokens WHERE id <= 65535 AND (? OR frequency = 0) ORDER BY id",
    )?;
    let mut tokens = select.query_map([all], |row| <(u16, String)>::try_from(row))?.peekable();
    if tokens.peek().is_none() {
        return Ok(());
    }
    let mut file = BufWriter::new(mode.create_new(path).map_err(failed)?);
    for token in tokens {
        writeln!(file, "{}", serde_json::json!(token?)).map_err(failed)?;
    }
    file.flush().map_err(failed)
}

/// Gives each token its old id.
pub(super) fn import(sql: &Connection, path: &Path) -> Result<()> {
    each_line(path, |text, number| {
        let (id, token): (u16, String) = parse_line(text, path, number)?;
        let mut insert = sql.prepare_cached(
            "INSERT INTO tokens (id, token, frequency) VALUES (?, ?, 0)
                ON CONFLICT DO UPDATE SET frequency = 0 WHERE id = excluded.id AND token = excluded.token",
        )?;
        if insert.execute((id, token))? == 0 {
            let cause = "this cache numbers its tokens differently; import into an empty cache, or delete this file if no raw entry refers to tokens";
            return Err(TokenError::file(path, Some(number), cause));
        }
        Ok(())
    })
}
