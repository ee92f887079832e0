//! Questions about the whole cache.

use rusqlite::params;
use rusqlite::types::Type;

use crate::cache::Inner;
use crate::database::Session;
use crate::error::Result;
use crate::layout::native::columns;
use crate::layout::{Encoding, Layout, Native, Row, Stored};
use crate::time::{Micros, span};
use crate::{Entry, EntryInfo, Key, TokenCache, TokenError, Ttl};

/// # Listing
///
/// Each of these fails if the database cannot be read.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl TokenCache {
    /// The number of live entries.
    #[doc(alias = "entry_count")]
    pub fn len(&self) -> Result<usize> {
        Ok(self.0.count_and_hits()?.0.try_into().unwrap_or_default())
    }

    /// Whether there is no live entry.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// The hits of all live entries, with those that this cache has not saved yet.
    pub fn total_hits(&self) -> Result<u64> {
        Ok(self
            .0
            .count_and_hits()?
            .1
            .saturating_add(self.0.database.hits.total())
            .try_into()
            .unwrap_or_default())
    }

    /// The live keys, sorted by hash. It has to read each entry whose key has long JSON.
    pub fn keys(&self) -> Result<Vec<Key>> {
        self.0.each_key("", self.0.view(), |session, row| {
            if row.get_ref(1)?.data_type() != Type::Blob {
                return Ok(Some(Key { hash: row.get(0)?, json: row.get(1)? }));
            }
            let mut select = session.sql.prepare_cached(concat!(
                "SELECT ",
                columns!(),
                " FROM entries WHERE id = ?"
            ))?;
            let mut rows = select.query([row.get::<_, i64>(2)?])?;
            let whole = rows.next()?.map(|row| Native.read(session, row)).transpose()?;
            Ok(whole.flatten().map(|whole| whole.key))
        })
    }

    /// All but the value of each live entry, oldest write first. It reads every entry, and counts
    /// no hits.
    pub fn list_entries(&self) -> Result<Vec<EntryInfo>> {
        let mut entries = self.0.read(|session| {
            let mut entries = Vec::new();
            self.0.each_row(session, |mut row| {
                row.value = Stored { encoding: Encoding::Raw, bytes: Vec::new() };
                entries
                    .push(self.0.entry(row.try_map(|stored| self.0.decode(session, stored))?).info);
                Ok(())
            })?;
            Ok(entries)
        })?;
        entries.sort_by_key(|entry| entry.created_at);
        Ok(entries)
    }

    /// Visits each live entry, in the order of their hashes, until `visit` fails. It reads one
    /// snapshot, an entry at a time, and counts no hits. `visit` must not write to this cache.
    pub fn scan<E: From<TokenError>>(
        &self,
        mut visit: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut failure = None;
        let scanned = self.0.read(|session| {
            let visited = self.0.each_row(session, |row| {
                let entry = self.0.entry(row.try_map(|stored| self.0.decode(session, stored))?);
                failure = visit(entry).err();
                // Any error stops the scan; the caller gets their own.
                if failure.is_some() { Err(TokenError::Closed) } else { Ok(()) }
            });
            if failure.is_some() { Ok(()) } else { visited }
        });
        failure.map_or_else(|| Ok(scanned?), Err)
    }
}

impl Inner {
    /// Visits the live rows that are whole, in one snapshot.
    pub(crate) fn each_row(
        &self,
        session: &Session,
        mut visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let layout = self.layout(&session.sql)?;
        let mut select = session.sql.prepare(layout.queries().all)?;
        let mut rows = select.query(self.view())?;
        while let Some(row) = rows.next()? {
            (self.settings.on_progress)();
            match layout.read(session, row)? {
                Some(whole) => visit(self.with_pending(whole))?,
                None => self.note_damage(&row.get::<_, String>(0).unwrap_or_default()),
            }
        }
        Ok(())
    }

    fn count_and_hits(&self) -> Result<(i64, i64)> {
        self.look_up(|session| {
            let mut select =
                session.sql.prepare_cached(self.layout(&session.sql)?.queries().count_and_hits)?;
            let totals = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get::<_, f64>(1)? as i64));
            Ok(select.query_row(self.view(), totals)?)
        })
    }

    /// One for each live entry whose hash starts with `prefix`, in order.
    pub(crate) fn hashes(&self, prefix: &str) -> Result<Vec<String>> {
        self.each_key(prefix, self.view(), |_, row| Ok(Some(row.get(0)?)))
    }

    /// Also those that only a cache with another version or `ttl` sees.
    pub(crate) fn all_hashes(&self, prefix: &str) -> Result<Vec<String>> {
        let before_any_end = (-1, None, span(Ttl::Never));
        self.each_key(prefix, before_any_end, |_, row| Ok(Some(row.get(0)?)))
    }

    fn each_key<T>(
        &self,
        prefix: &str,
        (now, version, ttl): (Micros, Option<u32>, Micros),
        read: impl Fn(&Session, &rusqlite::Row<'_>) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        self.look_up(|session| {
            let mut select =
                session.sql.prepare_cached(self.layout(&session.sql)?.queries().keys_from)?;
            let mut rows = select.query(params![now, version, ttl, prefix])?;
            let mut keys = Vec::new();
            while let Some(row) = rows.next()? {
                if !row.get_ref(0)?.as_bytes().is_ok_and(|hash| hash.starts_with(prefix.as_bytes()))
                {
                    break;
                }
                keys.extend(read(session, row)?);
            }
            Ok(keys)
        })
    }
}
