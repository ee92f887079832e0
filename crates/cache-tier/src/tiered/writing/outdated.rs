//! The keys whose last write or removal has failed, so that a store may still have an old value.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::tiered::names::StoreKey;

const MOST_KEYS: usize = 100_000;

#[derive(Default)]
pub(crate) struct Outdated {
    state: Mutex<State>,
    /// Lets reads skip the lock.
    has_keys: AtomicBool,
}

/// Orders the start of a call against the failures that it may repair.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Serial(u64);

#[derive(Default)]
struct State {
    keys: BTreeMap<StoreKey, Serial>,
    serial: Serial,
}

impl Outdated {
    pub(crate) fn is_empty(&self) -> bool {
        !self.has_keys.load(SeqCst)
    }

    /// Ask before a write or removal.
    pub(crate) fn serial(&self) -> Serial {
        self.state.lock().serial
    }

    /// Notes how a change of `keys` has ended.
    pub(crate) fn note(&self, keys: &[StoreKey], began: Serial, has_worked: bool) {
        if has_worked && self.is_empty() {
            return;
        }
        let State { keys: outdated, serial } = &mut *self.state.lock();
        for key in keys {
            if has_worked && outdated.get(key).is_some_and(|failed| *failed <= began) {
                outdated.remove(key);
            } else if !has_worked && (outdated.len() < MOST_KEYS || outdated.contains_key(key)) {
                serial.0 += 1;
                outdated.insert(key.clone(), *serial);
            }
        }
        self.has_keys.store(!outdated.is_empty(), SeqCst);
    }

    /// The places in `keys` of those that are outdated. Ask before a read, since a key may be repaired during it.
    pub(crate) fn among(&self, keys: &[StoreKey]) -> Vec<usize> {
        if self.is_empty() {
            return Vec::new();
        }
        let state = self.state.lock();
        (0..keys.len()).filter(|&at| state.keys.contains_key(&keys[at])).collect()
    }

    pub(super) fn first(&self, most: usize) -> Vec<StoreKey> {
        self.state.lock().keys.keys().take(most).cloned().collect()
    }
}
