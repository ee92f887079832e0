//! Telling, without a lock, whether a key has changed since its value was asked of a store.
//!
//! Keys share a fixed number of counters by hash, and each change of a key adds to its counter. The answer
//! errs only towards "changed", which costs a copy in memory: if other keys of the same counter have
//! changed twice meanwhile, or if any keys were removed by a pattern.

use std::sync::atomic::Ordering::SeqCst;

use crate::sync::{AtomicU32, AtomicU64};

/// They take 16 KiB. With 100 changes during one read of a store, one read in 425 is not copied.
const COUNTERS: usize = 2_048;

pub(crate) struct KeyVersions {
    /// In each, the low half counts changes, and the high half is that of the last changed key's hash.
    counters: Box<[AtomicU64]>,
    /// Counts the changes that may have reached any key.
    epoch: AtomicU32,
}

/// The state of one key at some moment.
#[derive(Clone, Copy)]
pub(crate) struct KeyVersion {
    /// Its hash, and the digest by which other caches name it, each with its count of changes.
    counts: [(u64, u32); 2],
    epoch: u32,
}

impl KeyVersions {
    pub(crate) fn new() -> Self {
        let counters = (0..COUNTERS).map(|_| AtomicU64::new(0)).collect();
        Self { counters, epoch: AtomicU32::new(0) }
    }

    fn counter(&self, hash: u64) -> &AtomicU64 {
        &self.counters[hash as usize % COUNTERS]
    }

    pub(crate) fn current(&self, hash: u64, digest: u64) -> KeyVersion {
        let counts = [hash, digest].map(|name| (name, self.counter(name).load(SeqCst) as u32));
        KeyVersion { counts, epoch: self.epoch.load(SeqCst) }
    }

    /// The key's shard must be locked, as for [`Self::change`], so that the answer holds until it is unlocked.
    pub(crate) fn is_current(&self, version: KeyVersion) -> bool {
        let is_unchanged = |(name, changes): (u64, u32)| {
            let counter = self.counter(name).load(SeqCst);
            match (counter as u32).wrapping_sub(changes) {
                0 => true,
                1 => counter >> 32 != name >> 32,
                _ => false,
            }
        };
        version.counts.into_iter().all(is_unchanged) && self.epoch.load(SeqCst) == version.epoch
    }

    #[inline(never)]
    pub(crate) fn change(&self, hash: u64) {
        let next = |old: u64| Some((hash >> 32 << 32) | u64::from((old as u32).wrapping_add(1)));
        _ = self.counter(hash).fetch_update(SeqCst, SeqCst, next);
    }

    /// Call it before looking for the entries to remove. Then a copy is either found there or declined.
    pub(crate) fn change_all(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }
}
