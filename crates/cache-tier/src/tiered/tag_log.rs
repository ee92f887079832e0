//! Tags: each invalidation is a record in a store's tag log, and a cache keeps a copy of that log.
//!
//! An entry is valid if the log still has the record that it is stamped with, and none of its tags since.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::tier::Tier;
use crate::StoreError;
use crate::record::position::Position;
use crate::store_kit::adapter::invalidated_tag;
use crate::store_kit::io::Io;
use crate::store_kit::{Call, LogRecord};

/// Records that a read asks for along with its entries.
const TAIL: usize = 128;
/// Records that the one call which catches up asks for at once.
const PAGE: usize = 8_192;
/// Reads ask for the log's tail until so many in a row have found only untagged entries.
const UNTAGGED_READS: u8 = 16;
const PAUSE: Duration = Duration::from_millis(4);
/// After these a call catches up itself, since the one that it waits for may be suspended.
const MOST_PAUSES: usize = 250;
const MOST_PAGES: usize = 1_000;

#[derive(Default)]
pub(crate) struct TagLog {
    copy: Mutex<LogCopy>,
    /// Counts down from `UNTAGGED_READS`.
    expects_tags: AtomicU8,
    /// Its clones are the calls that catch up.
    catching_up: Arc<()>,
}

#[derive(Default)]
pub(crate) struct LogCopy {
    /// With the hash of the tag, if the record has one. Two tags with one hash cause misses.
    records: VecDeque<(Position, Option<u64>)>,
    last_invalidated: HashMap<u64, u128>,
}

/// A request for what follows the copy's last record, starting with that record.
#[derive(Clone, Copy)]
pub(crate) struct Tail {
    from: Option<Position>,
    most: usize,
}

impl LogCopy {
    pub(crate) fn is_valid(&self, tags: &[String], stamp: Position) -> bool {
        let last = |tag: &String| self.last_invalidated.get(&xxh3_64(tag.as_bytes()));
        self.holds(stamp) && tags.iter().filter_map(last).all(|index| *index <= stamp.index)
    }

    pub(crate) fn has_invalidations(&self) -> bool {
        !self.last_invalidated.is_empty()
    }

    fn holds(&self, position: Position) -> bool {
        let found = self.records.binary_search_by_key(&position.index, |it| it.0.index);
        found.is_ok_and(|at| self.records[at].0 == position)
    }

    fn last(&self) -> Option<Position> {
        self.records.back().map(|it| it.0)
    }

    /// Whether the copy now reaches as far as `page`. Other calls may have changed it since the request.
    fn merge(&mut self, tail: Tail, page: &[LogRecord], keep: usize) -> bool {
        if let Some(from) =
            tail.from.filter(|from| page.first().map(LogRecord::position) != Some(*from))
        {
            if self.holds(from) {
                *self = Self::default();
            }
            return false;
        }
        let known = match self.last() {
            None if tail.from.is_some() => return false,
            None => 0,
            Some(last) => match page.iter().position(|it| it.position() == last) {
                Some(at) => at + 1,
                None => return page.last().is_some_and(|it| self.holds(it.position())),
            },
        };
        page[known..].iter().for_each(|record| self.push(record, keep));
        true
    }

    fn push(&mut self, record: &LogRecord, keep: usize) {
        let tag = invalidated_tag(record);
        self.records.push_back((record.position(), tag));
        self.last_invalidated.extend(tag.map(|tag| (tag, record.index)));
        if self.records.len() > keep {
            if let Some((oldest, Some(tag))) = self.records.pop_front() {
                if self.last_invalidated.get(&tag) == Some(&oldest.index) {
                    self.last_invalidated.remove(&tag);
                }
            }
        }
    }
}

impl TagLog {
    pub(crate) fn tail(&self) -> Tail {
        Tail { from: self.copy.lock().last(), most: TAIL }
    }

    pub(crate) fn knows_as_valid(&self, tags: &[String], stamp: Position) -> bool {
        self.copy.lock().is_valid(tags, stamp)
    }

    pub(crate) fn expects_tags(&self) -> bool {
        self.expects_tags.load(Relaxed) > 0
    }

    pub(crate) fn note_hit(&self, is_tagged: bool) {
        let before = self.expects_tags.load(Relaxed);
        let after = if is_tagged { UNTAGGED_READS } else { before.saturating_sub(1) };
        if after != before {
            self.expects_tags.store(after, Relaxed);
        }
    }
}

impl Tier {
    pub(crate) fn tail_call(&self, tail: Tail) -> Call {
        let from = tail.from.map_or(0, |it| it.index);
        Call::ReadLog { log: self.settings.names.tags.log.clone(), from, most: tail.most }
    }

    /// Shows `judge` a copy with every invalidation that had returned when this operation began. `fetched` is
    /// a tail that the operation has read already.
    pub(crate) async fn with_tag_log<T>(
        &self,
        io: Io,
        mut fetched: Option<(Tail, Option<Vec<LogRecord>>)>,
        judge: impl FnOnce(&LogCopy) -> T,
    ) -> Result<T, StoreError> {
        let (log, mut catching_up, mut pauses) = (&self.tag_log, None, 0);
        for _ in 0..MOST_PAGES {
            let (tail, page) = if let Some(fetched) = fetched.take() {
                fetched
            } else {
                let tail =
                    Tail { most: if catching_up.is_some() { PAGE } else { TAIL }, ..log.tail() };
                (tail, self.run(io, vec![self.tail_call(tail)]).await?.log())
            };
            let Some(page) = page else { return Ok(judge(&LogCopy::default())) };
            {
                let mut copy = log.copy.lock();
                if copy.merge(tail, &page, self.settings.log_length) && page.len() < tail.most {
                    return Ok(judge(&copy));
                }
            }
            if page.len() >= tail.most && catching_up.is_none() {
                while Arc::strong_count(&log.catching_up) > 1 && pauses < MOST_PAUSES {
                    pauses += 1;
                    io.pause(PAUSE).await;
                }
                catching_up = Some(log.catching_up.clone());
            }
        }
        Err("tags are invalidated faster than their log can be read".into())
    }
}
