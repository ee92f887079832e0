//! Changing one store, whatever it holds.

use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use cache_core::Ttl;

use crate::StoreError;
use crate::record::header::{Header, Written};
use crate::record::position::Position;
use crate::record::tags::{self, Stamp};
use crate::store_kit::io::Io;
use crate::store_kit::{Call, KeyFilter};
use crate::tiered::lifetimes::minus;
use crate::tiered::names::StoreKey;
use crate::tiered::tier::Tier;

const NO_LOGS: &str = "it refuses the calls on logs, which tags need";

/// Stands for no lifetime in a store that does not tell ages, so that the time left still does.
pub(crate) const CENTURY: Duration = Duration::from_secs(36_525 * 86_400);

/// An encoded value on its way to a store.
#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) header: Header,
    /// When the header's ages held.
    pub(crate) as_of: Instant,
    pub(crate) encoded: Arc<[u8]>,
    pub(crate) tags: Vec<String>,
    /// How long after its load it is to be kept.
    pub(crate) kept_for: Ttl,
    /// The longest that it may be kept from now.
    pub(crate) longest: Ttl,
}

/// A key with the value that it is to have, or with none.
pub(crate) type Write = (StoreKey, Option<Value>);

impl Tier {
    /// The bytes to store, and their lifetime. `stamp` is where the tag log ended before the value was computed, unless
    /// the store refuses that log.
    pub(crate) fn seal(
        &self,
        value: &Value,
        stamp: Option<Position>,
    ) -> Result<(Arc<[u8]>, Ttl), StoreError> {
        let clock = &self.settings.clock;
        let passed = clock.now().saturating_duration_since(value.as_of);
        let [age, checked_ago] =
            [value.header.age, value.header.checked_ago].map(|it| it.saturating_add(passed));
        let mut ttl = minus(value.kept_for, age).min(value.longest);
        let written = (!self.store().tells_ages()).then(|| {
            let kept_for = if let Ttl::After(ttl) = ttl { ttl.min(CENTURY) } else { CENTURY };
            ttl = kept_for.into();
            Written { kept_for, at: clock.wall().duration_since(UNIX_EPOCH).unwrap_or_default() }
        });
        let mut start = match &value.tags[..] {
            [] => Vec::with_capacity(64),
            names => tags::prefix(names, &Stamp::Log(stamp.ok_or(NO_LOGS)?))?,
        };
        Header { age, checked_ago, written, ..value.header }.write_to(&mut start);
        Ok((start.iter().chain(&*value.encoded).copied().collect(), ttl))
    }

    pub(crate) async fn write(&self, io: Io, writes: &[Write]) -> Result<(), StoreError> {
        self.write_by(io, writes, |insert| async { self.run(io, vec![insert]).await.map(drop) })
            .await
    }

    /// As [`write`](Self::write), for a caller that will `send` the call along with others.
    pub(crate) async fn write_by<F: Future<Output = Result<(), StoreError>>>(
        &self,
        io: Io,
        writes: &[Write],
        send: impl FnOnce(Call) -> F,
    ) -> Result<(), StoreError> {
        let keys: Vec<_> = writes.iter().map(|it| it.0.clone()).collect();
        let began = self.outdated.serial();
        let written = async { send(self.insert_call(io, writes).await?).await }.await;
        if written.is_ok() {
            self.outdated.note(&keys, began, true);
        } else {
            // A store that refuses a value may still let go of the old one.
            _ = self.remove(io, &keys).await;
        }
        written
    }

    async fn insert_call(&self, io: Io, writes: &[Write]) -> Result<Call, StoreError> {
        let values = writes.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let is_tagged = values.clone().any(|it| !it.1.tags.is_empty());
        let stamp =
            if is_tagged { self.end_of(io, &self.settings.names.tags.log).await? } else { None };
        let seal = |(key, value): (&StoreKey, _)| {
            self.seal(value, stamp).map(|(bytes, ttl)| (key.clone(), bytes, ttl))
        };
        values.map(seal).collect::<Result<_, _>>().map(Call::Insert)
    }

    /// Returns how many there were. If it fails, the keys are hidden from this cache.
    pub(crate) async fn remove(&self, io: Io, keys: &[StoreKey]) -> Result<usize, StoreError> {
        if keys.is_empty() {
            return Ok(0);
        }
        let began = self.outdated.serial();
        let removed = self.run(io, vec![Call::Remove(keys.into())]).await;
        self.outdated.note(keys, began, removed.is_ok());
        Ok(removed?.count())
    }

    /// Removes up to `most` outdated entries, so that other caches stop reading them.
    pub(crate) async fn repair(&self, io: Io, most: usize) -> Result<(), StoreError> {
        self.remove(io, &self.outdated.first(most)).await.map(drop)
    }

    pub(crate) async fn remove_matching(
        &self,
        io: Io,
        filter: &KeyFilter,
    ) -> Result<usize, StoreError> {
        Ok(self.run(io, vec![Call::RemoveMatching(filter.clone())]).await?.count())
    }

    pub(crate) async fn clear(&self, io: Io) -> Result<(), StoreError> {
        let names = &self.settings.names;
        // The log goes first, so that it never takes with it an entry that was written after the others went.
        let log = self.run(io, vec![Call::RemoveLog(names.tags.log.clone())]).await.map(drop);
        self.remove_matching(io, &names.everything()).await.and(log)
    }

    pub(crate) async fn invalidate_tag(&self, io: Io, tag: &str) -> Result<(), StoreError> {
        let calls = self.adapter.invalidation(tag, self.settings.log_length);
        if self.run(io, calls).await?.is_done() { Ok(()) } else { Err(NO_LOGS.into()) }
    }
}
