//! Changing one store, whatever it holds.

use std::sync::Arc;

use super::position::Position;
use super::stamp::{self, Stamp};
use super::{Tier, Value, Write, tag_log};
use crate::StoreError;
use crate::stack::io::Io;
use crate::stack::names::StoreKey;
use crate::store_kit::{Call, KeyFilter};

const NO_LOGS: &str = "it refuses the calls on logs, which tags need";

/// The invalidations that a store had seen before a value was computed.
#[derive(Clone, Copy)]
pub(super) enum Since {
    Log(Position),
    /// A count in the [history](super::tag_versions::History).
    History(usize),
    /// The store has logs, but refuses them to this user.
    Unknown,
}

impl Since {
    pub(super) fn log(position: Option<Position>) -> Self {
        position.map_or(Self::Unknown, Self::Log)
    }
}

impl Tier {
    /// The bytes to store, or `None` if one of the value's tags is known to be invalidated.
    pub(super) async fn seal(
        &self,
        io: Io,
        value: &Value,
        since: Since,
    ) -> Result<Option<Arc<[u8]>>, StoreError> {
        if value.tags.is_empty() {
            return Ok(Some(value.bytes.clone()));
        }
        let stamp = match since {
            Since::Log(position) => Stamp::Log(position),
            Since::History(count) => {
                let versions = self.ensure_versions(io, &value.tags).await?;
                if !self.history.spares(&value.tags, count) {
                    return Ok(None);
                }
                Stamp::Versions(versions)
            }
            Since::Unknown => return Err(NO_LOGS.into()),
        };
        Ok(Some(
            stamp::seal(&value.tags, &stamp, &value.bytes)
                .ok_or("a tag is longer than 4 GiB")?
                .into(),
        ))
    }

    pub(in crate::stack) async fn write(&self, io: Io, writes: &[Write]) -> Result<(), StoreError> {
        let keys: Vec<_> = writes.iter().map(|it| it.0.clone()).collect();
        let began = self.local.before_change(&keys);
        let written = self.send(io, writes).await;
        // A store that refuses a value may still let go of the old one.
        let is_right =
            written.is_ok() || self.run(io, vec![Call::Remove(keys.clone())]).await.is_ok();
        self.local.after_change(&keys, began, is_right);
        written
    }

    async fn send(&self, io: Io, writes: &[Write]) -> Result<(), StoreError> {
        let is_tagged = writes.iter().filter_map(|it| it.1.as_ref()).any(|it| !it.tags.is_empty());
        let since = match (is_tagged, self.store.has_logs()) {
            (false, _) => Since::Unknown,
            (true, true) => Since::log(self.end_of(io, &self.settings.names.tag_log).await?),
            (true, false) => Since::History(self.history.count()),
        };
        let (mut entries, mut removed) = (Vec::new(), Vec::new());
        for (key, value) in writes {
            let sealed = match value {
                Some(value) => self.seal(io, value, since).await?.map(|bytes| (bytes, value.ttl)),
                None => None,
            };
            match sealed {
                Some((bytes, ttl)) => entries.push((key.clone(), bytes, ttl)),
                None => removed.push(key.clone()),
            }
        }
        let insert = (!entries.is_empty()).then_some(Call::Insert(entries));
        let remove = (!removed.is_empty()).then_some(Call::Remove(removed));
        self.run(io, insert.into_iter().chain(remove).collect()).await.map(drop)
    }

    /// Returns how many there were. If it fails, the keys are hidden from this cache.
    pub(in crate::stack) async fn remove(
        &self,
        io: Io,
        keys: &[StoreKey],
    ) -> Result<usize, StoreError> {
        if keys.is_empty() {
            return Ok(0);
        }
        let began = self.local.before_change(keys);
        let removed = self.run(io, vec![Call::Remove(keys.into())]).await;
        self.local.after_change(keys, began, removed.is_ok());
        Ok(removed?.count())
    }

    pub(in crate::stack) async fn remove_matching(
        &self,
        io: Io,
        filter: &KeyFilter,
    ) -> Result<usize, StoreError> {
        self.local.cancel_matching(filter);
        let removed = self.run(io, vec![Call::RemoveMatching(filter.clone())]).await;
        self.local.cancel_matching(filter);
        Ok(removed?.count())
    }

    pub(in crate::stack) async fn clear(&self, io: Io) -> Result<(), StoreError> {
        let names = &self.settings.names;
        // The log goes first, so that it never takes with it an entry that was written after the others went.
        let log = self.run(io, vec![Call::RemoveLog(names.tag_log.clone())]).await.map(drop);
        self.remove_matching(io, &names.everything()).await.and(log)
    }

    pub(in crate::stack) async fn invalidate_tag(
        &self,
        io: Io,
        tag: &str,
    ) -> Result<(), StoreError> {
        let call = if self.store.has_logs() {
            self.append_call(&self.settings.names.tag_log, vec![tag_log::invalidation(tag)])
        } else {
            self.history.push(tag);
            Call::Remove(vec![self.version_key(tag)])
        };
        if self.run(io, vec![call]).await?.is_done() { Ok(()) } else { Err(NO_LOGS.into()) }
    }
}
