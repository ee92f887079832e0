//! Writes and removals, which reach every tier.

use std::collections::BTreeMap;
use std::hash::Hash;

use cache_core::{Equivalent, Ttl};
use serde::Serialize;

use super::gates::{Event, Sweep, Ticket};
use super::tier::Tier;
use super::{Inner, TierError, TierKey, TierValue, Tiered, key};

/// Keys that a batch holds at once.
const BATCH: usize = 64;

/// # Writing
///
/// Each of these fails with the lowest tier that failed, having taken effect in the others; or,
/// having changed nothing, if a key or value cannot be encoded.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Stores `value` in every tier, with the [cache's lifetime](crate::TieredBuilder::ttl).
    pub fn insert(&self, key: K, value: V) -> Result<(), TierError> {
        self.insert_with_ttl(key, value, self.inner.ttl)
    }

    /// As [`insert`](Self::insert), with a lifetime of its own.
    pub fn insert_with_ttl(&self, key: K, value: V, ttl: impl Into<Ttl>) -> Result<(), TierError> {
        self.inner.insert_many([(key, value)], ttl.into())
    }

    /// Inserts all, with few calls to each store. It is not atomic.
    pub fn insert_many(&self, entries: impl IntoIterator<Item = (K, V)>) -> Result<(), TierError> {
        self.inner.insert_many(entries, self.inner.ttl)
    }

    /// Removes `key` from every tier, and says whether any had it. A load of it that is under way
    /// here is not stored.
    pub fn remove<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> Result<bool, TierError> {
        let (inner, ticket) = (&self.inner, self.inner.ticket(key)?);
        ticket.write(|| {
            let mut count = 0;
            let stores = each(&inner.tiers, |tier| {
                tier.remove_many(&[&ticket.key]).map(|removed| count += removed)
            });
            let was_there = self.memory.remove(key).is_some() || count > 0;
            stores.and(inner.tell_others(Some(key))).map(|()| was_there)
        })?
    }

    /// Removes the text keys that start with `prefix` from every tier.
    pub fn remove_prefix(&self, prefix: &str) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let start = prefix.to_owned();
        self.remove_matching(prefix, move |key| key.starts_with(&start))
    }

    /// Removes the text keys that match `glob` from every tier. It lists every store.
    #[cfg(feature = "glob")]
    pub fn remove_many(&self, glob: &cache_core::Glob) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let glob = glob.clone();
        self.remove_matching("", move |key| glob.is_match(key))
    }

    fn remove_matching(
        &self,
        prefix: &str,
        matches: impl Fn(&str) -> bool + Clone + Send + Sync + 'static,
    ) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let (inner, in_memory) = (&self.inner, matches.clone());
        let text = format!("{}{}", inner.prefix, key::TEXT);
        let start = format!("{text}{prefix}");
        let matches = Box::new(move |key: &str| key.strip_prefix(&text).is_some_and(&matches));
        inner.gates.sweep(Sweep { matches, event: Event::Write }, |sweep| {
            let stores = remove_listed(&inner.tiers, &start, sweep);
            self.memory.remove_many(|key: &K| in_memory(key.as_ref()));
            stores.and(inner.tell_others(None::<&K>))
        })?
    }

    /// Removes this namespace's entries of this version from every tier, and no others.
    pub fn clear(&self) -> Result<(), TierError> {
        self.inner.clear(&self.inner.tiers, Event::Write)?.and(self.inner.tell_others(None::<&K>))
    }
}

/// From the lowest up, whatever fails. Returns the first error.
pub(super) fn each(
    tiers: &[Tier],
    call: impl FnMut(&Tier) -> Result<(), TierError>,
) -> Result<(), TierError> {
    tiers.iter().rev().map(call).fold(Ok(()), Result::and)
}

/// Takes the turns in the order given, which must be the same for all callers.
fn write_all<T>(tickets: &[&Ticket], work: impl FnOnce() -> T) -> Result<T, TierError> {
    match tickets.split_first() {
        Some((first, rest)) => first.write(|| write_all(rest, work))?,
        None => Ok(work()),
    }
}

impl<K: TierKey, V: TierValue> Inner<K, V> {
    fn insert_many(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
        ttl: Ttl,
    ) -> Result<(), TierError> {
        let mut sorted = BTreeMap::new();
        for (key, value) in entries {
            let (ticket, bytes) = (self.ticket(&key)?, self.codec.encode(&value)?);
            sorted.insert(ticket.key.clone(), (ticket, bytes, key, value));
        }
        let (mut rest, mut outcome) = (sorted.into_values().peekable(), Ok(()));
        while rest.peek().is_some() {
            let (encoded, typed): (Vec<_>, Vec<_>) = rest
                .by_ref()
                .take(BATCH)
                .map(|entry| ((entry.0, entry.1), (entry.2, entry.3)))
                .unzip();
            let records: Vec<_> = encoded
                .iter()
                .map(|(ticket, bytes)| (&*ticket.key, &**bytes, ttl.jittered(self.ttl_jitter)))
                .collect();
            let written =
                write_all(&encoded.iter().map(|entry| &entry.0).collect::<Vec<_>>(), || {
                    let stores = each(&self.tiers, |tier| tier.insert_many(&records));
                    let told = typed.iter().try_for_each(|(key, _)| self.tell_others(Some(key)));
                    for ((key, value), &(_, _, ttl)) in typed.into_iter().zip(&records) {
                        self.memory.insert_with_ttl(key, value, self.in_memory(ttl));
                    }
                    stores.and(told)
                });
            outcome = outcome.and(written.flatten());
        }
        outcome
    }

    /// Empties `tiers` and the memory. The outer error means that nothing was changed.
    pub(super) fn clear(
        &self,
        tiers: &[Tier],
        event: Event,
    ) -> Result<Result<(), TierError>, TierError> {
        self.gates.sweep(Sweep { matches: Box::new(|_| true), event }, |sweep| {
            let stores = remove_listed(tiers, &self.prefix, sweep);
            self.memory.clear();
            stores
        })
    }
}

fn remove_listed(tiers: &[Tier], start: &str, sweep: &Sweep) -> Result<(), TierError> {
    each(tiers, |tier| {
        let keys = tier.checked(tier.store.keys(start))?;
        let wanted = keys
            .iter()
            .map(String::as_str)
            .filter(|key| key.starts_with(start) && (sweep.matches)(key));
        tier.remove_many(&wanted.collect::<Vec<_>>()).map(drop)
    })
}
