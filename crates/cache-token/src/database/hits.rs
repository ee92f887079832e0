//! Hits that are counted in memory, so that reads need no write lock.

use std::sync::Arc;

use hashbrown::{Equivalent, HashMap};
use parking_lot::Mutex;

use crate::time::Micros;

#[derive(Clone, Copy, Default)]
pub(crate) struct HitCount {
    pub(crate) count: i64,
    pub(crate) last: Micros,
}

/// By hash and position among the hash's entries.
pub(crate) type HitCounts = HashMap<(String, i64), HitCount, cache_core::DefaultHashBuilder>;

/// Finds a tally without copying its hash.
#[derive(Hash)]
struct Place<'a>(&'a str, i64);

impl Equivalent<(String, i64)> for Place<'_> {
    fn equivalent(&self, (hash, seq): &(String, i64)) -> bool {
        (self.0, self.1) == (hash, *seq)
    }
}

#[derive(Default)]
pub(crate) struct Hits(Mutex<Pending>);

#[derive(Default)]
struct Pending {
    tallies: HitCounts,
    uncommitted: Vec<Arc<HitCounts>>,
    latest: Micros,
}

impl Pending {
    fn stamp(&mut self, now: Micros) -> Micros {
        self.latest = now.max(self.latest + 1);
        self.latest
    }
}

impl Hits {
    /// The present, but later than the last use, so that quick calls keep their order.
    pub(crate) fn stamp(&self, now: Micros) -> Micros {
        self.0.lock().stamp(now)
    }

    /// Returns the entry's pending hits, and the number of entries that have any.
    pub(crate) fn add(&self, hash: &str, seq: i64, now: Micros) -> (HitCount, usize) {
        let mut pending = self.0.lock();
        let last = pending.stamp(now);
        let mut added = HitCount { count: 1, last };
        if let Some(tally) = pending.tallies.get_mut(&Place(hash, seq)) {
            added.count += tally.count;
            *tally = added;
        } else {
            pending.tallies.insert((hash.into(), seq), added);
        }
        (added, pending.tallies.len())
    }

    pub(crate) fn of(&self, hash: &str, seq: i64) -> HitCount {
        self.0.lock().tallies.get(&Place(hash, seq)).copied().unwrap_or_default()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().tallies.len()
    }

    pub(crate) fn total(&self) -> i64 {
        self.0.lock().tallies.values().map(|tally| tally.count).sum()
    }

    /// For the transaction that is open, which must later [`settle`](Self::settle) them.
    pub(crate) fn take(&self) -> Arc<HitCounts> {
        let mut pending = self.0.lock();
        let tallies = Arc::new(std::mem::take(&mut pending.tallies));
        pending.uncommitted.extend((!tallies.is_empty()).then(|| tallies.clone()));
        tallies
    }

    /// Marks the start of a transaction or savepoint.
    pub(crate) fn mark(&self) -> usize {
        self.0.lock().uncommitted.len()
    }

    /// Forgets the hits taken since `mark` if they were saved, and otherwise has them pending again.
    pub(crate) fn settle(&self, mark: usize, are_saved: bool) {
        let Pending { tallies, uncommitted, .. } = &mut *self.0.lock();
        for taken in uncommitted.drain(mark..).filter(|_| !are_saved) {
            for (entry, old) in Arc::unwrap_or_clone(taken) {
                let tally = tallies.entry(entry).or_default();
                *tally =
                    HitCount { count: tally.count + old.count, last: tally.last.max(old.last) };
            }
        }
    }
}
