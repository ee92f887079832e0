//! Writes.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::handle::Cache;
use crate::api::too_large::TooLarge;
use crate::concurrent::{Outcome, Precondition};
use crate::policy::Cost;
use crate::shard::{Details, Removals};
use crate::ttl::Ttl;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Stores `value` with the cache's TTL, and returns the live value it replaced.
    ///
    /// A value that cannot stay, because it is [too large](crate::RemovalCause::Rejected) or its
    /// TTL is zero, evicts nothing but still displaces the old value, which is now out of date.
    #[doc(alias("set", "put"))]
    #[inline(never)]
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        self.write_then(key, value, (None, Cost::UNKNOWN, None), Precondition::None, || ())
            .replaced()
    }

    /// As [`insert`](Self::insert), with a lifetime of its own.
    pub fn insert_with_ttl(&self, key: K, value: V, ttl: impl Into<Ttl>) -> Option<V> {
        self.write(key, value, Some(ttl.into()), Precondition::None).replaced()
    }

    /// As [`insert`](Self::insert), but hands back an entry that is too large.
    ///
    /// # Errors
    ///
    /// If the entry alone exceeds the limit. The cache is unchanged, and keeps any old value.
    pub fn try_insert(&self, key: K, value: V) -> Result<Option<V>, TooLarge<K, V>> {
        match self.write(key, value, None, Precondition::Fits) {
            Outcome::Declined(key, value) => Err(TooLarge { key, value }),
            outcome => Ok(outcome.replaced()),
        }
    }

    /// Stores `value` only if `key` has no live value, and says whether it did. A refusal is not
    /// a use.
    pub fn add(&self, key: K, value: V) -> bool {
        matches!(self.write(key, value, None, Precondition::Absent), Outcome::Stored(_))
    }

    /// As [`add`](Self::add), with a lifetime of its own.
    pub fn add_with_ttl(&self, key: K, value: V, ttl: impl Into<Ttl>) -> bool {
        matches!(self.write(key, value, Some(ttl.into()), Precondition::Absent), Outcome::Stored(_))
    }

    /// Inserts each entry in turn, so a later one may evict an earlier one.
    #[doc(alias = "set_many")]
    pub fn insert_many(&self, entries: impl IntoIterator<Item = (K, V)>) {
        self.write_many(entries, None, Precondition::None);
    }

    /// As [`insert_many`](Self::insert_many), with one lifetime for all.
    pub fn insert_many_with_ttl(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
        ttl: impl Into<Ttl>,
    ) {
        self.write_many(entries, Some(ttl.into()), Precondition::None);
    }

    /// Adds each entry in turn, and returns how many it stored.
    pub fn add_many(&self, entries: impl IntoIterator<Item = (K, V)>) -> usize {
        self.write_many(entries, None, Precondition::Absent)
    }

    /// As [`add_many`](Self::add_many), with one lifetime for all.
    pub fn add_many_with_ttl(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
        ttl: impl Into<Ttl>,
    ) -> usize {
        self.write_many(entries, Some(ttl.into()), Precondition::Absent)
    }

    fn write_many(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
        ttl: Option<Ttl>,
        precondition: Precondition,
    ) -> usize {
        let outcomes =
            entries.into_iter().map(|(key, value)| self.write(key, value, ttl, precondition));
        outcomes.filter(|outcome| matches!(outcome, Outcome::Stored(_))).count()
    }

    #[inline(never)]
    pub(super) fn write(
        &self,
        key: K,
        value: V,
        ttl: Option<Ttl>,
        precondition: Precondition,
    ) -> Outcome<K, V> {
        self.write_then(key, value, (ttl, Cost::UNKNOWN, None), precondition, || ())
    }

    #[inline(always)]
    pub(super) fn details_of_write(&self, hash: u64, key: &K) -> Details {
        let copy = self.inner.confirmation.mark(key, || Some(self.recent_time(hash)));
        Details { copy, ..Details::default() }
    }

    /// Calls `before_listeners` as soon as the write is done.
    #[inline(always)]
    pub(super) fn write_then(
        &self,
        key: K,
        value: V,
        (ttl, load_time, details): (Option<Ttl>, Cost, Option<Details>),
        precondition: Precondition,
        before_listeners: impl FnOnce(),
    ) -> Outcome<K, V> {
        let inner = &*self.inner;
        let listener = inner.listeners.insert.as_ref();
        let copy = listener.map(|listener| ((listener.clone_key)(&key), value.clone()));
        let hash = inner.shards.hash(&key);
        let details = details.unwrap_or_else(|| self.details_of_write(hash, &key)).boxed();
        let hashed = (hash, key, value);
        let default_ttl = inner.default_ttl.load(Relaxed);
        let new = inner.per_entry.new_entry(hashed, ttl, default_ttl, load_time, details);

        let mut removals = Removals::new();
        let Err(unfinished) = inner.shards.insert(new, precondition, &mut removals) else {
            before_listeners();
            self.report_in_place(&mut removals, None, copy.as_ref());
            return Outcome::Stored(None);
        };
        let outcome = inner.shards.finish_insert(unfinished, precondition, &mut removals);
        before_listeners();
        let (replaced, stored) = match &outcome {
            Outcome::Stored(replaced) => (replaced.as_ref(), copy.as_ref()),
            Outcome::Refused(replaced) => (replaced.as_ref(), None),
            Outcome::Declined(..) => (None, None),
        };
        self.report(removals, replaced, stored);
        outcome
    }
}

impl<K, V> Outcome<K, V> {
    #[inline]
    pub(super) fn replaced(self) -> Option<V> {
        match self {
            Self::Stored(old) | Self::Refused(old) => old.map(|old| old.value),
            Self::Declined(..) => None,
        }
    }
}
