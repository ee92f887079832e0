//! Reads that count as uses: the locking around [`Shard::lookup`](crate::shard::Shard::lookup).

use equivalent::Equivalent;

use super::shards::{Locked, ShardLock, Shards};
use crate::expiry::CoarseClock;
use crate::raw::ReadGuard;
use crate::shard::{Found, Shard, Want};
use crate::table::Glance;

/// A lookup that [`Shards::finish_lookup`] must complete, with the lock if it has one already.
pub(crate) struct Unfinished<'a, K, V>(Option<ReadGuard<'a, Locked<K, V>>>);

impl<K, V, S> Shards<K, V, S> {
    /// Finds `key`, records the use, and lets `copy` take what the caller needs. The policy must
    /// not reorder on use.
    ///
    /// A hit's speed depends on how few instructions it takes. So this gives up at the first thing
    /// that is unusual, and none of its values has to be kept across a call.
    #[inline(always)]
    pub(crate) fn lookup<Q: Equivalent<K> + ?Sized, T>(
        &self,
        hash: u64,
        key: &Q,
        clock: Option<CoarseClock>,
        copy: impl Fn(&K, &V) -> T,
    ) -> Result<Option<T>, Unfinished<'_, K, V>> {
        let index = self.index_of(hash);
        let shard = self.locks.get(index).ok_or(Unfinished(None))?;
        shard.prefetch(hash);
        let time = clock.map(CoarseClock::time);
        if time.is_some_and(|time| !self.allows_quick_hit(time)) {
            return Err(Unfinished(None));
        }
        let locked = shard.lock.try_read().ok_or(Unfinished(None))?;
        match locked.shard.lookup(hash, key, time) {
            Glance::Found((_, key, value)) => Ok(Some(copy(key, value))),
            // Otherwise the shard was split before this thread got its lock.
            Glance::Absent if self.is_shard_of(shard, hash) => Ok(None),
            _ => Err(Unfinished(Some(locked).filter(|_| self.is_shard_of(shard, hash)))),
        }
    }

    /// Also returns whether it noticed that entries have expired, and can be purged.
    #[inline(always)]
    pub(crate) fn finish_lookup<Q: Equivalent<K> + ?Sized, T>(
        &self,
        Unfinished(locked): Unfinished<'_, K, V>,
        (hash, key, want): (u64, &Q, Want),
        copy: impl Fn(&K, &V) -> T,
    ) -> (Option<T>, bool) {
        let shard = &locked.unwrap_or_else(|| self.read(hash)).shard;
        let Found { hit, should_purge } = shard.finish_lookup(hash, key, want);
        (hit.map(|slot| copy(shard.key(slot), shard.value(slot))), should_purge)
    }

    /// A whole lookup under a policy that reorders on use. It returns what `finish_lookup` does.
    #[inline(always)]
    pub(crate) fn lookup_exclusively<Q: Equivalent<K> + ?Sized, T>(
        &self,
        (hash, key, want): (u64, &Q, Want),
        copy: impl Fn(&K, &V) -> T,
    ) -> (Option<T>, bool) {
        self.locks[self.index_of(hash)].prefetch(hash);
        let shard = &mut self.write(hash).shard;
        let time = shard.deadlines().coarse_time();
        let Found { hit, should_purge } = match shard.lookup_exclusively(hash, key, time) {
            Glance::Found(slot) => return (Some(copy(shard.key(slot), shard.value(slot))), false),
            Glance::Absent => return (None, false),
            Glance::Unsure => shard.finish_lookup_exclusively(hash, key, want),
        };
        (hit.map(|slot| copy(shard.key(slot), shard.value(slot))), should_purge)
    }

    /// A whole lookup that passes over a copy whose own load is no longer current. It returns what `finish_lookup` does.
    pub(crate) fn lookup_if_current<Q: Equivalent<K> + ?Sized, T>(
        &self,
        (hash, key, want): (u64, &Q, Want),
        copy: impl Fn(&K, &V) -> T,
    ) -> (Option<T>, bool) {
        let is_outdated = |shard: &Shard<K, V>| {
            let (deadlines, slot) = (shard.deadlines(), shard.find(hash, key));
            slot.is_some_and(|slot| deadlines.now() >= deadlines.copies().current_until(slot))
        };
        if self.policy.reorders_on_use() {
            let shard = &mut self.write(hash).shard;
            let found =
                (!is_outdated(shard)).then(|| shard.finish_lookup_exclusively(hash, key, want));
            let hit = found.and_then(|found| found.hit);
            return (hit.map(|slot| copy(shard.key(slot), shard.value(slot))), false);
        }
        let locked = self.read(hash);
        if is_outdated(&locked.shard) {
            return (None, false);
        }
        self.finish_lookup(Unfinished(Some(locked)), (hash, key, want), copy)
    }

    #[inline(always)]
    fn is_shard_of(&self, shard: &ShardLock<K, V>, hash: u64) -> bool {
        std::ptr::eq(shard, self.locks.as_ptr().wrapping_add(self.index_of(hash)))
    }
}
