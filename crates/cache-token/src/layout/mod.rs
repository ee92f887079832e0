//! The two ways a file can be laid out, behind one interface.

pub(crate) mod native;
mod python;

use std::path::Path;

use rusqlite::Connection;
use rusqlite::types::ValueRef;

pub(crate) use native::Native;
pub(crate) use python::Python;

use crate::database::HitCount;
use crate::database::Session;
use crate::error::Result;
use crate::settings::Settings;
use crate::time::Micros;
use crate::{Key, TokenError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Raw,
    Json,
    /// By the compressor of this name.
    Named(String),
    /// Python records nothing: it is raw, or the compressor's.
    Unknown,
}

pub(crate) struct Stored {
    pub(crate) encoding: Encoding,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Row<C = Stored> {
    pub(crate) key: Key,
    /// Its position among the entries of its hash. A write ignores it.
    pub(crate) seq: i64,
    pub(crate) version: u32,
    pub(crate) value: C,
    pub(crate) metadata: Option<C>,
    pub(crate) created: Micros,
    pub(crate) expires: Option<Micros>,
    /// The write named its lifetime, so a reader's `ttl` does not apply.
    pub(crate) has_own_ttl: bool,
    /// On a write, zero keeps those of the entry it replaces.
    pub(crate) hits: i64,
    /// Its last hit, or a later write.
    pub(crate) used: Micros,
}

impl<C> Row<C> {
    /// The value, and any metadata.
    pub(crate) fn contents(&self) -> impl Iterator<Item = &C> {
        std::iter::once(&self.value).chain(&self.metadata)
    }
}

/// Statements that both layouts have. `?1` is the present, `?2` the user's version or NULL, `?3` the cache's `ttl`,
/// `?4` a hash, `?5` a key's JSON and `?6` its [digest](Key::digest).
pub(crate) struct Queries {
    pub(crate) find: &'static str,
    pub(crate) all: &'static str,
    pub(crate) contains: &'static str,
    pub(crate) count_and_hits: &'static str,
    pub(crate) keys_from: &'static str,
    pub(crate) remove: &'static str,
}

macro_rules! queries {
    ($table:literal, $columns:expr, $live:expr) => {
        $crate::layout::Queries {
            find: concat!(
                "SELECT ",
                $columns,
                " FROM ",
                $table,
                " WHERE ",
                $live,
                " AND hash = ?4 AND (?5 = '' OR key_json = ?5 OR key_json = ?6) ORDER BY seq"
            ),
            all: concat!(
                "SELECT ",
                $columns,
                " FROM ",
                $table,
                " WHERE ",
                $live,
                " ORDER BY hash, seq"
            ),
            contains: concat!(
                "SELECT 1 FROM ",
                $table,
                " WHERE ",
                $live,
                " AND hash = ?4 AND (?5 = '' OR key_json = ?5 OR key_json = ?6)"
            ),
            count_and_hits: concat!(
                "SELECT count(*), total(hit_count) FROM ",
                $table,
                " WHERE ",
                $live
            ),
            keys_from: concat!(
                "SELECT hash, key_json, rowid FROM ",
                $table,
                " WHERE ",
                $live,
                " AND hash >= ?4 ORDER BY hash, seq"
            ),
            remove: concat!(
                "DELETE FROM ",
                $table,
                " WHERE hash = ?4 AND (?5 = '' OR key_json = ?5 OR key_json = ?6) RETURNING hash, ",
                $live
            ),
        }
    };
}
use queries;

pub(crate) trait Layout {
    fn queries(&self) -> Queries;

    /// Reads a result of `find` or `all`, whose first columns are `hash`, `key_json` and `seq`.
    /// `None` is a damaged row.
    fn read(&self, session: &Session, row: &rusqlite::Row<'_>) -> Result<Option<Row>>;

    fn write(&self, session: &Session, row: Row, settings: &Settings) -> Result<()>;

    fn add_hits(&self, sql: &Connection, hash: &str, seq: i64, tally: HitCount) -> Result<()>;

    fn clear(&self, sql: &Connection) -> Result<()>;

    /// Selects the hash and the deadline of every row. It takes `?1` to `?3`, and so does the next.
    fn hashes(&self) -> &'static str;

    /// Selects each row's rowid, hash, stored bytes, time of writing and deadline, least recently
    /// used first; and deletes a row by its rowid.
    fn pruning(&self) -> [&'static str; 2];
}

/// Python can leave text where a blob belongs.
fn bytes_of(value: ValueRef<'_>) -> Option<&[u8]> {
    value.as_bytes().ok()
}

fn key_of(row: &rusqlite::Row<'_>) -> Option<Key> {
    Some(Key { hash: row.get(0).ok()?, json: row.get(1).ok()? })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Empty,
    Native,
    Python,
}

/// Only reads.
pub(crate) fn detect(sql: &Connection, path: &Path) -> Result<Kind> {
    // One statement, so that another process's set-up is seen whole or not at all.
    let mut look = sql.prepare_cached(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema),
            (SELECT count(*) FROM pragma_table_info('tokens') WHERE name IN ('id', 'token')) +
            (SELECT count(*) FROM pragma_table_info('cache_entries') WHERE name IN
                ('hash', 'seq', 'key_json', 'data', 'created_at', 'metadata', 'hit_count', 'last_accessed_at'))
         FROM pragma_application_id, pragma_user_version",
    )?;
    match look.query_row([], |row| <(i64, i64, i64, i64)>::try_from(row))? {
        (
            native::APPLICATION_ID,
            native::VERSION | native::VERSION_WITH_PACKED_KEYS | native::VERSION_WITH_LIFETIMES,
            ..,
        ) => Ok(Kind::Native),
        (native::APPLICATION_ID, version, ..) => {
            Err(TokenError::NewerLayout { path: path.into(), version })
        }
        (0, 0, 0, _) => Ok(Kind::Empty),
        (0, 0, _, 10) => Ok(Kind::Python),
        _ => Err(TokenError::Foreign { path: path.into() }),
    }
}
