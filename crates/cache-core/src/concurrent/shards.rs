//! The shards of one cache, and how to lock them.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::budget::Budget;
use super::due_times::DueTimes;
use super::read_needs::ReadNeeds;
use crate::expiry::{CoarseClock, CoarseTime, Nanos, Rules, SharedCoarseClock, Stamp, Timeline};
use crate::hasher::hash_key;
use crate::loading::{InFlightTable, KeyVersions};
use crate::policy::Policy;
use crate::raw::{ReadGuard, RwLock, WriteGuard};
use crate::shard::{Shard, Size};
use crate::sync::{AtomicBool, AtomicU32, AtomicUsize, cores};
use crate::table::CellsAddress;

const MAX_SHARDS: usize = 64;
/// Below this many entries a shard's policy starts to lose hits.
pub(crate) const SMALLEST_SHARD: u64 = if cfg!(test) { 2 } else { 1024 };

/// What is fixed when a cache is built.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) policy: Policy,
    pub(crate) limit: Size,
    /// The number of shards that the user asked for.
    pub(crate) shards: Option<usize>,
    pub(crate) rules: Rules,
}

impl Plan {
    /// The number of shards to start with, and the most that there will be.
    fn shard_counts(&self) -> (usize, usize) {
        let rounded = |count: usize| 1 << count.clamp(1, MAX_SHARDS).ilog2();
        if let Some(count) = self.shards {
            return (rounded(count), rounded(count));
        }
        let entries = self.limit.entries.min(self.limit.weight);
        let by_size = if self.policy.suits_shards() { entries / SMALLEST_SHARD } else { 1 };
        let most = rounded((by_size as usize).min(cores() * 8));
        // A limit by weight does not say how many entries there will be, so that cache splits later.
        (if self.limit.max_weight().is_some() { 1 } else { most }, most)
    }
}

/// What one lock guards.
#[repr(C)]
pub(crate) struct Locked<K, V> {
    pub(crate) shard: Shard<K, V>,
    pub(crate) in_flight: InFlightTable<K, V>,
}

pub(super) type Guard<'a, K, V> = WriteGuard<'a, Locked<K, V>>;

pub(super) struct ShardLock<K, V> {
    pub(super) lock: RwLock<Locked<K, V>>,
    /// A copy of the shard's [`CellsAddress`]. Taking a lock waits for all earlier work, so a read
    /// asks for its entry's memory first, and the two waits overlap.
    prefetch_hint: [std::sync::atomic::AtomicUsize; 2],
}

impl<K, V> ShardLock<K, V> {
    #[inline(always)]
    fn hint(&self) -> CellsAddress {
        let [start, cells] = &self.prefetch_hint;
        CellsAddress { start: start.load(Relaxed), cells: cells.load(Relaxed) }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u64) {
        Shard::<K, V>::prefetch_at(self.hint(), hash);
    }
}

pub(crate) struct Shards<K, V, S> {
    /// Only the first `mask + 1` are in use.
    pub(super) locks: Box<[ShardLock<K, V>]>,
    /// It changes only with every shard locked.
    pub(super) mask: AtomicUsize,
    hasher: S,
    pub(crate) policy: Policy,
    pub(crate) rules: Rules,
    /// The bits of [`ReadNeeds`]. None is ever cleared.
    read_needs: AtomicU32,
    /// A copy of the shards' coarse clock.
    coarse_clock: SharedCoarseClock,
    /// The [`Stamp`] from which the owner has work of its own to do in each read.
    quick_hits_until: std::sync::atomic::AtomicU32,
    pub(super) due_times: DueTimes,
    pub(crate) budget: Budget,
    /// Whether an export is marking the entries that it has listed.
    pub(super) are_marks_taken: AtomicBool,
}

impl<K, V, S> Shards<K, V, S> {
    pub(crate) fn new(plan: Plan, timeline: &Timeline, hasher: S) -> Self {
        let Plan { policy, limit, rules, .. } = plan;
        let (count, most) = plan.shard_counts();
        let lock = |_| {
            let shard = Shard::new(policy, limit.shared_by(count), timeline.clone(), rules);
            let lock = RwLock::new(Locked { shard, in_flight: InFlightTable::new() });
            ShardLock { lock, prefetch_hint: Default::default() }
        };
        let coarse_clock = SharedCoarseClock::default();
        coarse_clock.set(timeline.coarse_clock());
        Self {
            locks: (0..most).map(lock).collect(),
            mask: AtomicUsize::new(count - 1),
            hasher,
            policy,
            rules,
            read_needs: AtomicU32::new(if policy.reorders_on_use() {
                ReadNeeds::REORDERING
            } else {
                0
            }),
            coarse_clock,
            quick_hits_until: Stamp::NEVER.0.into(),
            due_times: DueTimes::new(most),
            budget: Budget::new(limit),
            are_marks_taken: AtomicBool::new(false),
        }
    }

    #[inline(always)]
    pub(super) fn count(&self) -> usize {
        self.mask.load(Relaxed) + 1
    }

    /// It uses the half of the hash that a shard does not. Unless the caller holds a lock, a split
    /// can outdate the answer.
    #[inline(always)]
    pub(super) fn index_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & self.mask.load(Relaxed)
    }

    #[inline(always)]
    fn lock_shard_of<'a, G>(
        &'a self,
        hash: u64,
        lock: impl Fn(&'a RwLock<Locked<K, V>>) -> G,
    ) -> (usize, G) {
        loop {
            let index = self.index_of(hash);
            let guard = lock(&self.locks[index].lock);
            if index == self.index_of(hash) {
                return (index, guard);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn read(&self, hash: u64) -> ReadGuard<'_, Locked<K, V>> {
        self.lock_shard_of(hash, RwLock::read).1
    }

    #[inline(always)]
    pub(crate) fn write(&self, hash: u64) -> Guard<'_, K, V> {
        self.write_indexed(hash).1
    }

    #[inline(always)]
    pub(super) fn write_indexed(&self, hash: u64) -> (usize, Guard<'_, K, V>) {
        self.lock_shard_of(hash, RwLock::write)
    }

    /// Lets `collect` add to a list from each shard in turn, with only that shard locked.
    pub(crate) fn collect<T>(&self, collect: impl Fn(&Locked<K, V>, &mut Vec<T>)) -> Vec<T> {
        loop {
            let (count, mut items) = (self.count(), Vec::new());
            self.locks[..count].iter().for_each(|shard| collect(&shard.lock.read(), &mut items));
            // After a split, some entries may have been missed.
            if count == self.count() {
                return items;
            }
        }
    }

    /// Locks the shards in use. Locks are only ever nested in this order, so it cannot deadlock.
    pub(super) fn lock_all(&self) -> Vec<Guard<'_, K, V>> {
        let mut guards = vec![self.locks[0].lock.write()];
        guards.extend(self.locks[1..self.count()].iter().map(|shard| shard.lock.write()));
        guards
    }

    /// From now on, each change of a key is counted in `versions`.
    pub(crate) fn count_changes_in(&self, versions: &Arc<KeyVersions>) {
        for mut locked in self.lock_all() {
            locked.in_flight.key_versions = Some(versions.clone());
        }
    }

    /// Must follow any change to a shard's entries, before its lock is released.
    #[inline(always)]
    pub(super) fn publish(&self, index: usize, shard: &Shard<K, V>) {
        let (lock, address) = (&self.locks[index], shard.address());
        if lock.hint() != address {
            lock.prefetch_hint[0].store(address.start, Relaxed);
            lock.prefetch_hint[1].store(address.cells, Relaxed);
        }
        if shard.deadlines().in_use() {
            self.due_times.publish(index, shard.deadlines().next_due());
        }
    }

    #[inline(always)]
    pub(crate) fn read_needs(&self) -> ReadNeeds {
        ReadNeeds(self.read_needs.load(Relaxed))
    }

    /// Says that from now on the owner has work of its own to do in each read.
    pub(crate) fn add_read_hook(&self) {
        self.read_needs.fetch_or(ReadNeeds::HOOK, Relaxed);
    }

    /// Lets hits ignore the owner until surely before `deadline`, and until about `check_from`.
    pub(crate) fn allow_quick_hits(&self, deadline: Nanos, check_from: Nanos) {
        let until = Stamp::surely_before(deadline).0.min(Stamp::after(check_from).0);
        self.quick_hits_until.store(until, std::sync::atomic::Ordering::Release);
    }

    #[inline(always)]
    pub(crate) fn allows_quick_hit(&self, time: CoarseTime) -> bool {
        Stamp(self.quick_hits_until.load(std::sync::atomic::Ordering::Acquire)).is_after(time)
    }

    /// Whether any entry ever depended on the clock.
    #[inline(always)]
    pub(crate) fn is_timed(&self) -> bool {
        self.read_needs().time()
    }

    #[inline(always)]
    pub(crate) fn coarse_clock(&self) -> Option<CoarseClock> {
        self.coarse_clock.get()
    }

    /// Must come before the first entry that depends on the clock is stored.
    #[cold]
    pub(crate) fn start_timing(&self) {
        self.read_needs.fetch_or(ReadNeeds::TIME, Relaxed);
    }

    /// It takes the lock of the shard of `hash` only when `moment` is near.
    #[inline]
    pub(crate) fn has_reached(&self, moment: Nanos, hash: u64) -> bool {
        !self.coarse_clock.get().is_some_and(|clock| clock.is_surely_before(moment))
            && self.read(hash).shard.deadlines().timeline().now() >= moment
    }

    pub(crate) fn timeline(&self) -> Timeline {
        self.locks[0].lock.read().shard.deadlines().timeline().clone()
    }

    /// Returns the timeline that it replaced, so that the old clock is dropped unlocked.
    pub(crate) fn set_timeline(&self, timeline: &Timeline) -> Timeline {
        let mut guards: Vec<_> = self.locks.iter().map(|shard| shard.lock.write()).collect();
        let old = guards[0].shard.deadlines().timeline().clone();
        let timeline = timeline.clone().continuing(&old);
        for locked in &mut guards {
            locked.shard.set_timeline(timeline.clone());
        }
        self.coarse_clock.set(timeline.coarse_clock());
        old
    }
}

impl<K, V, S: BuildHasher> Shards<K, V, S> {
    #[inline(always)]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        hash_key(&self.hasher, key)
    }
}
