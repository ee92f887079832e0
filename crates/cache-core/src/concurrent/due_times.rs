//! When each shard next has an entry due, readable without the shard's lock.

use std::sync::atomic::Ordering::SeqCst;

use crate::expiry::{NEVER, Nanos};
use crate::sync::AtomicU64;

pub(super) struct DueTimes {
    by_shard: Box<[AtomicU64]>,
    /// The least of them or earlier, which spares most inserts a look at each.
    earliest: AtomicU64,
}

impl DueTimes {
    pub(super) fn new(shards: usize) -> Self {
        let never = |_| AtomicU64::new(NEVER);
        Self { by_shard: (0..shards).map(never).collect(), earliest: never(0) }
    }

    /// The caller holds the shard's write lock.
    #[inline(always)]
    pub(super) fn publish(&self, shard: usize, due: Nanos) {
        if self.by_shard[shard].load(SeqCst) != due {
            self.by_shard[shard].store(due, SeqCst);
            self.earliest.fetch_min(due, SeqCst);
        }
    }

    /// Nothing in any shard is due before this moment.
    #[inline(always)]
    pub(super) fn earliest(&self) -> Nanos {
        self.earliest.load(SeqCst)
    }

    pub(super) fn first_due(&self, now: Nanos) -> Option<usize> {
        self.by_shard.iter().position(|due| due.load(SeqCst) <= now)
    }

    #[inline(always)]
    pub(super) fn is_any_due(&self, now: Nanos) -> bool {
        self.earliest() <= now && self.update_earliest() <= now
    }

    #[cold]
    fn update_earliest(&self) -> Nanos {
        let least = || self.by_shard.iter().map(|due| due.load(SeqCst)).fold(NEVER, Nanos::min);
        self.earliest.store(least(), SeqCst);
        // The store may have undone a concurrent `publish`, whose time a second look finds.
        let least = least();
        self.earliest.fetch_min(least, SeqCst);
        least
    }
}
