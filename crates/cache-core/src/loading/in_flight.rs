//! The keys of one shard that someone is computing a value for.
//!
//! Any write or removal of a key cancels its in-flight entries. A value is stored only if its entry
//! has not been cancelled, so a slow computation never overwrites something newer.

use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::runner::{Runner, unique_id};
use super::waiters::Waiters;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Others who miss the key wait for it.
    Load,
    /// Nobody waits for it.
    Update,
    /// An update that writes from its own thread do not cancel.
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
    waiters: Option<Arc<Waiters<V>>>,
}

impl<K, V> InFlight<K, V> {
    pub(crate) fn join(&mut self) -> Arc<Waiters<V>> {
        self.waiters.get_or_insert_with(|| Arc::new(Waiters::new(self.runner.clone()))).clone()
    }

    pub(crate) fn is_awaited_by(&self, waiters: &Arc<Waiters<V>>) -> bool {
        self.waiters.as_ref().is_some_and(|own| Arc::ptr_eq(own, waiters))
    }

    /// Hands the outcome to the waiters, if there are any.
    pub(crate) fn finish(mut self, value: impl FnOnce() -> Option<V>) {
        if let Some(waiters) = &self.waiters {
            waiters.finish(value());
            self.waiters = None;
        }
    }

    pub(crate) fn cancel(&mut self) {
        self.is_cancelled |=
            self.purpose != Purpose::UpdateIgnoringOwnWrites || !self.runner.is_on_this_thread();
    }
}

/// There are still waiters here only if cloning the value for them panicked.
impl<K, V> Drop for InFlight<K, V> {
    fn drop(&mut self) {
        if let Some(waiters) = &self.waiters {
            waiters.finish(None);
        }
    }
}

/// A key may have several entries, of which at most one is a load that is not cancelled. Only its
/// owner removes an entry.
pub(crate) struct InFlightTable<K, V>(HashTable<InFlight<K, V>>);

impl<K, V> InFlightTable<K, V> {
    pub(crate) fn new() -> Self {
        Self(HashTable::new())
    }

    pub(crate) fn add(
        &mut self,
        hash: u64,
        key: K,
        runner: Arc<Runner>,
        purpose: Purpose,
    ) -> InFlightId {
        let id = InFlightId { hash, serial: unique_id() };
        self.insert(InFlight { id, key, runner, purpose, is_cancelled: false, waiters: None });
        id
    }

    fn insert(&mut self, entry: InFlight<K, V>) {
        self.0.insert_unique(entry.id.hash, entry, |entry| entry.id.hash);
    }

    /// The load of `key` that a caller who misses should wait for.
    pub(crate) fn active_load(&mut self, hash: u64, key: &K) -> Option<&mut InFlight<K, V>>
    where
        K: Eq,
    {
        self.0.find_mut(hash, |entry| {
            entry.purpose == Purpose::Load && !entry.is_cancelled && entry.key == *key
        })
    }

    pub(crate) fn contains(&self, hash: u64, key: &K) -> bool
    where
        K: Eq,
    {
        self.0.find(hash, |entry| entry.key == *key).is_some()
    }

    pub(crate) fn is_uncancelled(&self, id: InFlightId) -> bool {
        self.0.find(id.hash, |entry| entry.id == id).is_some_and(|entry| !entry.is_cancelled)
    }

    pub(crate) fn remove(&mut self, id: InFlightId) -> Option<InFlight<K, V>> {
        let entry = self.0.find_entry(id.hash, |entry| entry.id == id).ok()?.remove().0;
        if self.0.is_empty() && self.0.capacity() > 64 {
            self.0 = HashTable::new();
        }
        Some(entry)
    }

    #[inline(always)]
    pub(crate) fn cancel<Q: Equivalent<K> + ?Sized>(&mut self, hash: u64, key: &Q) {
        if !self.0.is_empty() {
            self.cancel_matching(hash, key);
        }
    }

    #[inline(never)]
    fn cancel_matching<Q: Equivalent<K> + ?Sized>(&mut self, hash: u64, key: &Q) {
        let entries = self.0.iter_hash_mut(hash);
        entries.filter(|entry| key.equivalent(&entry.key)).for_each(InFlight::cancel);
    }

    pub(crate) fn cancel_all(&mut self) {
        self.0.iter_mut().for_each(InFlight::cancel);
    }

    /// Moves the entries whose hash `moves` picks to `other`.
    pub(crate) fn transfer(&mut self, moves: impl Fn(u64) -> bool, other: &mut Self) {
        self.0.extract_if(|entry| moves(entry.id.hash)).for_each(|entry| other.insert(entry));
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.iter().map(|entry| &entry.key)
    }
}
