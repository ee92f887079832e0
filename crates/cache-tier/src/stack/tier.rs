//! One store, with its statistics and the keys that it is known to have wrong.

use std::collections::BTreeSet;
use std::sync::Arc;

use cache_core::{Counter, Counters, Ttl};
use parking_lot::Mutex;

use super::TierError;
use super::gates::Gates;
use crate::{Record, Store, StoreError};

const MOST_OUTDATED: usize = 100_000;
const MENDS_PER_READ: usize = 16;

pub(super) struct Tier {
    pub(super) store: Box<dyn Store>,
    pub(super) counters: Counters,
    /// Keys whose last write or removal failed here, so that an old value may remain.
    outdated: Mutex<BTreeSet<String>>,
}

impl Tier {
    pub(super) fn new(store: impl Store) -> Self {
        Self { store: Box::new(store), counters: Counters::new(), outdated: Mutex::default() }
    }

    pub(super) fn checked<T>(&self, result: Result<T, StoreError>) -> Result<T, TierError> {
        result.map_err(|cause| {
            self.counters.count(Counter::Errors);
            tracing::warn!(tier = self.store.name(), error = %cause, "a cache tier failed");
            TierError::Store { tier: self.store.name().into(), cause }
        })
    }

    /// A failure is a miss for every key.
    pub(super) fn get_many(&self, keys: &[&str], gates: &Arc<Gates>) -> Vec<Option<Record>> {
        // Asked first, because a write that mends a key may finish during the read.
        let outdated: Vec<bool> =
            keys.iter().map(|&key| self.outdated.lock().contains(key)).collect();
        let records = self.checked(self.store.get_many(keys));
        if records.is_ok() {
            self.mend(gates);
        }
        let mut records = records.unwrap_or_default().into_iter();
        outdated
            .into_iter()
            .map(|is_outdated| records.next().flatten().filter(|_| !is_outdated))
            .collect()
    }

    /// Removes some outdated values, so that other caches stop reading them.
    fn mend(&self, gates: &Arc<Gates>) {
        let keys: Vec<String> = self.outdated.lock().iter().take(MENDS_PER_READ).cloned().collect();
        let mut is_working = true;
        for ticket in keys.into_iter().map(|key| gates.ticket(key)) {
            ticket.if_unchanged(|| {
                if is_working && self.outdated.lock().contains(&ticket.key) {
                    is_working = self.remove_many(&[&ticket.key]).is_ok();
                }
            });
        }
    }

    pub(super) fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), TierError> {
        let keys: Vec<&str> = entries.iter().map(|entry| entry.0).collect();
        let stored = self.checked(self.store.insert_many(entries));
        // A store that refuses a value may still let go of the old one.
        self.note(&keys, stored.is_ok() || self.store.remove_many(&keys).is_ok());
        stored
    }

    pub(super) fn remove_many(&self, keys: &[&str]) -> Result<usize, TierError> {
        let removed = self.checked(self.store.remove_many(keys));
        self.note(keys, removed.is_ok());
        removed
    }

    fn note(&self, keys: &[&str], is_right: bool) {
        let mut outdated = self.outdated.lock();
        for &key in keys {
            if is_right {
                outdated.remove(key);
            } else if outdated.len() < MOST_OUTDATED {
                outdated.insert(key.into());
            }
        }
    }
}
