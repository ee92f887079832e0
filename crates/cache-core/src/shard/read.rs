//! Finding and listing entries.

use equivalent::Equivalent;

use super::size::Size;
use super::state::Shard;
use crate::expiry::{Age, CoarseTime, NEVER, Nanos};
use crate::policy::{Direction, EvictionPolicy};
use crate::table::{Glance, Occupied, Slot};

/// Which entries count as a hit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    Alive,
    /// Alive and not due for a refresh.
    Fresh,
}

/// What a lookup found.
pub(crate) struct Found {
    pub(crate) hit: Option<Slot>,
    /// Whether it noticed that some entry has expired and can be removed.
    pub(crate) should_purge: bool,
}

impl<K, V> Shard<K, V> {
    /// Finds `key` and records the use. Every read that counts as a hit or a miss starts here.
    ///
    /// It settles the common cases with no loop and no call, and is meant to be inlined. If it is
    /// unsure it has changed nothing, and [`Self::finish_lookup`] must follow. A policy that
    /// reorders on use needs [`Self::lookup_exclusively`] instead.
    ///
    /// The caller reads the `time`, so that it can do so while the entry's memory is on its way.
    /// Without it, every entry that has a deadline is left to [`Self::finish_lookup`].
    #[inline(always)]
    pub(crate) fn lookup<Q>(
        &self,
        hash: u64,
        key: &Q,
        time: Option<CoarseTime>,
    ) -> Glance<(Slot, &K, &V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.entries.table.glance(hash as u32, key) {
            Glance::Found(Occupied { slot, meta, entry })
                if self.deadlines.is_surely_fresh(entry.stamp.get(), time) =>
            {
                self.policy.on_hit(meta);
                Glance::Found((slot, &entry.key, &entry.value))
            }
            Glance::Absent => {
                self.record_miss(hash);
                Glance::Absent
            }
            _ => {
                crate::raw::cold_path();
                Glance::Unsure
            }
        }
    }

    /// The rest of a [`Self::lookup`]: it searches the whole table, and reads the exact deadlines.
    #[inline]
    pub(crate) fn finish_lookup<Q>(&self, hash: u64, key: &Q, want: Want) -> Found
    where
        Q: Equivalent<K> + ?Sized,
    {
        let Some(slot) = self.entries.table.search(hash as u32, key) else {
            self.record_miss(hash);
            return Found { hit: None, should_purge: false };
        };
        if self
            .deadlines
            .is_surely_fresh(self.entries.table.get(slot).stamp.get(), self.deadlines.coarse_time())
        {
            self.policy.on_hit(&self.entries.table.cell(slot).meta);
            return Found { hit: Some(slot), should_purge: false };
        }
        self.judge_by_deadlines(slot, want)
    }

    /// As [`Self::lookup`], for a caller that has the shard to itself. It suits every policy.
    #[inline(always)]
    pub(crate) fn lookup_exclusively<Q>(
        &mut self,
        hash: u64,
        key: &Q,
        time: Option<CoarseTime>,
    ) -> Glance<Slot>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.lookup(hash, key, time) {
            Glance::Found((slot, ..)) => {
                if self.try_reorder(slot) {
                    Glance::Found(slot)
                } else {
                    Glance::Unsure
                }
            }
            Glance::Absent => Glance::Absent,
            Glance::Unsure => Glance::Unsure,
        }
    }

    /// The rest of a [`Self::lookup_exclusively`].
    #[inline]
    pub(crate) fn finish_lookup_exclusively<Q>(&mut self, hash: u64, key: &Q, want: Want) -> Found
    where
        Q: Equivalent<K> + ?Sized,
    {
        let found = self.finish_lookup(hash, key, want);
        if let Some(slot) = found.hit {
            self.reorder(slot);
        }
        found
    }

    /// Tells the policy of a miss. An insert usually follows, so this also starts fetching what that
    /// will touch.
    #[inline(always)]
    fn record_miss(&self, hash: u64) {
        self.policy.on_miss(hash as u32);
        if self.deadlines.in_use() || self.entries.weight != 0 {
            let slot = self.entries.table.preferred_slot(hash as u32);
            self.deadlines.prefetch(slot);
            self.entries.weights.prefetch(slot);
        }
    }

    #[inline(never)]
    fn judge_by_deadlines(&self, slot: Slot, want: Want) -> Found {
        let now = self.deadlines.now_for(slot);
        let age = self.deadlines.age(slot, now);
        let is_hit = match age {
            Age::Fresh => true,
            Age::RefreshDue => want == Want::Alive,
            Age::Expired(_) => false,
        };
        if is_hit {
            self.record_use(slot, now);
        }
        Found {
            hit: is_hit.then_some(slot),
            should_purge: self.deadlines.next_due() <= now || age == Age::Expired(NEVER),
        }
    }

    /// Tells the policy of a hit on a live entry, and puts off its idle deadline.
    pub(crate) fn record_use(&self, slot: Slot, now: Nanos) {
        self.policy.on_hit(&self.entries.table.cell(slot).meta);
        if let Some(stamp) = self.deadlines.renew(slot, now) {
            self.entries.table.get(slot).stamp.set(stamp);
        }
    }

    /// The rest of a hit, for a policy that reorders on use.
    #[inline(always)]
    pub(crate) fn reorder(&mut self, slot: Slot) {
        self.policy.reorder(slot, &mut self.entries.table);
    }

    /// As [`Self::reorder`], unless that would take more than a few instructions.
    #[inline(always)]
    fn try_reorder(&mut self, slot: Slot) -> bool {
        self.policy.try_reorder(slot, || self.entries.table.only_cells())
    }

    /// The slot of `key`, alive or not. It is not a use.
    #[inline(always)]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<Slot> {
        self.entries.table.find(hash as u32, key)
    }

    /// As [`Self::find`], for a key that is likely to be absent.
    #[inline(always)]
    pub(crate) fn lacks<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> bool {
        self.entries.table.lacks(hash as u32, key)
    }

    /// The slot of `key`, if it is alive. It is not a use.
    #[inline]
    pub(crate) fn find_live<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<Slot> {
        let slot = self.entries.table.find(hash as u32, key)?;
        let is_alive = self.entries.table.get(slot).stamp.get().is_never()
            || !self.deadlines.is_expired(slot, self.deadlines.now_for(slot));
        is_alive.then_some(slot)
    }

    #[inline(always)]
    pub(crate) fn key(&self, slot: Slot) -> &K {
        &self.entries.table.get(slot).key
    }

    #[inline(always)]
    pub(crate) fn value(&self, slot: Slot) -> &V {
        &self.entries.table.get(slot).value
    }

    #[inline(always)]
    pub(crate) fn value_mut(&mut self, slot: Slot) -> &mut V {
        &mut self.entries.table.get_mut(slot).value
    }

    /// Every slot, in no particular order.
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.entries.table.slots(0..Slot::MAX)
    }

    /// The room that live entries take. It searches every block of slots whose bound has passed.
    pub(crate) fn live_size(&self) -> Size {
        let mut size = self.size();
        self.deadlines.for_each_due(self.deadlines.now(), |slot| {
            if self.entries.table.is_occupied(slot) {
                size = size - self.size_of(slot);
            }
        });
        size
    }

    /// Every slot, next victim first where the policy has an order.
    pub(crate) fn order(&self) -> Order<'_, K, V> {
        Order { shard: self, front: None, back: None, left: self.len() }
    }

    /// The entries that are alive at `now`, in no particular order.
    pub(crate) fn iter_mut(&mut self, now: Nanos) -> impl Iterator<Item = (Slot, &K, &mut V)> {
        let deadlines = &self.deadlines;
        let live = self
            .entries
            .table
            .iter_mut()
            .filter(move |&(slot, _)| !deadlines.is_expired(slot, now));
        live.map(|(slot, entry)| (slot, &entry.key, &mut entry.value))
    }
}

/// The slots of a shard in eviction order.
pub(crate) struct Order<'a, K, V> {
    shard: &'a Shard<K, V>,
    /// The last slot given from each end.
    front: Option<Slot>,
    back: Option<Slot>,
    left: usize,
}

impl<K, V> Iterator for Order<'_, K, V> {
    type Item = Slot;

    fn next(&mut self) -> Option<Slot> {
        self.left = self.left.checked_sub(1)?;
        self.front = self.shard.policy.next(self.front, Direction::Forward, &self.shard.entries);
        self.front
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<K, V> DoubleEndedIterator for Order<'_, K, V> {
    fn next_back(&mut self) -> Option<Slot> {
        self.left = self.left.checked_sub(1)?;
        self.back = self.shard.policy.next(self.back, Direction::Backward, &self.shard.entries);
        self.back
    }
}
