//! Writes. Each is one transaction, or one step of the caller's.

use std::slice;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cache_core::Counter;
use cache_tier::CodecError;
use cache_tier::store_kit::Timestamp;
use rusqlite::{Connection, params};
use serde::Serialize;

use crate::cache::Inner;
use crate::database::Session;
use crate::entry::Content;
use crate::error::Result;
use crate::expiry::Search;
use crate::layout::native::limits::{self, Limits};
use crate::layout::{Encoding, Row, Stored};
use crate::settings::Settings;
use crate::time::{SMALL_STEP, micros, timestamp};
use crate::{
    Compressor, Key, LARGEST_KEY, LARGEST_VALUE, NewEntry, RemovalCause, TokenCache, TokenError,
    Tokens, Ttl, data,
};

/// A write saves the pending hits once this many entries have some.
const HITS_PER_BATCH: usize = 256;

/// # Writing
///
/// Each of these fails, and changes nothing, if the database is busy or full, if the value has no
/// faithful form or is over a limit, or if Python's layout cannot hold it.
///
/// Writing or removing a key of a tiered cache here tells the running caches, so that they drop their copies.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl TokenCache {
    /// Stores raw bytes, with the cache's lifetime. An overwrite keeps only the hit count.
    #[doc(alias = "put")]
    pub fn insert(&self, key: impl Into<Key>, bytes: impl AsRef<[u8]>) -> Result<()> {
        TokenError::check_size("a value", bytes.as_ref().len(), LARGEST_VALUE as u64)?;
        self.insert_entry(key, NewEntry::bytes(bytes.as_ref()))
    }

    /// As [`insert`](Self::insert), with a lifetime of its own.
    pub fn insert_with_ttl(
        &self,
        key: impl Into<Key>,
        bytes: impl AsRef<[u8]>,
        ttl: impl Into<Ttl>,
    ) -> Result<()> {
        self.insert_entry(key, NewEntry::bytes(bytes.as_ref()).ttl(ttl))
    }

    /// Stores a serde value, with the cache's lifetime.
    #[doc(alias = "put_data")]
    pub fn insert_data<T: Serialize + ?Sized>(&self, key: impl Into<Key>, value: &T) -> Result<()> {
        self.insert_entry(key, NewEntry::data(value)?)
    }

    /// As [`insert_data`](Self::insert_data), with a lifetime of its own.
    pub fn insert_data_with_ttl<T: Serialize + ?Sized>(
        &self,
        key: impl Into<Key>,
        value: &T,
        ttl: impl Into<Ttl>,
    ) -> Result<()> {
        self.insert_entry(key, NewEntry::data(value)?.ttl(ttl))
    }

    /// Stores an entry that may have metadata.
    pub fn insert_entry(&self, key: impl Into<Key>, entry: NewEntry) -> Result<()> {
        let row = self.0.new_row(key.into(), entry);
        self.0.write(|session| {
            self.tell_tiers(slice::from_ref(&row.key.hash))?;
            self.0.overwrite(session, row)
        })
    }

    /// Removes the entry of `key`, or all of its hash's if it has no JSON. Says whether one was
    /// alive.
    #[doc(alias = "delete")]
    pub fn remove(&self, key: impl Into<Key>) -> Result<bool> {
        let key = key.into();
        self.0.write(|session| {
            self.tell_tiers(slice::from_ref(&key.hash))?;
            self.0.remove(session, &key)
        })
    }

    /// Removes the entries whose hashes start with `prefix`, in one transaction, and returns their number.
    pub fn remove_prefix(&self, prefix: &str) -> Result<usize> {
        self.remove_matching(prefix, &|hash| hash.starts_with(prefix))
    }

    /// As [`remove_prefix`](Self::remove_prefix), for the hashes that `matches` accepts. For a regular
    /// expression, pass `|hash| pattern.is_match(hash)`. A load of such a key that is under way is not stored.
    pub fn remove_where(&self, matches: impl Fn(&str) -> bool) -> Result<usize> {
        self.remove_matching("", &matches)
    }

    /// As [`remove_prefix`](Self::remove_prefix), for the hashes that match `glob`.
    #[cfg(feature = "glob")]
    pub fn remove_glob(&self, glob: &crate::Glob) -> Result<usize> {
        self.remove_where(|hash| glob.is_match(hash))
    }

    fn remove_matching(&self, prefix: &str, matches: &dyn Fn(&str) -> bool) -> Result<usize> {
        self.0.write(|session| {
            let count = self.0.hashes(prefix)?.iter().filter(|hash| matches(hash)).count();
            self.tell_tiers(&self.0.remove_matching(session, prefix, matches)?.0)?;
            Ok(count)
        })
    }

    /// Removes every entry. The file shrinks when it is [closed](Self::close) or [compacted](Self::compact).
    pub fn clear(&self) -> Result<()> {
        self.0.loads.clear();
        self.0.write(|session| {
            self.0.database.hits.take();
            session.has_removed.set(true);
            session.cancel_all_tokens()?;
            session.remove_logs()?;
            if session.is_listened_to() {
                self.0.note_clearing(session)?;
            }
            self.0.layout(&session.sql)?.clear(&session.sql)
        })
    }

    /// Removes the dead entries that no write has yet, and returns their number. They are
    /// invisible anyway.
    pub fn remove_expired(&self) -> Result<usize> {
        self.0.write(|session| self.0.expire(session, Search::Everywhere))
    }

    /// Saves the hits that reads have counted in memory. Writes do so in batches, and so does
    /// closing the cache.
    pub fn flush(&self) -> Result<()> {
        self.0.flush_within(self.0.settings.busy_timeout)
    }
}

impl Inner {
    pub(crate) fn write<T>(&self, work: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        self.write_within(self.settings.busy_timeout, work)
    }

    pub(crate) fn write_within<T>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&Session) -> Result<T>,
    ) -> Result<T> {
        let written = self
            .database
            .write_within(timeout, work)
            .map_err(|error| error.in_database(self.database.name()));
        written.inspect_err(|error| {
            let is_refusal = matches!(error, TokenError::TooLarge { .. });
            self.counters.count(if is_refusal { Counter::Rejections } else { Counter::Errors });
        })
    }

    pub(crate) fn new_row(
        &self,
        key: Key,
        NewEntry { value, metadata, ttl, max_ttl }: NewEntry,
    ) -> Row<Content> {
        let created = self.now();
        let lifetime = ttl.unwrap_or(self.settings.ttl).min(max_ttl);
        let deadline = timestamp(created).after(lifetime.jittered(self.settings.ttl_jitter));
        let expires = (deadline != Timestamp::NEVER).then(|| micros(deadline));
        Row {
            key,
            seq: 0,
            version: self.settings.version,
            value,
            metadata,
            created,
            expires,
            has_own_ttl: ttl.is_some(),
            hits: 0,
            used: self.database.hits.stamp(created),
        }
    }

    /// As `put`, and a load of the key that is under way is not stored.
    pub(crate) fn overwrite(&self, session: &Session, row: Row<Content>) -> Result<()> {
        session.cancel_tokens(&row.key.hash)?;
        self.put(session, row)
    }

    /// Likewise, as `delete`.
    pub(crate) fn remove(&self, session: &Session, key: &Key) -> Result<bool> {
        self.loads.remove(key);
        session.cancel_tokens(&key.hash)?;
        self.delete(session, key)
    }

    /// Returns the hashes that went, and how many of them were alive.
    pub(crate) fn remove_matching(
        &self,
        session: &Session,
        prefix: &str,
        matches: &dyn Fn(&str) -> bool,
    ) -> Result<(Vec<String>, usize)> {
        self.loads.remove_many(|key: &Key| matches(&key.hash));
        session.cancel_matching_tokens(matches)?;
        let mut hashes = self.all_hashes(prefix)?;
        hashes.dedup();
        hashes.retain(|hash| matches(hash));
        let alive = hashes.iter().map(|hash| self.delete(session, &hash.into()).map(usize::from));
        alive.sum::<Result<_>>().map(|alive| (hashes, alive))
    }

    pub(crate) fn put(&self, session: &Session, row: Row<Content>) -> Result<()> {
        let sql = &session.sql;
        TokenError::check_size(
            "a key",
            row.key.hash.len() + row.key.json.len(),
            LARGEST_KEY as u64,
        )?;
        let is_native = self.is_native(sql)?;
        let mut compressor =
            if is_native { self.compressor() } else { Some(self.python_compressor()) };
        let row = row.try_map(|content| {
            let stored = encode(sql, content, compressor.as_deref());
            // The value comes first. Only Python gives its metadata to the compressor too.
            compressor.take_if(|_| is_native);
            stored
        })?;
        let size = row.value.bytes.len()
            + row.metadata.as_ref().map_or(0, |metadata| metadata.bytes.len());
        TokenError::check_size("a value", size, LARGEST_VALUE as u64)?;
        if self.database.hits.len() >= HITS_PER_BATCH {
            self.save_hits(sql)?;
        }
        if self.saw_damage.swap(false, Relaxed) {
            session.zstd.reload();
        }
        // In an import of rows from the future, each would start a search through those before it.
        let is_misdated = row.created > self.now() + SMALL_STEP;
        self.layout(sql)?.write(session, row, &self.settings)?;
        self.has_written.store(true, Relaxed);
        if !is_misdated {
            self.expire(session, Search::Brief)?;
        }
        self.keep_limits(session)
    }

    pub(crate) fn delete(&self, session: &Session, key: &Key) -> Result<bool> {
        let sql = &session.sql;
        self.save_hits(sql)?;
        let mut delete = sql.prepare_cached(self.layout(sql)?.queries().remove)?;
        let (now, version, ttl) = self.view();
        let mut rows =
            delete.query(params![now, version, ttl, key.hash, key.json, key.digest()])?;
        let mut was_alive = false;
        while let Some(row) = rows.next()? {
            let is_alive: bool = row.get(1)?;
            session.note_removal(
                &key.hash,
                if is_alive { RemovalCause::Removed } else { RemovalCause::Expired },
            );
            was_alive |= is_alive;
        }
        Ok(was_alive)
    }

    fn note_clearing(&self, session: &Session) -> Result<()> {
        let mut select = session.sql.prepare(self.layout(&session.sql)?.hashes())?;
        let view @ (now, ..) = self.view();
        let mut rows = select.query(view)?;
        while let Some(row) = rows.next()? {
            let is_dead = row.get::<_, i64>(1).is_ok_and(|expires| expires <= now);
            let cause = if is_dead { RemovalCause::Expired } else { RemovalCause::Cleared };
            session.note_removal(row.get_ref(0)?.as_str().unwrap_or_default(), cause);
        }
        Ok(())
    }

    pub(crate) fn keep_limits(&self, session: &Session) -> Result<()> {
        self.keep_within(session, self.settings.max_file_bytes())
    }

    /// Logs and load permits are cut to their shares first, and the entries get the rest.
    pub(crate) fn keep_within(&self, session: &Session, file_bytes: u64) -> Result<()> {
        let Settings { max_entries: entries, max_bytes, .. } = self.settings;
        if !self.settings.has_limits() {
            return Ok(());
        }
        let logs = if max_bytes < u64::MAX { session.fit_logs(max_bytes)? } else { 0 };
        let limits = Limits { entries, bytes: max_bytes.saturating_sub(logs), file_bytes };
        let is_short =
            max_bytes == u64::MAX || session.file_bytes()? <= self.settings.max_file_bytes();
        if is_short && !limits.has_too_much(&session.sql)? {
            return Ok(());
        }
        if limits.has_too_many_pages(session)? {
            session.fit_tokens(file_bytes / 8)?;
        }
        while limits.is_passed(session)? {
            if self.expire(session, Search::Brief)? == 0 {
                self.save_hits(&session.sql)?;
                (0..limits::evict(session, limits)?)
                    .for_each(|_| self.counters.count(Counter::Evictions));
                break;
            }
        }
        if max_bytes < u64::MAX {
            session.release_pages(self.settings.max_file_bytes())?;
        }
        Ok(())
    }

    pub(crate) fn save_hits(&self, sql: &Connection) -> Result<()> {
        let (layout, tallies) = (self.layout(sql)?, self.database.hits.take());
        tallies.iter().try_for_each(|((hash, seq), &tally)| layout.add_hits(sql, hash, *seq, tally))
    }

    pub(crate) fn flush_within(&self, timeout: Duration) -> Result<()> {
        if self.database.hits.len() == 0 {
            return Ok(());
        }
        let saved = self.database.write_within(timeout, |session| self.save_hits(&session.sql));
        saved.map_err(|error| error.in_database(self.database.name()))
    }
}

fn encode(
    sql: &Connection,
    content: Content,
    compressor: Option<&dyn Compressor>,
) -> Result<Stored> {
    Ok(match (content, compressor) {
        (Content::Bytes(bytes), _) => Stored { encoding: Encoding::Raw, bytes },
        (Content::Json(bytes), None) => Stored { encoding: Encoding::Json, bytes },
        (Content::Json(text), Some(compressor)) => {
            TokenError::check_size("a value", text.len(), LARGEST_VALUE as u64)?;
            let data = data::parse(&text).map_err(CodecError::encoding)?;
            let bytes =
                compressor.compress(&data, &mut Tokens::new(sql, true)).map_err(|error| {
                    error.downcast().map_or_else(
                        |error| CodecError::encoding(error).into(),
                        |own: Box<TokenError>| *own,
                    )
                })?;
            Stored { encoding: Encoding::Named(compressor.name().into()), bytes }
        }
    })
}
