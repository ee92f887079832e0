//! Reading entries from one store, less those that are known to be out of date.

use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use cache_core::Ttl;
use xxhash_rust::xxh3::xxh3_64;

use crate::record::header::Header;
use crate::record::position::Position;
use crate::record::tags::{self, Stamp};
use crate::store_kit::adapter::is_shortened;
use crate::store_kit::io::{Io, block_on};
use crate::store_kit::{Call, LogRecord};
use crate::tiered::answers::Answers;
use crate::tiered::lifetimes::plus;
use crate::tiered::names::StoreKey;
use crate::tiered::tag_log::{LogCopy, Tail};
use crate::tiered::tier::Tier;
use crate::tiered::writing::CENTURY;
use crate::{Record, StoreError};

const REPAIRS_PER_READ: usize = 16;

/// An entry whose tags are valid.
pub(crate) struct Stored {
    bytes: Vec<u8>,
    /// Where the encoded value starts in `bytes`.
    start: usize,
    pub(crate) tags: Vec<String>,
    /// `None` for an entry from an earlier release.
    pub(crate) header: Option<Header>,
    /// The two times below hold at this moment or later.
    pub(crate) asked: Instant,
    time_in_store: Duration,
    time_left: Ttl,
}

impl Stored {
    pub(crate) fn encoded(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// The time from its load to `asked`. One whose store cannot tell counts from now.
    pub(crate) fn age(&self) -> Duration {
        self.time_in_store.saturating_add(self.header.map_or(Duration::ZERO, |it| it.age))
    }

    /// For a copy of a lower store's entry: the time from when it was last known to be current to `asked`.
    pub(crate) fn checked_ago(&self) -> Duration {
        self.header.map_or(Duration::ZERO, |it| it.checked_ago.saturating_add(self.time_in_store))
    }

    /// How long after its load its writer, and this store, let it be fresh.
    pub(crate) fn ttl(&self) -> Ttl {
        plus(self.time_left, self.age()).min(self.header.map_or(Ttl::Never, |it| it.ttl))
    }
}

/// A read whose calls have been listed, perhaps among others.
pub(crate) struct Reading {
    count: usize,
    hidden: Vec<usize>,
    tail: Option<Tail>,
    asked: Instant,
}

impl Tier {
    /// As a counted [`read`](Self::read). An async one may be sent along with those of other tasks.
    pub(crate) async fn read_one(
        self: &Arc<Self>,
        io: Io,
        key: &StoreKey,
    ) -> Result<Option<Stored>, StoreError> {
        let keys = std::slice::from_ref(key);
        if io == Io::Blocking {
            return Ok(block_on(self.read(io, keys, true))?.pop().flatten());
        }
        #[cfg(feature = "tokio")]
        if let Some(merged) = self.merge(key) {
            if let Ok(found) = merged.await {
                return found;
            }
        }
        // Boxed, to keep the future of a merged read small.
        Ok(Box::pin(self.read(io, keys, true)).await?.pop().flatten())
    }

    /// The store's own statistics see the read only if it `is_counted`.
    pub(crate) async fn read(
        &self,
        io: Io,
        keys: &[StoreKey],
        is_counted: bool,
    ) -> Result<Vec<Option<Stored>>, StoreError> {
        let mut calls = Vec::with_capacity(2);
        let reading = self.start_read(keys, is_counted, &mut calls);
        let answers = self.run(io, calls).await?;
        let found = self.finish_read(io, reading, answers).await?;
        if !self.outdated.is_empty() {
            _ = Box::pin(self.repair(io, REPAIRS_PER_READ)).await;
        }
        Ok(found)
    }

    pub(crate) fn start_read(
        &self,
        keys: &[StoreKey],
        is_counted: bool,
        calls: &mut Vec<Call>,
    ) -> Reading {
        let tail = self.tag_log.expects_tags().then(|| self.tag_log.tail());
        calls.push(if is_counted { Call::Get(keys.into()) } else { Call::Peek(keys.into()) });
        calls.extend(tail.map(|tail| self.tail_call(tail)));
        Reading {
            count: keys.len(),
            hidden: self.outdated.among(keys),
            tail,
            asked: self.settings.clock.now(),
        }
    }

    pub(crate) async fn finish_read(
        &self,
        io: Io,
        reading: Reading,
        mut answers: Answers,
    ) -> Result<Vec<Option<Stored>>, StoreError> {
        let mut records = answers.records(reading.count);
        reading.hidden.iter().for_each(|&at| records[at] = None);
        let mut stamps = Vec::new();
        let open = |(at, record): (usize, Option<Record>)| {
            let (stored, stamp) = self.open(record?, reading.asked)?;
            stamps.extend(stamp.map(|stamp| (at, stamp)));
            Some(stored)
        };
        let mut found: Vec<_> = records.into_iter().enumerate().map(open).collect();
        if !stamps.is_empty() {
            let tail = reading.tail.map(|tail| (tail, answers.log()));
            Box::pin(self.drop_invalidated(io, &mut found, &stamps, tail)).await?;
        }
        Ok(found)
    }

    fn open(
        &self,
        Record { bytes, ttl, age }: Record,
        asked: Instant,
    ) -> Option<(Stored, Option<Position>)> {
        let is_tagged = tags::is_tagged(&bytes);
        self.tag_log.note_hit(is_tagged);
        let untagged = if is_tagged {
            tags::open(&bytes).map(|(tags, stamp, rest)| (tags, Some(stamp), rest))
        } else {
            Some((Vec::new(), None, &bytes[..]))
        };
        let parts =
            untagged.and_then(|(tags, stamp, rest)| Some((tags, stamp, Header::split(rest)?)));
        let Some((tags, stamp, (header, encoded))) = parts else {
            self.count_damage(&"its tags or its header are damaged");
            return None;
        };
        let stamp = match stamp {
            None => None,
            Some(Stamp::Log(position)) => Some(position),
            // A store with logs hears of no tag's version.
            Some(Stamp::Versions(_)) => return None,
        };
        // An entry that was moved from another store is older than this one knows.
        let time_in_store =
            age.max(header.and_then(|header| self.time_in_store(header, ttl))).unwrap_or_default();
        let time_left = if ttl > (CENTURY / 2).into() { Ttl::Never } else { ttl };
        let start = bytes.len() - encoded.len();
        Some((Stored { bytes, start, tags, header, asked, time_in_store, time_left }, stamp))
    }

    /// The writer's date serves only for a store that has ignored the lifetime, or cut a century short.
    fn time_in_store(&self, header: Header, left: Ttl) -> Option<Duration> {
        let written = header.written?;
        let by_store = if let Ttl::After(left) = left {
            Some(written.kept_for.saturating_sub(left))
        } else {
            None
        };
        let by_date =
            || self.settings.clock.wall().duration_since(UNIX_EPOCH).ok()?.checked_sub(written.at);
        by_store.filter(|passed| *passed < CENTURY / 2).or_else(by_date)
    }

    /// Each of `stamps` has its entry's place in `found`.
    async fn drop_invalidated(
        &self,
        io: Io,
        found: &mut [Option<Stored>],
        stamps: &[(usize, Position)],
        tail: Option<(Tail, Option<Vec<LogRecord>>)>,
    ) -> Result<(), StoreError> {
        let judge = |log: &LogCopy| {
            for &(at, stamp) in stamps {
                found[at].take_if(|stored| !log.is_valid(&stored.tags, stamp));
            }
        };
        self.with_tag_log(io, tail, judge).await
    }

    /// Whether the bytes that are `stored` under `key` are a miss because of their tags. An invalidation since this cache
    /// last read the log may be missed.
    pub(crate) async fn is_invalidated(
        &self,
        io: Io,
        key: StoreKey,
        stored: &[u8],
    ) -> Result<bool, StoreError> {
        match tags::open(stored) {
            None => Ok(false),
            Some((tags, Stamp::Log(at), _)) if self.tag_log.knows_as_valid(&tags, at) => Ok(false),
            Some((tags, Stamp::Log(at), _)) => {
                self.with_tag_log(io, None, |log| !log.is_valid(&tags, at)).await
            }
            Some(_) => Ok(self.read(io, &[key], false).await?.pop().flatten().is_none()),
        }
    }

    /// Tells whether an entry has been replaced, valid or not.
    pub(crate) async fn digests(
        &self,
        io: Io,
        keys: &[StoreKey],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        let records = self.run(io, vec![Call::Peek(keys.into())]).await?.records(keys.len());
        // The stamp is left out, since the adapter makes it anew for each read.
        let digest =
            |record: &Record| xxh3_64(tags::open(&record.bytes).map_or(&record.bytes, |it| it.2));
        Ok(records.iter().map(|record| record.as_ref().map(digest)).collect())
    }

    /// The keys that start with `prefix`, valid or not.
    pub(crate) async fn listed_keys(
        &self,
        io: Io,
        prefix: &str,
    ) -> Result<Vec<String>, StoreError> {
        Ok(self.run(io, vec![Call::Keys(prefix.into())]).await?.keys())
    }

    /// The keys of this cache's entries, valid or not, but for those that were too long for the store.
    pub(crate) async fn keys(&self, io: Io) -> Result<Vec<StoreKey>, StoreError> {
        let listed = self.listed_keys(io, &self.settings.names.prefix).await?;
        Ok(listed.into_iter().filter(|key| !is_shortened(key)).map(Into::into).collect())
    }

    /// Those of `keys` whose entries have valid tags, and are accepted by `is_wanted`.
    pub(crate) async fn keys_where(
        &self,
        io: Io,
        keys: &[StoreKey],
        is_wanted: impl Fn(Stored) -> bool,
    ) -> Result<Vec<StoreKey>, StoreError> {
        let mut wanted = Vec::new();
        for keys in keys.chunks(256) {
            let found = keys.iter().zip(self.read(io, keys, false).await?);
            wanted
                .extend(found.filter_map(|(key, stored)| is_wanted(stored?).then(|| key.clone())));
        }
        Ok(wanted)
    }

    /// Whether some entry may have a tag that was invalidated.
    pub(crate) async fn has_invalidations(&self, io: Io) -> Result<bool, StoreError> {
        Ok(self.with_tag_log(io, None, LogCopy::has_invalidations).await?
            || !self.store().has_logs()
                && !self.listed_keys(io, &self.settings.names.tags.versions).await?.is_empty())
    }
}
