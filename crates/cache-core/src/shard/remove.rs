//! Taking entries out.

use super::entries::ShardEntry;
use super::removed::{RemovalCause, Removals, Removed};
use super::state::Shard;
use crate::expiry::Nanos;
use crate::policy::{EvictionPolicy, Policy, Removal};
use crate::raw::prefetch_pointee;
use crate::table::{Entry, Slot};

/// The steps of purging that an ordinary call does on its way. A write adds at most one entry, so
/// they keep up.
pub(crate) const PURGE_STEPS: usize = 32;

impl<K, V> Shard<K, V> {
    /// The entry that the policy would evict next.
    #[inline(never)]
    pub(crate) fn victim(&mut self) -> Option<Slot> {
        self.policy.victim(&mut self.entries)
    }

    /// An entry that has expired leaves for that reason, whatever else removes it.
    #[inline(always)]
    fn cause_for(&self, slot: Slot, cause: RemovalCause, now: Nanos) -> RemovalCause {
        if !self.deadlines.is_expired(slot, now) {
            cause
        } else if self.deadlines.tags().is_invalidated(slot) {
            RemovalCause::Invalidated
        } else {
            RemovalCause::Expired
        }
    }

    /// Takes an entry out. Other entries may move.
    #[inline(never)]
    pub(crate) fn remove(&mut self, slot: Slot, cause: RemovalCause, now: Nanos) -> Removed<K, V> {
        let removed = self.remove_in_place(slot, cause, now);
        self.resize_a_little();
        removed
    }

    /// Takes out the entries in `slots`.
    pub(crate) fn remove_each(
        &mut self,
        slots: &[Slot],
        now: Nanos,
        removals: &mut Removals<K, V>,
    ) {
        for &slot in slots {
            removals.push(self.remove_in_place(slot, RemovalCause::Removed, now));
        }
        self.finish_resize();
    }

    /// Takes an entry out, and moves no other.
    fn remove_in_place(&mut self, slot: Slot, cause: RemovalCause, now: Nanos) -> Removed<K, V> {
        let why = if cause == RemovalCause::Evicted { Removal::Evicted } else { Removal::Other };
        let cause = self.cause_for(slot, cause, now);
        let Entry { key, value, .. } = self.take(slot, why);
        Removed { key, value, cause }
    }

    /// Takes out the policy's victim, and moves no other entry. Returns its weight.
    #[inline(always)]
    pub(super) fn evict(&mut self, now: Nanos, removals: &mut Removals<K, V>) -> Option<u64> {
        let slot = self.policy.evict(&mut self.entries)?;
        let cause = self.cause_for(slot, RemovalCause::Evicted, now);
        let weight = self.entries.weight;
        let Entry { key, value, .. } = self.vacate(slot);
        let weight = weight - self.entries.weight;
        // Both will be dropped once the lock is released, and have long been unused.
        prefetch_pointee(&key);
        prefetch_pointee(&value);
        removals.push(Removed { key, value, cause });
        Some(weight)
    }

    pub(super) fn take(&mut self, slot: Slot, why: Removal) -> ShardEntry<K, V> {
        self.policy.on_remove(slot, why, &mut self.entries);
        self.vacate(slot)
    }

    /// Takes out an entry that the policy has let go of.
    #[inline(always)]
    fn vacate(&mut self, slot: Slot) -> ShardEntry<K, V> {
        if self.entries.weight != 0 {
            self.entries.weight -= self.entries.weights.get(slot);
        }
        self.deadlines.forget(slot);
        self.deadlines.remove_details(slot);
        self.entries.table.remove(slot)
    }

    /// Removes entries that have expired and are past their grace, in at most `steps` steps. A step
    /// removes one entry, or finds that a block of them needs nothing yet.
    #[inline(never)]
    pub(crate) fn purge_expired(
        &mut self,
        now: Nanos,
        steps: usize,
        removals: &mut Removals<K, V>,
    ) {
        for _ in 0..steps {
            if self.deadlines.next_due() > now {
                break;
            }
            let is_occupied = |slot| self.entries.table.is_occupied(slot);
            if let Some(slot) = self.deadlines.take_due(now, is_occupied) {
                removals.push(self.remove(slot, RemovalCause::Expired, now));
            }
        }
    }

    /// Leaves this shard empty, and returns what it was.
    pub(crate) fn take_all(&mut self, policy: Policy) -> Self {
        let timeline = self.deadlines.timeline().clone();
        let empty = Self::new(policy, self.share, timeline, *self.deadlines.rules());
        std::mem::replace(self, empty)
    }

    /// Every entry in eviction order, as [`RemovalCause::Cleared`] or else as expired.
    pub(crate) fn into_removed(mut self, now: Nanos) -> impl Iterator<Item = Removed<K, V>> {
        let cause = |slot| self.cause_for(slot, RemovalCause::Cleared, now);
        let order: Vec<_> = self.order().map(|slot| (slot, cause(slot))).collect();
        order.into_iter().map(move |(slot, cause)| {
            let Entry { key, value, .. } = self.entries.table.remove(slot);
            Removed { key, value, cause }
        })
    }
}
