//! Tags in a store without logs: each has a random version, kept as an entry, and invalidating removes it.
//!
//! A load learns its tags only when it ends, too late to read their versions. So it is checked against the
//! invalidations that this cache has made or heard of.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cache_core::Ttl;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::Tier;
use super::stamp::Version;
use crate::StoreError;
use crate::stack::io::Io;
use crate::stack::names::StoreKey;
use crate::store_kit::{Call, unique};

const VERSION_TTL: Ttl = Ttl::After(Duration::from_secs(30 * 24 * 3_600));
const REMEMBERED: usize = 4_096;

/// How many invalidations there have been, and the last of them.
#[derive(Default)]
pub(super) struct History(Mutex<(usize, VecDeque<u128>)>);

impl History {
    pub(super) fn count(&self) -> usize {
        self.0.lock().0
    }

    pub(super) fn push(&self, tag: &str) {
        let (count, recent) = &mut *self.0.lock();
        *count = count.wrapping_add(1);
        recent.push_front(xxh3_128(tag.as_bytes()));
        recent.truncate(REMEMBERED);
    }

    pub(super) fn spares(&self, tags: &[String], count_before: usize) -> bool {
        let (count, recent) = &*self.0.lock();
        let since = count.wrapping_sub(count_before);
        let is_among = |hash| recent.iter().take(since).any(|it| *it == hash);
        since <= recent.len() && !tags.iter().map(|tag| xxh3_128(tag.as_bytes())).any(is_among)
    }
}

impl Tier {
    pub(in crate::stack) fn note_invalidation(&self, tag: &str) {
        if !self.store.has_logs() {
            self.history.push(tag);
        }
    }

    pub(super) fn version_key(&self, tag: &str) -> StoreKey {
        format!("{}{:032x}", self.settings.names.tag_versions, xxh3_128(tag.as_bytes())).into()
    }

    /// The version of each of `tags` that has one.
    pub(super) async fn versions<'a>(
        &self,
        io: Io,
        mut tags: Vec<&'a str>,
    ) -> Result<BTreeMap<&'a str, Version>, StoreError> {
        tags.sort_unstable();
        tags.dedup();
        let keys = tags.iter().map(|tag| self.version_key(tag)).collect();
        let records = self.run(io, vec![Call::Peek(keys)]).await?.records(tags.len());
        let versions = tags.into_iter().zip(records);
        Ok(versions
            .filter_map(|(tag, record)| Some((tag, record?.bytes.try_into().ok()?)))
            .collect())
    }

    /// The version of each of `tags`, in order. Those that have none are given one.
    pub(super) async fn ensure_versions(
        &self,
        io: Io,
        tags: &[String],
    ) -> Result<Vec<Version>, StoreError> {
        let mut known = self.versions(io, tags.iter().map(String::as_str).collect()).await?;
        let (mut versions, mut new) = (Vec::new(), Vec::new());
        for tag in tags {
            versions.push(*known.entry(tag).or_insert_with(|| {
                let version = unique().to_le_bytes();
                new.push((self.version_key(tag), version.into(), VERSION_TTL));
                version
            }));
        }
        if !new.is_empty() {
            self.run(io, vec![Call::Insert(new)]).await?;
        }
        Ok(versions)
    }
}
