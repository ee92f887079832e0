//! Reads of one key. None takes the write lock.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cache_core::Counter;
use rusqlite::params;
use serde::de::DeserializeOwned;

use crate::cache::Inner;
use crate::data::Style;
use crate::database::HitCount;
use crate::database::Session;
use crate::entry::Decoded;
use crate::error::Result;
use crate::layout::{Encoding, Row, Stored};
use crate::time::{self, system_time};
use crate::{Entry, EntryInfo, Key, TokenCache, TokenError, Tokens, Ttl};

/// With hits pending for this many entries, a read saves them if nobody is writing.
const MOST_PENDING: usize = 100_000;

/// # Reading
///
/// Each of these fails if the database cannot be read.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl TokenCache {
    /// The bytes of `key`. Those of a serde value are its JSON, or what its compressor made.
    pub fn get(&self, key: impl Into<Key>) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&key.into(), |_, stored| Ok(stored.bytes))?.map(|row| row.value))
    }

    /// The serde value of `key`. A stored null is `Some`. It is an error if the entry is not a `T`.
    pub fn get_data<T: DeserializeOwned>(&self, key: impl Into<Key>) -> Result<Option<T>> {
        let row = self.0.get(&key.into(), |session, stored| self.0.decode(session, stored))?;
        row.map(|row| row.value.to_serde(&row.key.hash, self.0.settings.strict)).transpose()
    }

    /// The entry of `key`, with its metadata, times and hits.
    #[doc(alias("get_with_metadata", "get_data_with_metadata"))]
    pub fn get_entry(&self, key: impl Into<Key>) -> Result<Option<Entry>> {
        let row = self.0.get(&key.into(), |session, stored| self.0.decode(session, stored))?;
        Ok(row.map(|row| self.0.entry(row)))
    }

    /// As [`get_entry`](Self::get_entry), without counting a hit or a miss.
    pub fn peek(&self, key: impl Into<Key>) -> Result<Option<Entry>> {
        let row = self.0.find(&key.into(), |session, stored| self.0.decode(session, stored))?;
        Ok(row.map(|row| self.0.entry(self.0.with_pending(row))))
    }

    /// The time that `key` has left, if it has a live entry. It counts no hit.
    pub fn ttl_of(&self, key: impl Into<Key>) -> Result<Option<Ttl>> {
        Ok(self.0.find(&key.into(), |_, _| Ok(()))?.map(|row| self.0.time_left(&row)))
    }

    /// Whether `key` has a live entry. It does not check the entry, and counts no hit.
    #[doc(alias = "exists")]
    pub fn contains_key(&self, key: impl Into<Key>) -> Result<bool> {
        let (inner, key) = (&self.0, key.into());
        inner.look_up(|session| {
            let mut select =
                session.sql.prepare_cached(inner.layout(&session.sql)?.queries().contains)?;
            let (now, version, ttl) = inner.view();
            Ok(select.exists(params![now, version, ttl, key.hash, key.json, key.digest()])?)
        })
    }
}

impl<C> Row<C> {
    pub(crate) fn try_map<T>(self, mut convert: impl FnMut(C) -> Result<T>) -> Result<Row<T>> {
        let Self { key, seq, version, value, metadata, created, expires, has_own_ttl, hits, used } =
            self;
        let mut convert =
            |content| convert(content).map_err(|error| TokenError::for_entry(error, &key.hash));
        let (value, metadata) = (convert(value)?, metadata.map(convert).transpose()?);
        Ok(Row { key, seq, version, value, metadata, created, expires, has_own_ttl, hits, used })
    }

    fn plus(self, pending: HitCount) -> Self {
        Self {
            hits: self.hits.saturating_add(pending.count),
            used: self.used.max(pending.last),
            ..self
        }
    }
}

impl Inner {
    pub(crate) fn read<T>(&self, mut work: impl FnMut(&Session) -> Result<T>) -> Result<T> {
        let in_one_layout = |session: &Session| {
            // An upgrade must not come between finding the layout and the query.
            let may_change = session.sql.is_autocommit() && !self.is_native(&session.sql)?;
            let _snapshot = may_change.then(|| session.sql.unchecked_transaction()).transpose()?;
            work(session)
        };
        self.database.read(in_one_layout).inspect_err(|_| self.counters.count(Counter::Errors))
    }

    /// As `read`, for work that is harmless to repeat after any part of it has run.
    pub(crate) fn look_up<T>(&self, mut work: impl FnMut(&Session) -> Result<T>) -> Result<T> {
        self.database.read_again_if_changed(|| self.read(&mut work))
    }

    /// `convert` runs in the row's own snapshot, so the tokens it needs are still there.
    pub(crate) fn find<T>(
        &self,
        key: &Key,
        convert: impl Fn(&Session, Stored) -> Result<T>,
    ) -> Result<Option<Row<T>>> {
        let digest = key.digest();
        self.look_up(|session| {
            let layout = self.layout(&session.sql)?;
            let mut select = session.sql.prepare_cached(layout.queries().find)?;
            let (now, version, ttl) = self.view();
            let mut rows = select.query(params![now, version, ttl, key.hash, key.json, digest])?;
            // Rows come in the order of `seq`. Without an exact match, the first stands in.
            let mut first = None;
            while let Some(row) = rows.next()? {
                let is_exact =
                    !key.json.is_empty() || row.get_ref(1)?.as_str().is_ok_and(str::is_empty);
                if is_exact || first.is_none() {
                    let is_own = |whole: &Row| {
                        whole.key.hash == key.hash && (!is_exact || whole.key.json == key.json)
                    };
                    let whole = layout.read(session, row)?.filter(is_own);
                    if whole.is_none() {
                        self.note_damage(&key.hash);
                    }
                    first = Some(
                        whole
                            .map(|whole| whole.try_map(|stored| convert(session, stored)))
                            .transpose()?,
                    );
                }
                if is_exact {
                    break;
                }
            }
            Ok(first.flatten())
        })
    }

    pub(crate) fn note_damage(&self, hash: &str) {
        let entry = cache_tier::store_kit::entry_id(hash);
        tracing::warn!(database = %self.database.name().display(), entry, "a cache entry is damaged");
        self.counters.count(Counter::Damaged);
        self.saw_damage.store(true, Relaxed);
    }

    /// A read that counts as a hit or a miss.
    pub(crate) fn get<T>(
        &self,
        key: &Key,
        convert: impl Fn(&Session, Stored) -> Result<T>,
    ) -> Result<Option<Row<T>>> {
        let row = self.find(key, convert)?;
        self.counters.count(if row.is_some() { Counter::Hits } else { Counter::Misses });
        if self.settings.read_only {
            return Ok(row);
        }
        Ok(row.map(|row| {
            let (tally, pending) = self.database.hits.add(&key.hash, row.seq, self.now());
            if pending >= MOST_PENDING && pending % 1_000 == 0 && tally.count == 1 {
                _ = self.flush_within(Duration::ZERO);
            }
            row.plus(tally)
        }))
    }

    pub(crate) fn time_left<C>(&self, row: &Row<C>) -> Ttl {
        let stored = row.expires.map_or(Ttl::Never, |at| {
            Duration::from_micros(at.saturating_sub(row.created).max(0) as u64).into()
        });
        match if row.has_own_ttl { stored } else { stored.min(self.settings.ttl) } {
            Ttl::After(lifetime) => {
                lifetime.saturating_sub(time::age(row.created, self.now())).into()
            }
            Ttl::Never => Ttl::Never,
        }
    }

    pub(crate) fn with_pending<C>(&self, row: Row<C>) -> Row<C> {
        let pending = self.database.hits.of(&row.key.hash, row.seq);
        row.plus(pending)
    }

    pub(crate) fn decode(
        &self,
        session: &Session,
        Stored { encoding, bytes }: Stored,
    ) -> Result<Decoded> {
        let compressor = match &encoding {
            Encoding::Json => return Ok(Decoded { bytes, json: Ok(None) }),
            Encoding::Raw => Err("it was stored as raw bytes".into()),
            Encoding::Unknown => Ok(self.python_compressor()),
            Encoding::Named(name) => self
                .compressor_named(name)
                .ok_or_else(|| format!("it needs the compressor {name:?}")),
        };
        let data = compressor
            .map(|compressor| compressor.decompress(&bytes, &mut Tokens::new(&session.sql, false)));
        let json = match data {
            Ok(Ok(data)) => Ok(Some(data.print(Style::Compact).into())),
            Ok(Err(error)) => match error.downcast::<TokenError>().map(|error| *error) {
                Ok(error @ TokenError::Sql { .. }) => return Err(error),
                Ok(error) => Err(error.to_string()),
                Err(error) => Err(format!("it is raw bytes, or does not decompress: {error}")),
            },
            Err(reason) => Err(reason),
        };
        Ok(Decoded { bytes, json })
    }

    pub(crate) fn entry(&self, row: Row<Decoded>) -> Entry {
        let info = EntryInfo {
            ttl: self.time_left(&row),
            has_own_ttl: row.has_own_ttl,
            key: row.key,
            version: row.version,
            created_at: system_time(row.created),
            hits: row.hits.try_into().unwrap_or_default(),
            last_hit_at: (row.hits > 0).then(|| system_time(row.used)),
            metadata: row.metadata,
            strict: self.settings.strict,
        };
        Entry { info, value: row.value }
    }
}
