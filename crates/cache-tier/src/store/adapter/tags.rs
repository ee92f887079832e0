//! Logs and tags for a store that has no logs.
//!
//! The logs are kept in this process. In the store, each tag has a random version, kept as an entry, and invalidating
//! removes it. An entry is stamped with its tags' versions on its way there, and with a position in the local tag log
//! on its way back. A load learns its tags too late to read their versions, so only the local log protects it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cache_core::Ttl;
use parking_lot::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::Adapter;
use crate::record::position::Position;
use crate::record::tags::{self, Stamp, Version};
use crate::store_kit::io::Io;
use crate::store_kit::{Answer, Call, LogRecord, nonce, unique};
use crate::{Record, StoreError};

const VERSION_TTL: Ttl = Ttl::After(Duration::from_secs(30 * 24 * 3_600));
const LONGEST_LOG: usize = 4_096;

/// What one cache's tags are called in a store.
#[derive(Clone)]
pub(crate) struct TagNames {
    pub(crate) log: Arc<str>,
    /// What the key of each tag's version starts with.
    pub(crate) versions: String,
}

/// The hash of the tag that a record of the tag log invalidates, if any.
pub(crate) fn invalidated_tag(record: &LogRecord) -> Option<u64> {
    record.message.get(8..)?.try_into().ok().map(u64::from_le_bytes)
}

#[derive(Default)]
pub(super) struct LocalLogs(Mutex<Logs>);

#[derive(Default)]
struct Logs {
    by_name: HashMap<Arc<str>, VecDeque<LogRecord>>,
    last_index: u128,
}

impl Logs {
    fn append(&mut self, name: &Arc<str>, message: &[u8], keep: usize) {
        self.last_index += 1;
        let log = self.by_name.entry(name.clone()).or_default();
        log.push_back(LogRecord::new(self.last_index, message.into()));
        log.drain(..log.len().saturating_sub(keep.clamp(1, LONGEST_LOG)));
    }

    fn from(&self, name: &str, index: u128) -> impl DoubleEndedIterator<Item = &LogRecord> {
        let log = self.by_name.get(name).into_iter();
        log.flat_map(move |log| log.range(log.partition_point(|it| it.index < index)..))
    }
}

impl LocalLogs {
    /// `None` if the call is on no log.
    pub(super) fn answer(&self, call: &Call) -> Option<Answer> {
        let logs = || self.0.lock();
        Some(match call {
            Call::Append { log, messages, keep } => {
                for message in messages {
                    logs().append(log, message, *keep);
                }
                Answer::Done
            }
            Call::ReadLog { log, from, most } => {
                Answer::Log(logs().from(log, *from).take(*most).cloned().collect())
            }
            Call::LogEnd(log) => {
                Answer::Log(logs().from(log, 0).next_back().into_iter().cloned().collect())
            }
            Call::RemoveLog(log) => {
                logs().by_name.remove(log);
                Answer::Done
            }
            _ => return None,
        })
    }

    fn end(&self, name: &Arc<str>) -> Option<Position> {
        let mut logs = self.0.lock();
        if logs.from(name, 0).next().is_none() {
            logs.append(name, &nonce(), LONGEST_LOG);
        }
        logs.from(name, 0).next_back().map(LogRecord::position)
    }

    /// Whether none of `tags` was invalidated after `stamp`.
    fn spares(&self, name: &str, tags: &[String], stamp: Position) -> bool {
        let (logs, hashes) = (self.0.lock(), tags.iter().map(|tag| xxh3_64(tag.as_bytes())));
        let mut since = logs.from(name, stamp.index);
        since.next().map(LogRecord::position) == Some(stamp)
            && !since.filter_map(invalidated_tag).any(|hash| hashes.clone().any(|it| it == hash))
    }
}

impl Adapter {
    /// The calls that invalidate `tag`.
    pub(crate) fn invalidation(&self, tag: &str, keep: usize) -> Vec<Call> {
        let message = [nonce(), xxh3_64(tag.as_bytes()).to_le_bytes()].concat().into();
        let append =
            Call::Append { log: self.tag_names.log.clone(), messages: vec![message], keep };
        let removal = self.logs.as_ref().map(|_| Call::Remove(vec![self.version_key(tag)]));
        std::iter::once(append).chain(removal).collect()
    }

    fn version_key(&self, tag: &str) -> Arc<str> {
        format!("{}{:032x}", self.tag_names.versions, xxh3_128(tag.as_bytes())).into()
    }

    /// Restamps the entries that `calls` write. Returns the end of the tag log, if that is kept here.
    pub(super) async fn stamp_with_versions(
        &self,
        io: Io,
        calls: &mut [Call],
    ) -> Result<Option<Position>, StoreError> {
        let Some(logs) = &self.logs else { return Ok(None) };
        let mut written = Vec::new();
        for call in calls {
            match call {
                Call::Insert(entries) => written.extend(entries.iter_mut().map(|it| &mut it.1)),
                Call::FinishLoad { value: Some((bytes, _)), .. } => written.push(bytes),
                _ => {}
            }
        }
        for bytes in written {
            let Some((names, Stamp::Log(stamp), value)) = tags::open(bytes) else { continue };
            let mut versions = self.ensure_versions(io, &names).await?;
            if !logs.spares(&self.tag_names.log, &names, stamp) {
                versions.fill(Version::default());
            }
            *bytes = [&tags::prefix(&names, &Stamp::Versions(versions))?, value].concat().into();
        }
        Ok(logs.end(&self.tag_names.log))
    }

    /// Drops the entries whose tags have other versions now, and stamps the rest with `position`.
    pub(super) async fn stamp_with_position(
        &self,
        io: Io,
        answers: &mut [Answer],
        position: Position,
    ) -> Result<(), StoreError> {
        let records = answers
            .iter_mut()
            .filter_map(|it| if let Answer::Records(all) = it { Some(all) } else { None });
        let tags_of = |record: &Option<Record>| Some(tags::open(&record.as_ref()?.bytes)?.0);
        let tagged: Vec<_> =
            records.flatten().filter_map(|record| Some((tags_of(record)?, record))).collect();
        let current =
            self.versions(io, tagged.iter().flat_map(|it| it.0.clone()).collect()).await?;
        for (names, slot) in tagged {
            let versions: Option<_> = names.iter().map(|tag| current.get(tag).copied()).collect();
            let restamp = |record: Record| {
                let (_, stamp, value) = tags::open(&record.bytes)?;
                let start = (stamp == Stamp::Versions(versions?))
                    .then(|| tags::prefix(&names, &Stamp::Log(position)));
                Some(Record { bytes: [&start?.ok()?, value].concat(), ..record })
            };
            *slot = slot.take().and_then(restamp);
        }
        Ok(())
    }

    /// The version of each of `tags` that has one.
    async fn versions(
        &self,
        io: Io,
        mut tags: Vec<String>,
    ) -> Result<BTreeMap<String, Version>, StoreError> {
        tags.sort_unstable();
        tags.dedup();
        let read = (!tags.is_empty())
            .then(|| Call::Peek(tags.iter().map(|tag| self.version_key(tag)).collect()));
        let Some(Answer::Records(records)) =
            self.send(io, read.into_iter().collect()).await.1?.pop()
        else {
            return Ok(BTreeMap::new());
        };
        let versions = tags.into_iter().zip(records);
        Ok(versions
            .filter_map(|(tag, record)| Some((tag, record?.bytes.try_into().ok()?)))
            .collect())
    }

    /// The version of each of `tags`, in order. Those that have none are given one.
    async fn ensure_versions(&self, io: Io, tags: &[String]) -> Result<Vec<Version>, StoreError> {
        let mut known = self.versions(io, tags.to_vec()).await?;
        let (mut versions, mut new) = (Vec::new(), Vec::new());
        for tag in tags {
            versions.push(*known.entry(tag.clone()).or_insert_with(|| {
                let version = unique().to_le_bytes();
                new.push((self.version_key(tag), version.into(), VERSION_TTL));
                version
            }));
        }
        if !new.is_empty() {
            self.send(io, vec![Call::Insert(new)]).await.1?;
        }
        Ok(versions)
    }
}
