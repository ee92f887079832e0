//! Eviction.

use rusqlite::Connection;

use crate::RemovalCause;
use crate::database::Session;
use crate::dictionary::DictionaryId;
use crate::error::Result;

/// What an entry's other columns and its index entries take.
pub(super) const ROW_BYTES: usize = 64;

/// Adds the running totals and the order of use. A cache with no limits does not pay for them.
/// Triggers keep the totals, so they hold whoever writes.
pub(crate) fn prepare(sql: &Connection) -> Result<()> {
    if sql
        .prepare("SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = 'usage'")?
        .exists([])?
    {
        return Ok(());
    }
    let size = |row| {
        format!(
            "{ROW_BYTES} + octet_length({row}.hash) + octet_length({row}.key_json) + octet_length({row}.data)"
        )
    };
    let change = |row, sign| {
        format!(
            "INSERT INTO usage VALUES (coalesce({row}.dictionary, 0), {sign}1, {sign}({size}))
                ON CONFLICT DO UPDATE SET entries = entries + excluded.entries, bytes = bytes + excluded.bytes;",
            size = size(row)
        )
    };
    let (add, subtract, each) = (change("new", "+"), change("old", "-"), size("entries"));
    Ok(sql.execute_batch(&format!(
        "CREATE INDEX entries_by_use ON entries (created + used_after);
        CREATE TABLE usage (dictionary INTEGER PRIMARY KEY, entries INTEGER NOT NULL, bytes INTEGER NOT NULL);
        INSERT INTO usage SELECT coalesce(dictionary, 0), count(*), sum({each}) FROM entries GROUP BY 1;
        CREATE TRIGGER usage_on_insert AFTER INSERT ON entries BEGIN {add} END;
        CREATE TRIGGER usage_on_delete AFTER DELETE ON entries BEGIN {subtract} END;
        CREATE TRIGGER usage_on_update AFTER UPDATE OF hash, key_json, data, dictionary ON entries
            BEGIN {subtract} {add} END;"
    ))?)
}

/// What the entries must keep within.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) entries: u64,
    /// Of entries and dictionaries.
    pub(crate) bytes: u64,
    /// Of all the pages that are in use.
    pub(crate) file_bytes: u64,
}

impl Limits {
    pub(crate) fn has_too_much(self, sql: &Connection) -> Result<bool> {
        let mut totals = sql.prepare_cached(
            "SELECT total(entries), total(bytes) + (SELECT total(octet_length(data)) FROM dictionaries) FROM usage",
        )?;
        let (entries, bytes): (f64, f64) = totals.query_row([], |row| row.try_into())?;
        Ok(entries > self.entries as f64 || bytes > self.bytes as f64)
    }

    pub(crate) fn has_too_many_pages(self, session: &Session) -> Result<bool> {
        Ok(self.file_bytes < u64::MAX
            && session.used_bytes()? > self.file_bytes
            && !session.has_user_tables()?)
    }

    pub(crate) fn is_passed(self, session: &Session) -> Result<bool> {
        Ok(self.has_too_much(&session.sql)? || self.has_too_many_pages(session)?)
    }
}

/// Whether `size` bytes fit beside the dictionary that they need.
pub(super) fn fits(
    sql: &Connection,
    size: usize,
    dictionary: Option<DictionaryId>,
    limit: u64,
) -> Result<bool> {
    if limit == u64::MAX {
        return Ok(true);
    }
    let mut select =
        sql.prepare_cached("SELECT total(octet_length(data)) FROM dictionaries WHERE id = ?")?;
    Ok(size as f64 + select.query_row([dictionary], |row| row.get::<_, f64>(0))? <= limit as f64)
}

/// Evicts the least recently used until the limits hold, and returns their number. The newest
/// entry goes last, in case others are dated in the future, and after a dictionary it does not use.
pub(crate) fn evict(session: &Session, limits: Limits) -> Result<usize> {
    let sql = &session.sql;
    let evict = |delete| session.remove_entries(delete, [], RemovalCause::Evicted);
    let run = |statement| sql.prepare_cached(statement)?.execute([]);
    let mut evicted = 0;
    loop {
        run("DELETE FROM usage WHERE entries = 0")?;
        run(
            "DELETE FROM dictionaries WHERE id NOT IN (SELECT dictionary FROM usage UNION ALL SELECT dictionary FROM training)",
        )?;
        if !limits.is_passed(session)? {
            return Ok(evicted);
        }
        let oldest = "DELETE FROM entries WHERE id =
            (SELECT id FROM entries WHERE id < (SELECT max(id) FROM entries) ORDER BY created + used_after, id LIMIT 1) RETURNING hash";
        if evict(oldest)? > 0 {
            evicted += 1;
        } else if !limits.has_too_much(sql)? {
            return Ok(evicted);
        } else if run("UPDATE training SET dictionary = 0 WHERE dictionary != 0")? == 0 {
            match evict("DELETE FROM entries RETURNING hash")? {
                0 => return Ok(evicted),
                newest => evicted += newest,
            }
        }
    }
}
