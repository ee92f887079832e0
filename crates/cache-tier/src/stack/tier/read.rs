//! Reading entries from one store, less those that are known to be out of date.

use std::sync::Arc;
use std::time::Instant;

use cache_core::Ttl;
use xxhash_rust::xxh3::xxh3_64;

use super::Tier;
use super::answers::Answers;
use super::stamp::{self, Stamp};
use super::tag_log::{LogCopy, Tail};
use crate::stack::io::{Io, block_on};
use crate::stack::names::StoreKey;
use crate::store_kit::{Call, LogRecord};
use crate::{Record, StoreError};

const REPAIRS_PER_READ: usize = 16;

/// A valid entry.
pub(in crate::stack) struct Stored {
    /// The encoded value.
    pub(in crate::stack) bytes: Vec<u8>,
    pub(in crate::stack) tags: Vec<String>,
    deadline: Option<Instant>,
}

impl Stored {
    pub(in crate::stack) fn time_left(&self) -> Ttl {
        self.deadline.map_or(Ttl::Never, |it| it.saturating_duration_since(Instant::now()).into())
    }
}

/// A read whose calls have been listed, perhaps among others.
pub(super) struct Reading {
    count: usize,
    hidden: Vec<usize>,
    tail: Option<Tail>,
    asked: Instant,
}

impl Tier {
    /// As a counted [`read`](Self::read). An async one may be sent along with those of other tasks.
    pub(in crate::stack) async fn read_one(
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
    pub(in crate::stack) async fn read(
        &self,
        io: Io,
        keys: &[StoreKey],
        is_counted: bool,
    ) -> Result<Vec<Option<Stored>>, StoreError> {
        let mut calls = Vec::with_capacity(2);
        let reading = self.start_read(keys, is_counted, &mut calls);
        let answers = self.run(io, calls).await?;
        let found = self.finish_read(io, reading, answers).await?;

        if self.local.may_hide_keys() {
            Box::pin(self.repair(io)).await;
        }
        Ok(found)
    }

    /// Removes some outdated entries, so that other caches stop reading them.
    async fn repair(&self, io: Io) {
        let (outdated, began) = self.local.to_repair(REPAIRS_PER_READ);
        if !outdated.is_empty() && self.run(io, vec![Call::Remove(outdated.clone())]).await.is_ok()
        {
            self.local.repaired(&outdated, began);
        }
    }

    pub(super) fn start_read(
        &self,
        keys: &[StoreKey],
        is_counted: bool,
        calls: &mut Vec<Call>,
    ) -> Reading {
        let tail = self.tag_log.expects_tags().then(|| self.tag_log.tail());
        calls.push(if is_counted { Call::Get(keys.into()) } else { Call::Peek(keys.into()) });
        calls.extend(tail.map(|tail| self.tail_call(tail)));
        Reading { count: keys.len(), hidden: self.local.hidden(keys), tail, asked: Instant::now() }
    }

    pub(super) async fn finish_read(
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
        Record { mut bytes, ttl, .. }: Record,
        asked: Instant,
    ) -> Option<(Stored, Option<Stamp>)> {
        let deadline = if let Ttl::After(ttl) = ttl { asked.checked_add(ttl) } else { None };
        if !stamp::is_tagged(&bytes) {
            self.tag_log.note_hit(false);
            return Some((Stored { bytes, tags: Vec::new(), deadline }, None));
        }
        let Some((tags, stamp, value)) = stamp::open(&bytes) else {
            self.count_damage(&"its tags are damaged");
            return None;
        };
        self.tag_log.note_hit(self.store.has_logs());
        bytes.drain(..bytes.len() - value.len());
        Some((Stored { bytes, tags, deadline }, Some(stamp)))
    }

    /// Each of `stamps` has its entry's place in `found`. A stamp of the kind that this store does not use is
    /// invalid, since invalidations do not reach it.
    async fn drop_invalidated(
        &self,
        io: Io,
        found: &mut [Option<Stored>],
        stamps: &[(usize, Stamp)],
        tail: Option<(Tail, Option<Vec<LogRecord>>)>,
    ) -> Result<(), StoreError> {
        let tags_at = |at: usize| found[at].as_ref().map_or(&[][..], |it| &it.tags);
        let all = || stamps.iter().map(|(at, stamp)| (tags_at(*at), stamp));
        let validity: Vec<bool> = if self.store.has_logs() {
            let judge = |log: &LogCopy| {
                let is_valid = |(tags, stamp): (&[_], &_)| matches!(stamp, &Stamp::Log(at) if log.is_valid(tags, at));
                all().map(is_valid).collect()
            };
            self.with_tag_log(io, tail, judge).await?
        } else {
            let tags = all().flat_map(|it| it.0).map(String::as_str).collect();
            let current = self.versions(io, tags).await?;
            let is_valid = |(tags, stamp): (&[String], &Stamp)| {
                let versions: Option<_> =
                    tags.iter().map(|tag| current.get(&**tag).copied()).collect();
                versions.is_some_and(|versions| *stamp == Stamp::Versions(versions))
            };
            all().map(is_valid).collect()
        };
        stamps.iter().zip(validity).filter(|it| !it.1).for_each(|((at, _), _)| found[*at] = None);
        Ok(())
    }

    /// Judges by the entry's own kind of stamp, so that it also works in a store that was opened read-only. An
    /// invalidation since this cache last read the log may be missed.
    pub(in crate::stack) async fn is_invalidated(
        &self,
        io: Io,
        stored: &[u8],
    ) -> Result<bool, StoreError> {
        match stamp::open(stored) {
            None => Ok(false),
            Some((tags, Stamp::Log(at), _)) if self.tag_log.knows_as_valid(&tags, at) => Ok(false),
            Some((tags, Stamp::Log(at), _)) => {
                self.with_tag_log(io, None, |log| !log.is_valid(&tags, at)).await
            }
            Some((tags, Stamp::Versions(versions), _)) => {
                let current = self.versions(io, tags.iter().map(String::as_str).collect()).await?;
                Ok(tags
                    .iter()
                    .zip(&versions)
                    .any(|(tag, version)| current.get(&**tag) != Some(version)))
            }
        }
    }

    /// Tells whether an entry has been replaced, valid or not.
    pub(super) async fn digests(
        &self,
        io: Io,
        keys: &[StoreKey],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        let records = self.run(io, vec![Call::Peek(keys.into())]).await?.records(keys.len());
        Ok(records.iter().map(|it| it.as_ref().map(|it| xxh3_64(&it.bytes))).collect())
    }

    /// The keys that start with `prefix`, valid or not.
    pub(in crate::stack) async fn listed_keys(
        &self,
        io: Io,
        prefix: &str,
    ) -> Result<Vec<String>, StoreError> {
        Ok(self.run(io, vec![Call::Keys(prefix.into())]).await?.keys())
    }

    /// The keys of this cache's valid entries. The entries are read only if some tag may be invalidated.
    pub(in crate::stack) async fn keys(&self, io: Io) -> Result<Vec<StoreKey>, StoreError> {
        let names = &self.settings.names;
        let listed = self.listed_keys(io, &names.prefix).await?;
        let keys: Vec<StoreKey> = listed
            .into_iter()
            .filter(|key| !super::long_keys::is_shortened(key))
            .map(Into::into)
            .collect();
        let has_invalidations = if self.store.has_logs() {
            self.with_tag_log(io, None, LogCopy::has_invalidations).await?
        } else {
            self.history.count() > 0 || !self.listed_keys(io, &names.tag_versions).await?.is_empty()
        };
        if !has_invalidations {
            return Ok(keys);
        }
        let mut valid = Vec::new();
        for keys in keys.chunks(256) {
            let found = self.read(io, keys, false).await?;
            valid.extend(keys.iter().zip(found).filter(|it| it.1.is_some()).map(|it| it.0.clone()));
        }
        Ok(valid)
    }
}
