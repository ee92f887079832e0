//! Reads that count as uses: the locking around [`Shard::lookup`](crate::shard::Shard::lookup).

use equivalent::Equivalent;

use super::shards::{Locked, Shards};
use crate::expiry::CoarseTime;
use crate::raw::ReadGuard;
use crate::shard::{Found, Shard, Want};
use crate::table::{Glance, Slot};

/// A lookup that [`Shards::finish_lookup`] must complete, with the lock if it has one already.
pub(crate) struct Unfinished<'a, K, V>(Option<ReadGuard<'a, Locked<K, V>>>);

impl<K, V, S> Shards<K, V, S> {
    /// Finds `key`, records the use, and lets `copy` take what the caller needs.
    ///
    /// A hit's speed depends on how few instructions it takes. So this gives up at the first thing
    /// that is unusual, and none of its values has to be kept across a call.
    #[inline(always)]
    pub(crate) fn lookup<Q: Equivalent<K> + ?Sized, T>(
        &self,
        hash: u64,
        key: &Q,
        copy: impl Fn(&K, &V) -> T,
    ) -> Result<Option<T>, Unfinished<'_, K, V>> {
        let index = self.index_of(hash);
        let shard = self.locks.get(index).inspect(|shard| shard.prefetch(hash));
        let Some(shard) = shard.filter(|_| !self.reorders_on_use) else {
            return Err(Unfinished(None));
        };
        let time = self.is_timed().then(CoarseTime::now);
        let locked = shard.lock.try_read().ok_or(Unfinished(None))?;
        match locked.shard.lookup(hash, key, time) {
            Glance::Found((_, key, value)) => Ok(Some(copy(key, value))),
            // Otherwise the shard was split before this thread got its lock.
            Glance::Absent if index == self.index_of(hash) => Ok(None),
            _ => Err(Unfinished(Some(locked).filter(|_| index == self.index_of(hash)))),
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
        let copy = |shard: &Shard<K, V>, slot: Slot| copy(shard.key(slot), shard.value(slot));
        if self.reorders_on_use {
            let shard = &mut self.write(hash).shard;
            let Found { hit, should_purge } = shard.use_exclusively(hash, key, want);
            return (hit.map(|slot| copy(shard, slot)), should_purge);
        }
        let shard = &locked.unwrap_or_else(|| self.read(hash)).shard;
        let Found { hit, should_purge } = shard.finish_lookup(hash, key, want);
        (hit.map(|slot| copy(shard, slot)), should_purge)
    }
}
