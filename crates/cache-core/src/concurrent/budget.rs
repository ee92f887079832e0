//! The limit, and how much of it all shards use together.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::shard::Size;
use crate::sync::AtomicU64;

/// One dimension of a [`Size`].
struct Quota {
    used: AtomicU64,
    limit: AtomicU64,
}

impl Quota {
    fn new(limit: u64) -> Self {
        Self { used: AtomicU64::new(0), limit: AtomicU64::new(limit) }
    }

    /// Takes as much of `wanted` as is free, and returns that. A full quota is not written.
    #[inline(always)]
    fn take(&self, wanted: u64) -> u64 {
        if wanted == 0 {
            return 0;
        }
        let (mut used, limit) = (self.used.load(Relaxed), self.limit.load(Relaxed));
        while used < limit {
            let taken = wanted.min(limit - used);
            match self.used.compare_exchange(used, used + taken, Relaxed, Relaxed) {
                Ok(_) => return taken,
                Err(now_used) => used = now_used,
            }
        }
        0
    }

    /// Takes all of `wanted`, or nothing.
    #[inline(always)]
    fn take_all(&self, wanted: u64) -> bool {
        let limit = self.limit.load(Relaxed);
        let add = |used: u64| (wanted <= limit - used).then(|| used + wanted);
        self.used.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    #[inline(always)]
    fn give_back(&self, amount: u64) {
        if amount > 0 {
            self.used.fetch_sub(amount, Relaxed);
        }
    }
}

/// Room is taken before an entry is stored and given back after it leaves, each under a shard's
/// lock, so the limit holds at every instant. The limit changes only with every shard locked.
pub(crate) struct Budget {
    quotas: CachePadded<Quotas>,
}

struct Quotas {
    entries: Quota,
    weight: Quota,
}

impl Budget {
    pub(super) fn new(limit: Size) -> Self {
        let (entries, weight) = (Quota::new(limit.entries), Quota::new(limit.weight));
        Self { quotas: CachePadded::new(Quotas { entries, weight }) }
    }

    #[inline(always)]
    pub(crate) fn used(&self) -> Size {
        let Quotas { entries, weight } = &*self.quotas;
        Size { entries: entries.used.load(Relaxed), weight: weight.used.load(Relaxed) }
    }

    #[inline(always)]
    pub(crate) fn limit(&self) -> Size {
        let Quotas { entries, weight } = &*self.quotas;
        Size { entries: entries.limit.load(Relaxed), weight: weight.limit.load(Relaxed) }
    }

    pub(super) fn set_limit(&self, limit: Size) {
        self.quotas.entries.limit.store(limit.entries, Relaxed);
        self.quotas.weight.limit.store(limit.weight, Relaxed);
    }

    /// Takes as much of `wanted` as is free.
    #[inline(always)]
    pub(super) fn reserve(&self, wanted: Size) -> Reservation<'_> {
        let weight = self.quotas.weight.take(wanted.weight);
        // If the weight falls short an entry will be evicted, which makes room in the count too.
        let entries =
            if weight < wanted.weight { 0 } else { self.quotas.entries.take(wanted.entries) };
        Reservation { budget: self, held: Size { entries, weight } }
    }

    /// Trades the room that a shard has `freed` for that of one entry of the `wanted` weight, if what
    /// is free covers the difference. Trading like for like writes nothing.
    #[inline(always)]
    pub(super) fn exchange(&self, freed: Size, wanted: u64) -> bool {
        let Quotas { entries, weight } = &*self.quotas;
        if wanted > freed.weight && !weight.take_all(wanted - freed.weight) {
            return false;
        }
        if freed.entries == 0 {
            let has_room = entries.take_all(1);
            if !has_room {
                weight.give_back(wanted);
            }
            return has_room;
        }
        entries.give_back(freed.entries - 1);
        if freed.weight > wanted {
            weight.give_back(freed.weight - wanted);
        }
        true
    }

    #[inline(always)]
    pub(super) fn give_back(&self, size: Size) {
        self.quotas.entries.give_back(size.entries);
        self.quotas.weight.give_back(size.weight);
    }
}

/// Room that is held for an entry on its way in. Dropping it returns that room to the budget.
pub(super) struct Reservation<'a> {
    budget: &'a Budget,
    pub(super) held: Size,
}

impl Drop for Reservation<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.budget.give_back(self.held);
    }
}
