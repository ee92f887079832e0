//! Atomic read-modify-write of one key.

use std::hash::{BuildHasher, Hash};

use super::handle::Cache;
use super::role::InFlightGuard;
use crate::concurrent::{Outcome, Precondition};
use crate::loading::{Purpose, Runner};
use crate::ttl::Ttl;

/// Attempts after which an update ignores writes from its own thread, so that it ends.
const STRICT_ATTEMPTS: usize = 16;

/// What [`Cache::update`] does with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<V> {
    /// Leaves it as it is.
    Keep,
    /// Writes this value, with the cache's TTL.
    Insert(V),
    /// Writes this value, with a lifetime of its own.
    InsertWithTtl(V, Ttl),
    /// Writes this value and keeps the entry's deadline, as a rate limiter's counter needs. With
    /// no live entry it is `Insert`.
    Replace(V),
    /// Removes it.
    Remove,
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Reads, decides and writes `key` as one atomic step. Returns the value stored or kept.
    ///
    /// `decide` gets the live value and runs unlocked, so it may use the cache and delays nobody.
    /// If the key is written meanwhile, or its entry leaves, `decide` runs again on the new state;
    /// keep side effects out of it. One that itself writes the key every time is in the end
    /// allowed to overwrite that write. The read is not a use.
    ///
    /// ```
    /// use cache_core::{Cache, Change};
    ///
    /// let visits: Cache<&str, u64> = Cache::new(100);
    /// let count = || visits.update("/", |seen| Change::Insert(seen.map_or(1, |n| n + 1)));
    /// assert_eq!((count(), count()), (Some(1), Some(2)));
    /// ```
    #[doc(alias("compute", "and_compute_with", "upsert"))]
    #[expect(clippy::needless_pass_by_value, reason = "every write takes its key by value")]
    pub fn update(&self, key: K, mut decide: impl FnMut(Option<&V>) -> Change<V>) -> Option<V> {
        let hash = self.inner.shards.hash(&key);
        let mut attempts = 0;
        loop {
            attempts += 1;
            let purpose = if attempts > STRICT_ATTEMPTS {
                Purpose::UpdateIgnoringOwnWrites
            } else {
                Purpose::Update
            };
            let copy = key.clone();
            let mut locked = self.inner.shards.write(hash);
            let slot = locked.shard.find_live(hash, &key);
            let current = slot.map(|slot| locked.shard.value(slot).clone());
            let id = locked.in_flight.add(hash, copy, Runner::new(), purpose);
            drop(locked);
            let _in_flight = InFlightGuard::new(self, id);

            let precondition = match current {
                Some(_) => Precondition::StillPresent(id),
                None => Precondition::Uncancelled(id),
            };
            let (value, ttl, precondition) = match decide(current.as_ref()) {
                Change::Keep => return current,
                Change::Replace(value) if current.is_some() => {
                    (value, None, Precondition::StillPresentKeepingTtl(id))
                }
                Change::Insert(value) | Change::Replace(value) => (value, None, precondition),
                Change::InsertWithTtl(value, ttl) => (value, Some(ttl), precondition),
                Change::Remove if self.remove_then(&key, precondition, || ()).is_some() => {
                    return None;
                }
                Change::Remove => continue,
            };
            match self.write(key.clone(), value.clone(), ttl, precondition) {
                Outcome::Stored(_) => return Some(value),
                Outcome::Refused(_) => return None,
                Outcome::Declined(..) => {}
            }
        }
    }
}
