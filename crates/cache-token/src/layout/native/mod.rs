//! This crate's own layout. `docs/formats.md` describes it.

pub(crate) mod limits;
pub(crate) mod training;

use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, params};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Encoding, Layout, Queries, Row, Stored, bytes_of, queries};
use crate::database::HitCount;
use crate::database::Session;
use crate::dictionary::{Dictionary, Effort, Packed};
use crate::error::Result;
use crate::settings::Settings;
use crate::time::span;
use crate::{Key, RemovalCause, TokenError};

/// `CSTK`
pub(super) const APPLICATION_ID: i64 = 0x4353_544b;
pub(super) const VERSION: i64 = 1;
/// A file gets this number with its first compressed key, which a reader of layout 1 would take for damage.
pub(super) const VERSION_WITH_PACKED_KEYS: i64 = 3;
/// And this one with its first row whose checksum is [complemented](checksum).
pub(super) const VERSION_WITH_LIFETIMES: i64 = 4;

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
///
/// A row's lifetime is its own if it has a deadline. The checksum is complemented where it is the other way round.
fn checksum(row: &Row) -> i64 {
    let (expires, version) = (row.expires.unwrap_or(-1).to_le_bytes(), row.version.to_le_bytes());
    let contents = row
        .contents()
        .flat_map(|stored| stored.encoding.label().into_iter().chain([&*stored.bytes]));
    let parts = [row.key.hash.as_bytes(), row.key.json.as_bytes(), &expires, &version]
        .into_iter()
        .chain(contents);
    let checksum = (parts.fold(0, |seed, part| xxh3_64_with_seed(part, seed)) >> 17) as i64;
    if row.has_own_ttl == row.expires.is_some() { checksum } else { !checksum }
}

impl Row {
    /// What is compressed: the value, the metadata, and the key's JSON if that is long.
    pub(crate) fn body(&self) -> std::borrow::Cow<'_, [u8]> {
        let metadata = self.metadata.as_ref().map_or(&[][..], |metadata| &metadata.bytes);
        match (metadata, self.key.digest().map_or(&[][..], |_| self.key.json.as_bytes())) {
            ([], []) => (&self.value.bytes).into(),
            (metadata, json) => [&*self.value.bytes, metadata, json].concat().into(),
        }
    }
}

/// What goes in the column `key_json`.
pub(crate) fn key_column(sql: &Connection, key: &Key) -> Result<Value> {
    let Some(digest) = key.digest() else { return Ok(key.json.clone().into()) };
    require_layout(sql, VERSION_WITH_PACKED_KEYS)?;
    Ok(digest.to_vec().into())
}

fn require_layout(sql: &Connection, version: i64) -> Result<()> {
    if sql.prepare_cached("PRAGMA user_version")?.query_row([], |row| row.get::<_, i64>(0))?
        < version
    {
        sql.execute_batch(&format!("PRAGMA user_version = {version}"))?;
    }
    Ok(())
}

/// Takes the key's JSON off the end of `body`, if that is where it is.
fn key_of(row: &rusqlite::Row<'_>, body: &mut Vec<u8>) -> Option<Key> {
    let ValueRef::Blob(digest) = row.get_ref(1).ok()? else { return super::key_of(row) };
    let start = body.len().checked_sub(u32::from_le_bytes(*digest.first_chunk()?) as usize)?;
    let key = Key { hash: row.get(0).ok()?, json: String::from_utf8(body.split_off(start)).ok()? };
    (key.digest()? == digest).then_some(key)
}

/// The columns that `Native::read` takes.
macro_rules! columns {
    () => {
        "hash, key_json, seq, created, expires, hit_count, created + used_after, version, encoding, \
         metadata_encoding, metadata_length, dictionary, data, checksum, id"
    };
}
pub(crate) use columns;

/// The SQL for [`time::start`](crate::time::start), at the present `?1`. For a removal it has a condition: a clock
/// that shows a time before 2025 has not been set, and should cost misses but no entries.
macro_rules! start {
    (read) => {
        "iif(created > ?1 + 1000000, 0, created)"
    };
    (removal) => {
        "iif(created > ?1 + 1000000 AND ?1 > 1735689600000000, 0, created)"
    };
}
pub(crate) use start;

/// The SQL for a row's end, by its deadline and the cache's `ttl`, which is `?3`.
macro_rules! end {
    ($purpose:ident) => {
        concat!(
            $crate::layout::native::start!($purpose),
            " + min(coalesce(expires - created, 1 << 62), iif((expires IS NULL) = (checksum < 0), 1 << 62, ?3))"
        )
    };
}
pub(crate) use end;

impl Layout for Native {
    fn queries(&self) -> Queries {
        queries!(
            "entries",
            columns!(),
            concat!(end!(read), " > ?1 AND (?2 IS NULL OR version = ?2)")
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
            let key = key_of(row, &mut bytes)?;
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
            let value = Stored { encoding: encoding(8)?, bytes };
            let expires: Option<i64> = row.get(4).ok()?;
            let expected: i64 = row.get(13).ok()?;
            let whole = Row {
                key,
                seq,
                version: row.get(7).ok()?,
                value,
                metadata,
                created,
                expires,
                has_own_ttl: expires.is_none() == (expected < 0),
                hits,
                used,
            };
            (checksum(&whole) == expected).then_some(whole)
        };
        Ok(assemble())
    }

    fn write(&self, session: &Session, row: Row, settings: &Settings) -> Result<()> {
        let sql = &session.sql;
        let schedule = training::Schedule::load(sql)?;
        let digest = row.key.digest();
        let size = |packed: &Packed| {
            limits::ROW_BYTES
                + row.key.hash.len()
                + digest.map_or(row.key.json.len(), |it| it.len())
                + packed.bytes.len()
        };
        let mut packed = session.zstd.pack(sql, schedule.dictionary, &row.body())?;
        if !limits::fits(sql, size(&packed), packed.dictionary, settings.max_bytes)? {
            packed = Dictionary::default().packer(Effort::Quick).pack(&row.body());
            TokenError::check_size("a compressed entry", size(&packed), settings.max_bytes)?;
        }
        let Packed { dictionary, bytes } = packed;

        // The row is replaced, not updated, so that the newest rows have the highest ids.
        let mut same_key = sql.prepare_cached(concat!(
            "SELECT id, seq, hit_count, ",
            end!(read),
            " FROM entries WHERE hash = ?2 AND (key_json = ?4 OR key_json = ?5)",
        ))?;
        let describe = |old: &rusqlite::Row<'_>| {
            let is_dead = old.get::<_, i64>(3).is_ok_and(|expires| expires <= row.created);
            Ok((
                old.get::<_, i64>(0)?,
                old.get::<_, i64>(1).ok(),
                old.get::<_, i64>(2).unwrap_or_default(),
                is_dead,
            ))
        };
        let old: Vec<_> = same_key
            .query_map(
                params![row.created, row.key.hash, span(settings.ttl), row.key.json, digest],
                describe,
            )?
            .collect::<Result<_, _>>()?;
        let (seq, old_hits) = old.first().map_or((None, 0), |&(_, seq, hits, _)| (seq, hits));
        for (id, .., is_dead) in old {
            sql.prepare_cached("DELETE FROM entries WHERE id = ?")?.execute([id])?;
            session.note_removal(
                &row.key.hash,
                if is_dead { RemovalCause::Expired } else { RemovalCause::Replaced },
            );
        }
        let metadata = row.metadata.as_ref();
        let checksum = checksum(&row);
        if checksum < 0 {
            require_layout(sql, VERSION_WITH_LIFETIMES)?;
        }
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
                checksum,
                key_column(sql, &row.key)?,
                bytes,
            ])?;
        schedule.review_if_due(session, id, settings.max_bytes)
    }

    fn add_hits(&self, sql: &Connection, hash: &str, seq: i64, tally: HitCount) -> Result<()> {
        sql.prepare_cached("UPDATE entries SET hit_count = hit_count + ?, used_after = max(used_after, ? - created) WHERE hash = ? AND seq = ?")?
            .execute(params![tally.count, tally.last, hash, seq])?;
        Ok(())
    }

    fn pruning(&self) -> [&'static str; 2] {
        let select = concat!(
            "SELECT id, hash, 64 + octet_length(hash) + octet_length(key_json) + octet_length(data), ",
            start!(removal),
            ", ",
            end!(removal),
            " FROM entries ORDER BY created + used_after, id"
        );
        [select, "DELETE FROM entries WHERE id = ?"]
    }

    fn hashes(&self) -> &'static str {
        concat!("SELECT hash, ", end!(read), " FROM entries")
    }

    fn clear(&self, sql: &Connection) -> Result<()> {
        Ok(sql.execute_batch(
            "DELETE FROM entries; DELETE FROM dictionaries; UPDATE training SET dictionary = 0, reviewed = 0, due = 0",
        )?)
    }
}
