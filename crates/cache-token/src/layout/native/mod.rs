//! This crate's own layout. `docs/formats.md` describes it.

pub(crate) mod limits;
pub(crate) mod training;
mod zstd;

use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, OptionalExtension, params};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use self::zstd::{Dictionary, DictionaryId, Effort, Packed, Zstd};
use super::{Encoding, Layout, Queries, Row, Stored, bytes_of, key_of, queries};
use crate::TokenError;
use crate::builder::Settings;
use crate::database::Session;
use crate::error::Result;
use crate::hits::Tally;

/// `CSTK`
pub(super) const APPLICATION_ID: i64 = 0x4353_544b;
pub(super) const VERSION: i64 = 1;

pub(crate) struct Native;

/// Everything but the table of tokens, which an upgraded file already has.
pub(crate) fn create(sql: &Connection) -> Result<()> {
    Ok(sql.execute_batch(&format!(
        "CREATE TABLE entries (
            id INTEGER PRIMARY KEY, hash TEXT NOT NULL, seq INTEGER NOT NULL, version INTEGER NOT NULL,
            created INTEGER NOT NULL, expires INTEGER, used_after INTEGER NOT NULL, hit_count INTEGER NOT NULL,
            encoding NOT NULL, metadata_encoding, metadata_length INTEGER, dictionary INTEGER,
            checksum INTEGER NOT NULL, key_json TEXT NOT NULL, data BLOB NOT NULL);
        CREATE UNIQUE INDEX entries_by_hash ON entries (hash, seq);
        CREATE INDEX entries_by_expiry ON entries (expires) WHERE expires IS NOT NULL;
        CREATE TABLE dictionaries (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
        CREATE TABLE training (dictionary INTEGER NOT NULL, reviewed INTEGER NOT NULL, due INTEGER NOT NULL);
        INSERT INTO training VALUES (0, 0, 0);
        PRAGMA application_id = {APPLICATION_ID};
        PRAGMA user_version = {VERSION};"
    ))?)
}

impl Encoding {
    fn to_sql(&self) -> Value {
        match self {
            Self::Raw | Self::Unknown => 0.into(),
            Self::Json => 1.into(),
            Self::Named(name) => name.clone().into(),
        }
    }

    fn from_sql(value: ValueRef<'_>) -> Option<Self> {
        match value {
            ValueRef::Integer(0) => Some(Self::Raw),
            ValueRef::Integer(1) => Some(Self::Json),
            name => Some(Self::Named(name.as_str().ok()?.into())),
        }
    }

    fn label(&self) -> [&[u8]; 2] {
        match self {
            Self::Raw | Self::Unknown => [b"0", b""],
            Self::Json => [b"1", b""],
            Self::Named(name) => [b"2", name.as_bytes()],
        }
    }
}

/// Covers all that decides what a read returns. It is taken before compression, so it also catches
/// a wrong dictionary. Its 47 bits take SQLite six bytes.
fn checksum(row: &Row) -> i64 {
    let (expires, version) = (row.expires.unwrap_or(-1).to_le_bytes(), row.version.to_le_bytes());
    let contents = row
        .contents()
        .flat_map(|stored| stored.encoding.label().into_iter().chain([&*stored.bytes]));
    let parts = [row.key.hash.as_bytes(), row.key.json.as_bytes(), &expires, &version]
        .into_iter()
        .chain(contents);
    (parts.fold(0, |seed, part| xxh3_64_with_seed(part, seed)) >> 17) as i64
}

impl Row {
    /// What is compressed: the value, then the metadata.
    pub(crate) fn body(&self) -> std::borrow::Cow<'_, [u8]> {
        match &self.metadata {
            Some(metadata) => [&*self.value.bytes, &metadata.bytes].concat().into(),
            None => (&self.value.bytes).into(),
        }
    }
}

/// The columns that `Native::read` takes.
macro_rules! columns {
    () => {
        "hash, key_json, seq, created, expires, hit_count, created + used_after, version, encoding, \
         metadata_encoding, metadata_length, dictionary, data, checksum, id"
    };
}
pub(crate) use columns;

impl Layout for Native {
    fn queries(&self) -> Queries {
        queries!(
            "entries",
            columns!(),
            "(expires IS NULL OR expires > ?1) AND (?2 IS NULL OR version = ?2)"
        )
    }

    fn read(&self, session: &Session, row: &rusqlite::Row<'_>) -> Result<Option<Row>> {
        let (Ok(dictionary), Some(data)) = (row.get(11), bytes_of(row.get_ref(12)?)) else {
            return Ok(None);
        };
        let Some(mut bytes) = session.zstd.unpack(&session.sql, dictionary, data)? else {
            return Ok(None);
        };
        let assemble = move || {
            let encoding = |index| Encoding::from_sql(row.get_ref(index).ok()?);
            let metadata = match row.get::<_, Option<u32>>(10).ok()? {
                Some(length) => {
                    let start = bytes.len().checked_sub(length as usize)?;
                    Some(Stored { encoding: encoding(9)?, bytes: bytes.split_off(start) })
                }
                None => None,
            };
            let [seq, created, hits, used] =
                [2, 3, 5, 6].map(|index| row.get(index).unwrap_or_default());
            let (key, value, expires) =
                (key_of(row)?, Stored { encoding: encoding(8)?, bytes }, row.get(4).ok()?);
            let whole = Row {
                key,
                seq,
                version: row.get(7).ok()?,
                value,
                metadata,
                created,
                expires,
                hits,
                used,
            };
            (checksum(&whole) == row.get::<_, i64>(13).ok()?).then_some(whole)
        };
        Ok(assemble())
    }

    fn write(&self, session: &Session, row: Row, settings: &Settings) -> Result<()> {
        let sql = &session.sql;
        let schedule = training::Schedule::load(sql)?;
        let size = |packed: &Packed| {
            limits::ROW_BYTES + row.key.hash.len() + row.key.json.len() + packed.bytes.len()
        };
        let mut packed = session.zstd.pack(sql, schedule.dictionary, &row.body())?;
        if !limits::fits(sql, size(&packed), packed.dictionary, settings.max_bytes)? {
            packed = Dictionary::default().packer(Effort::Quick).pack(&row.body());
            TokenError::check_size("a compressed entry", size(&packed), settings.max_bytes)?;
        }
        let Packed { dictionary, bytes } = packed;

        // The row is replaced, not updated, so that the newest rows have the highest ids.
        let old = sql
            .prepare_cached(
                "SELECT id, seq, hit_count FROM entries WHERE hash = ? AND key_json = ?",
            )?
            .query_row([&row.key.hash, &row.key.json], |row| {
                Ok((
                    row.get::<_, i64>(1).ok(),
                    row.get::<_, i64>(2).unwrap_or_default(),
                    row.get::<_, i64>(0)?,
                ))
            })
            .optional()?;
        let (seq, old_hits) = old.map_or((None, 0), |(seq, hits, _)| (seq, hits));
        if let Some((.., id)) = old {
            sql.prepare_cached("DELETE FROM entries WHERE id = ?")?.execute([id])?;
        }
        let metadata = row.metadata.as_ref();
        let id = sql
            .prepare_cached(
                "INSERT INTO entries VALUES (NULL, ?1,
                    coalesce(?2, (SELECT max(seq) + 1 FROM entries WHERE hash = ?1), 0),
                    ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14)",
            )?
            .insert(params![
                row.key.hash,
                seq,
                row.version,
                row.created,
                row.expires,
                row.used.saturating_sub(row.created),
                if row.hits > 0 { row.hits } else { old_hits },
                row.value.encoding.to_sql(),
                metadata.map(|metadata| metadata.encoding.to_sql()),
                metadata.map(|metadata| metadata.bytes.len() as u32),
                dictionary,
                checksum(&row),
                row.key.json,
                bytes,
            ])?;
        schedule.review_if_due(session, id, settings.max_bytes)
    }

    fn add_hits(&self, sql: &Connection, hash: &str, seq: i64, tally: Tally) -> Result<()> {
        sql.prepare_cached("UPDATE entries SET hit_count = hit_count + ?, used_after = max(used_after, ? - created) WHERE hash = ? AND seq = ?")?
            .execute(params![tally.count, tally.last, hash, seq])?;
        Ok(())
    }

    fn pruning(&self) -> [&'static str; 2] {
        ["SELECT id, hash, 64 + octet_length(hash) + octet_length(key_json) + octet_length(data), created, expires
            FROM entries ORDER BY created + used_after, id",
         "DELETE FROM entries WHERE id = ?"]
    }

    fn clear(&self, sql: &Connection) -> Result<()> {
        Ok(sql.execute_batch(
            "DELETE FROM entries; DELETE FROM dictionaries; UPDATE training SET dictionary = 0, reviewed = 0, due = 0",
        )?)
    }
}
