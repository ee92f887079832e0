//! The layout of `causaliq_core.cache.TokenCache` 0.7.

use rusqlite::{Connection, params};

use super::{Encoding, Layout, Queries, Row, Stored, bytes_of, key_of, queries};
use crate::TokenError;
use crate::database::HitCount;
use crate::database::Session;
use crate::error::Result;
use crate::settings::Settings;
use crate::time::{Micros, micros, system_time};

pub(crate) struct Python;

impl Layout for Python {
    fn queries(&self) -> Queries {
        queries!(
            "cache_entries",
            "hash, key_json, seq, data, metadata, created_at, hit_count, last_accessed_at",
            "?1 IS NOT NULL AND coalesce(?2, 0) = 0 AND ?3 IS NOT NULL"
        )
    }

    fn read(&self, _: &Session, row: &rusqlite::Row<'_>) -> Result<Option<Row>> {
        let stored = |index| {
            Some(Stored {
                encoding: Encoding::Unknown,
                bytes: bytes_of(row.get_ref(index).ok()?)?.into(),
            })
        };
        let time = |index| parse_time(row.get_ref(index).ok()?.as_str().ok()?);
        let Some((key, value)) = key_of(row).zip(stored(3)) else { return Ok(None) };
        let created = time(5).unwrap_or_default();
        let (seq, hits) = (row.get(2).unwrap_or_default(), row.get(6).unwrap_or_default());
        let used = time(7).unwrap_or(created);
        Ok(Some(Row {
            key,
            seq,
            version: 0,
            value,
            metadata: stored(4),
            created,
            expires: None,
            has_own_ttl: false,
            hits,
            used,
        }))
    }

    fn write(&self, session: &Session, row: Row, _: &Settings) -> Result<()> {
        let sql = &session.sql;
        if row.expires.is_some() {
            return Err(TokenError::NeedsUpgrade { what: "lifetimes" });
        }
        if row.version != 0 {
            return Err(TokenError::NeedsUpgrade { what: "versions" });
        }
        let (metadata, last_hit) = (
            row.metadata.map(|metadata| metadata.bytes),
            (row.hits > 0).then(|| format_time(row.used)),
        );
        let values = params![
            row.key.hash,
            row.key.json,
            row.value.bytes,
            metadata,
            format_time(row.created),
            row.hits,
            last_hit
        ];
        let mut update = sql.prepare_cached(
            "UPDATE cache_entries SET data = ?3, metadata = ?4, created_at = ?5,
                hit_count = iif(?6, ?6, hit_count), last_accessed_at = coalesce(?7, last_accessed_at)
             WHERE hash = ?1 AND key_json = ?2",
        )?;
        if update.execute(values)? == 0 {
            sql.prepare_cached(
                "INSERT INTO cache_entries (hash, key_json, data, metadata, created_at, hit_count, last_accessed_at, seq)
                 SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, coalesce(max(seq) + 1, 0) FROM cache_entries WHERE hash = ?1",
            )?
            .execute(values)?;
        } else {
            session.note_removal(&row.key.hash, cache_core::RemovalCause::Replaced);
        }
        Ok(())
    }

    fn add_hits(&self, sql: &Connection, hash: &str, seq: i64, tally: HitCount) -> Result<()> {
        sql.prepare_cached("UPDATE cache_entries SET hit_count = hit_count + ?, last_accessed_at = ? WHERE hash = ? AND seq = ?")?
            .execute(params![tally.count, format_time(tally.last), hash, seq])?;
        Ok(())
    }

    fn pruning(&self) -> [&'static str; 2] {
        ["SELECT rowid, hash, 64 + octet_length(hash) + octet_length(key_json) + octet_length(data) + coalesce(octet_length(metadata), 0),
                CAST(round((julianday(created_at) - 2440587.5) * 86400000) * 1000 AS INTEGER), nullif(?3, ?3)
            FROM cache_entries ORDER BY max(created_at, coalesce(last_accessed_at, '')), rowid",
         "DELETE FROM cache_entries WHERE rowid = ?"]
    }

    fn hashes(&self) -> &'static str {
        "SELECT hash, nullif(?3, ?3) FROM cache_entries"
    }

    /// The tokens stay: a Python process may have them in memory.
    fn clear(&self, sql: &Connection) -> Result<()> {
        Ok(sql.execute_batch("DELETE FROM cache_entries")?)
    }
}

/// Python sorts these as text, so the form must be exactly its own.
fn format_time(time: Micros) -> String {
    humantime::format_rfc3339_micros(system_time(time))
        .to_string()
        .replace(".000000", "")
        .replace('Z', "+00:00")
}

fn parse_time(text: &str) -> Option<Micros> {
    humantime::parse_rfc3339_weak(text.trim_end_matches("+00:00")).ok().map(micros)
}
