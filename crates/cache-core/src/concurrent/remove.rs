//! The ways out other than a write: removal, expiry, popping, a lower limit and clearing.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::nesting::purge_steps;
use super::precondition::Precondition;
use super::shards::{Guard, Locked, Shards};
use crate::expiry::{NEVER, Nanos};
use crate::shard::{PURGE_STEPS, RemovalCause, Removals, Removed, Shard, Size};
use crate::table::Slot;

impl<K: Hash + Eq, V, S: BuildHasher> Shards<K, V, S> {
    /// Runs a change that only removes entries, and gives their room back to the budget.
    #[inline]
    pub(super) fn shrink<T>(
        &self,
        index: usize,
        shard: &mut Shard<K, V>,
        change: impl FnOnce(&mut Shard<K, V>) -> T,
    ) -> T {
        let before = shard.size();
        let result = change(shard);
        self.budget.give_back(before - shard.size());
        self.publish(index, shard);
        result
    }

    /// Removes `key` and cancels its loads. The outer `None` means that the precondition failed.
    #[expect(clippy::option_option)]
    pub(crate) fn remove<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: u64,
        key: &Q,
        precondition: Precondition,
        removals: &mut Removals<K, V>,
    ) -> Option<Option<Removed<K, V>>> {
        let (index, mut locked) = self.write_indexed(hash);
        let Locked { shard, in_flight } = &mut *locked;
        let now = shard.deadlines().now();
        self.purge_some(index, shard, now, removals);
        let slot = shard.find(hash, key);
        let is_alive = slot.is_some_and(|slot| !shard.deadlines().is_expired(slot, now));
        precondition.holds(in_flight, is_alive, true).then(|| {
            in_flight.cancel(hash, key);
            let slot = slot?;
            let remove = |shard: &mut Shard<K, V>| shard.remove(slot, RemovalCause::Removed, now);
            removals.unless_expired(self.shrink(index, shard, remove))
        })
    }

    /// Purges after a read: `key` if its time is up, and a few others of its shard. It does nothing
    /// if the shard is busy, because a hit must not wait for other readers.
    pub(crate) fn purge_after_read<Q>(&self, hash: u64, key: &Q, removals: &mut Removals<K, V>)
    where
        Q: Equivalent<K> + ?Sized,
    {
        let index = self.index_of(hash);
        let Some(mut locked) = self.locks[index].lock.try_write() else { return };
        let (now, shard) = (locked.shard.deadlines().now(), &mut locked.shard);
        self.purge_some(index, shard, now, removals);
        if let Some(slot) = shard.find(hash, key) {
            if shard.deadlines().is_past_grace(slot, now) {
                let remove =
                    |shard: &mut Shard<K, V>| shard.remove(slot, RemovalCause::Expired, now);
                removals.push(self.shrink(index, shard, remove));
            }
        }
    }

    /// The purging that an ordinary call does on its way.
    #[inline(always)]
    pub(super) fn purge_some(
        &self,
        index: usize,
        shard: &mut Shard<K, V>,
        now: Nanos,
        removals: &mut Removals<K, V>,
    ) {
        if shard.deadlines().next_due() <= now {
            self.purge(index, shard, now, PURGE_STEPS, removals);
        }
    }

    #[inline(never)]
    fn purge(
        &self,
        index: usize,
        shard: &mut Shard<K, V>,
        now: Nanos,
        steps: usize,
        removals: &mut Removals<K, V>,
    ) {
        self.shrink(index, shard, |shard| shard.purge_expired(now, purge_steps(steps), removals));
    }

    /// Does up to `steps` steps of purging in a shard that has something due. False if none has.
    pub(crate) fn purge_next_shard(
        &self,
        now: Nanos,
        steps: usize,
        removals: &mut Removals<K, V>,
    ) -> bool {
        let Some(index) = self.due_times.first_due(now) else { return false };
        self.purge(index, &mut self.locks[index].lock.write().shard, now, steps, removals);
        true
    }

    /// Removes one shard's entries whose tags were invalidated. False if there is no such shard.
    pub(crate) fn purge_invalidated(&self, index: usize, removals: &mut Removals<K, V>) -> bool {
        let Some(shard) = self.locks[..self.count()].get(index) else { return false };
        let shard = &mut shard.lock.write().shard;
        let (slots, now) = (shard.deadlines().tags().invalidated(), shard.deadlines().now());
        if !slots.is_empty() {
            self.shrink(index, shard, |shard| shard.remove_each(&slots, now, removals));
        }
        true
    }

    /// False if no entry had expired.
    pub(super) fn purge_until_room_is_freed(&self, removals: &mut Removals<K, V>) -> bool {
        let before = removals.len();
        if self.is_timed() {
            let now = self.timeline().now();
            while removals.len() == before && self.purge_next_shard(now, PURGE_STEPS, removals) {}
        }
        removals.len() > before
    }

    /// Purges everything that is due, and returns the present.
    pub(super) fn purge_all(
        &self,
        all: &mut [Guard<'_, K, V>],
        removals: &mut Removals<K, V>,
    ) -> Nanos {
        let now = self.now_in(all);
        for (index, locked) in all.iter_mut().enumerate() {
            self.purge(index, &mut locked.shard, now, usize::MAX, removals);
        }
        now
    }

    fn now_in(&self, all: &[Guard<'_, K, V>]) -> Nanos {
        if self.is_timed() { all[0].shard.deadlines().timeline().now() } else { 0 }
    }

    /// Removes the next victim of the fullest shard.
    fn remove_victim(
        &self,
        all: &mut [Guard<'_, K, V>],
        cause: RemovalCause,
        now: Nanos,
        before_removal: impl FnOnce(&mut Locked<K, V>, Slot),
    ) -> Option<Removed<K, V>> {
        let (index, locked) = all.iter_mut().enumerate().max_by_key(|(_, it)| it.shard.len())?;
        let slot = locked.shard.victim()?;
        before_removal(locked, slot);
        Some(self.shrink(index, &mut locked.shard, |shard| shard.remove(slot, cause, now)))
    }

    /// Removes the next live victim, and cancels its key's loads.
    pub(crate) fn pop(&self, removals: &mut Removals<K, V>) -> Option<Removed<K, V>> {
        let mut all = self.lock_all();
        let now = self.purge_all(&mut all, removals);
        let cancel = |Locked { shard, in_flight }: &mut Locked<K, V>, slot| {
            if !shard.deadlines().is_expired(slot, now) {
                in_flight.cancel(self.hash(shard.key(slot)), shard.key(slot));
            }
        };
        loop {
            let removed = self.remove_victim(&mut all, RemovalCause::Popped, now, cancel)?;
            if let Some(popped) = removals.unless_expired(removed) {
                return Some(popped);
            }
        }
    }

    /// Changes the limit, and evicts down to it.
    pub(crate) fn resize(&self, change: impl FnOnce(Size) -> Size, removals: &mut Removals<K, V>) {
        let mut all = self.lock_all();
        let now = self.purge_all(&mut all, removals);
        let limit = change(self.budget.limit());
        while !self.budget.used().fits_in(limit) {
            let Some(evicted) = self.remove_victim(&mut all, RemovalCause::Evicted, now, |_, _| ())
            else {
                break;
            };
            removals.push(evicted);
        }
        self.budget.set_limit(limit);
        for (index, locked) in all.iter_mut().enumerate() {
            locked.shard.set_share(limit.shared_by(self.count()));
            locked.shard.finish_resize();
            self.publish(index, &locked.shard);
        }
    }

    /// Empties the cache in one step and cancels every load. Then, unlocked, it lists the entries.
    pub(crate) fn clear(&self, removals: &mut Removals<K, V>) {
        let mut emptied = Vec::new();
        let mut all = self.lock_all();
        let now = self.now_in(&all);
        for (index, locked) in all.iter_mut().enumerate() {
            locked.in_flight.cancel_all();
            emptied
                .push(self.shrink(index, &mut locked.shard, |shard| shard.take_all(self.policy)));
            self.due_times.publish(index, NEVER);
        }
        drop(all);
        emptied.into_iter().flat_map(|old| old.into_removed(now)).for_each(|it| removals.push(it));
    }
}
