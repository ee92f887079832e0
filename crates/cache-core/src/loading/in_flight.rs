//! The keys of one shard that someone is computing a value for.
//!
//! Any write or removal of a key cancels its in-flight entries. A value is stored only if its entry
//! has not been cancelled, so a slow computation never overwrites something newer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::key_versions::KeyVersions;
use super::loaded::Loaded;
use super::runner::{Runner, ids};
use super::turns::Turns;
use super::waiters::{Joined, Outcome, SharedError, Waiters};
use crate::expiry::Nanos;

#[derive(Clone)]
pub(crate) enum Purpose {
    /// Others who miss the key wait for it.
    Load,
    /// A load that has failed. Its error stands in for further loads until this moment.
    Failure(SharedError, Nanos),
    /// Nobody waits for it.
    Update,
    /// A store is being written, and nobody waits for that either.
    Watch,
    /// An update that writes from its own closure do not cancel.
    UpdateIgnoringOwnWrites,
}

/// Names an in-flight entry without its key, so that ending one never depends on the key's `Eq`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct InFlightId {
    pub(crate) hash: u64,
    serial: u64,
}

pub(crate) struct InFlight<K, V> {
    id: InFlightId,
    key: K,
    runner: Arc<Runner>,
    purpose: Purpose,
    is_cancelled: bool,
    /// Made by the first to wait.
    waiters: Option<Arc<Waiters<Loaded<V>>>>,
}

impl<K, V> InFlight<K, V> {
    fn is_load(&self) -> bool {
        matches!(self.purpose, Purpose::Load)
    }

    fn cancel(&mut self) {
        let ignores_own = matches!(self.purpose, Purpose::UpdateIgnoringOwnWrites);
        self.is_cancelled |= !(ignores_own && self.runner.is_running_here());
    }
}

/// What a key's entries mean to a caller who needs its value. Cancelled ones mean nothing.
#[derive(Default)]
pub(crate) struct Survey {
    /// A load that is worth waiting for.
    pub(crate) load: Option<InFlightId>,
    /// If there is none: how many are overdue.
    pub(crate) overdue: u32,
    pub(crate) failure: Option<SharedError>,
}

/// What is left to do, with the shard unlocked, after an entry has ended.
#[must_use]
pub(crate) struct Ended<K, V> {
    _entry: Option<InFlight<K, V>>,
    own: Option<Arc<Waiters<Loaded<V>>>>,
    overtaken: Vec<Arc<Waiters<Loaded<V>>>>,
}

impl<K, V> Ended<K, V> {
    /// Hands the outcome to the waiters, if there are any.
    pub(crate) fn finish(mut self, outcome: impl FnOnce() -> Outcome<Loaded<V>>) {
        if let Some(waiters) = &self.own {
            waiters.finish(outcome());
            self.own = None;
        }
    }
}

/// The entry's own waiters are still here only if cloning the value for them panicked.
impl<K, V> Drop for Ended<K, V> {
    fn drop(&mut self) {
        self.own.iter().chain(&self.overtaken).for_each(|waiters| waiters.finish(Outcome::Retry));
    }
}

/// A key may have several entries. Only its owner removes one.
pub(crate) struct InFlightTable<K, V> {
    entries: HashTable<InFlight<K, V>>,
    /// The whole cache's, if it copies values from a store. Those reads have no entries here.
    pub(crate) key_versions: Option<Arc<KeyVersions>>,
    pub(crate) turns: Turns,
}

impl<K, V> InFlightTable<K, V> {
    pub(crate) fn new() -> Self {
        Self { entries: HashTable::new(), key_versions: None, turns: Turns::default() }
    }

    pub(crate) fn add(
        &mut self,
        hash: u64,
        key: K,
        runner: &Arc<Runner>,
        purpose: Purpose,
        predecessors: u32,
    ) -> InFlightId {
        runner.claim(predecessors);
        let (id, runner) = (InFlightId { hash, serial: ids().1 }, runner.clone());
        self.insert(InFlight { id, key, runner, purpose, is_cancelled: false, waiters: None });
        id
    }

    /// Adds an entry that only learns whether its key changes.
    pub(crate) fn watch(&mut self, hash: u64, key: K, runner: Arc<Runner>) -> InFlightId {
        let (id, purpose) = (InFlightId { hash, serial: ids().1 }, Purpose::Watch);
        self.insert(InFlight { id, key, runner, purpose, is_cancelled: false, waiters: None });
        id
    }

    fn insert(&mut self, entry: InFlight<K, V>) {
        self.entries.insert_unique(entry.id.hash, entry, |entry| entry.id.hash);
    }

    fn get_mut(&mut self, id: InFlightId) -> Option<&mut InFlight<K, V>> {
        self.entries.find_mut(id.hash, |entry| entry.id == id)
    }

    pub(crate) fn survey(&self, hash: u64, key: &K, now: impl Fn() -> Nanos) -> Survey
    where
        K: Eq,
    {
        let mut survey = Survey::default();
        for entry in self.entries.iter_hash(hash).filter(|it| !it.is_cancelled && it.key == *key) {
            match &entry.purpose {
                Purpose::Load if entry.runner.is_overdue() => survey.overdue += 1,
                Purpose::Load => return Survey { load: Some(entry.id), ..Survey::default() },
                Purpose::Failure(error, until) if now() < *until => {
                    survey.failure = Some(error.clone());
                }
                _ => {}
            }
        }
        survey
    }

    pub(crate) fn join(&mut self, id: InFlightId) -> Option<Joined<Loaded<V>>> {
        let InFlight { waiters, runner, .. } = self.get_mut(id)?;
        Some(Joined::new(waiters.get_or_insert_with(|| Waiters::new(runner.clone())).clone()))
    }

    pub(crate) fn runner_of(&self, id: InFlightId) -> Option<&Runner> {
        self.entries.find(id.hash, |entry| entry.id == id).map(|entry| &*entry.runner)
    }

    /// Lets the entry's waiters go, while its load goes on.
    pub(crate) fn dismiss_waiters(&mut self, id: InFlightId) -> Ended<K, V> {
        let own = self.get_mut(id).and_then(|entry| entry.waiters.take());
        Ended { _entry: None, own, overtaken: Vec::new() }
    }

    /// Whether another load of the key, cancelled or not, may be what holds the key's lease.
    pub(crate) fn has_other_past_lease(&self, id: InFlightId) -> bool {
        let mut others = self.entries.iter_hash(id.hash).filter(|it| it.id.hash == id.hash);
        others.any(|it| it.id != id && it.is_load() && it.runner.is_past_lease.load(Relaxed))
    }

    pub(crate) fn contains(&self, hash: u64, key: &K) -> bool
    where
        K: Eq,
    {
        self.entries.find(hash, |entry| entry.key == *key).is_some()
    }

    pub(crate) fn is_uncancelled(&self, id: InFlightId) -> bool {
        self.entries.find(id.hash, |entry| entry.id == id).is_some_and(|entry| !entry.is_cancelled)
    }

    /// Removes an entry. If it `has_stored` a value, those who wait for other loads of the key need
    /// wait no longer.
    pub(crate) fn end(&mut self, id: InFlightId, has_stored: bool) -> Ended<K, V> {
        let found = self.entries.find_entry(id.hash, |entry| entry.id == id).ok();
        let (mut entry, mut overtaken) = (found.map(|found| found.remove().0), Vec::new());
        if has_stored {
            let others = self.entries.iter_hash_mut(id.hash).filter(|it| it.id.hash == id.hash);
            overtaken.extend(others.filter_map(|other| other.waiters.take()));
        }
        if self.entries.is_empty() && self.entries.capacity() > 64 {
            self.entries = HashTable::new();
        }
        Ended { own: entry.as_mut().and_then(|it| it.waiters.take()), _entry: entry, overtaken }
    }

    /// Turns a load into the record of its failure.
    pub(crate) fn keep_failure(
        &mut self,
        id: InFlightId,
        error: SharedError,
        until: Nanos,
    ) -> Ended<K, V> {
        if let Some(entry) = self.get_mut(id) {
            entry.purpose = Purpose::Failure(error, until);
        }
        self.dismiss_waiters(id)
    }

    #[inline(always)]
    pub(crate) fn cancel<Q: Equivalent<K> + ?Sized>(&mut self, hash: u64, key: &Q) {
        if let Some(versions) = &self.key_versions {
            versions.change(hash);
        }
        if !self.entries.is_empty() {
            self.cancel_matching(hash, key);
        }
    }

    #[inline(never)]
    fn cancel_matching<Q: Equivalent<K> + ?Sized>(&mut self, hash: u64, key: &Q) {
        let entries = self.entries.iter_hash_mut(hash);
        entries.filter(|entry| key.equivalent(&entry.key)).for_each(InFlight::cancel);
    }

    pub(crate) fn cancel_updates(&mut self, hash: u64) {
        let entries = self.entries.iter_hash_mut(hash).filter(|entry| entry.id.hash == hash);
        entries.filter(|entry| matches!(entry.purpose, Purpose::Update)).for_each(InFlight::cancel);
    }

    pub(crate) fn cancel_all(&mut self) {
        self.key_versions.as_ref().inspect(|versions| versions.change_all());
        self.entries.iter_mut().for_each(InFlight::cancel);
    }

    /// Moves the entries whose hash `moves` picks to `other`.
    pub(crate) fn transfer(&mut self, moves: impl Fn(u64) -> bool, other: &mut Self) {
        self.entries.extract_if(|entry| moves(entry.id.hash)).for_each(|entry| other.insert(entry));
        other.key_versions.clone_from(&self.key_versions);
        self.turns.transfer(moves, &mut other.turns);
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.entries.iter().map(|entry| &entry.key)
    }
}
