//! Copying entries out of the shards, and adding saved ones, with a lock held for one entry at a time.
//!
//! A shard counts ages in its own arrivals, and a saved cache in those of all shards.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::{Acquire, Release};

use super::shards::{Locked, Shards};
use crate::expiry::Moments;
use crate::policy::{Standing, Tuning};
use crate::shard::{Cursor, Exported, NewEntry, Shard, Size};
use crate::sync::AtomicBool;

/// How far an export has come. The shards take turns, so that their orders stay interleaved.
pub(crate) struct Cursors<'a> {
    /// The shards that have entries left, each with its index.
    unfinished: VecDeque<(usize, Cursor)>,
    /// The number of shards that have had a cursor. A split moves entries only to new shards.
    started: usize,
    has_given_up: bool,
    /// The cache's [flag](Shards::are_marks_taken), if this export is the one that may mark entries.
    marks: Option<&'a AtomicBool>,
}

impl Drop for Cursors<'_> {
    fn drop(&mut self) {
        self.marks.inspect(|are_taken| are_taken.store(false, Release));
    }
}

impl Cursors<'_> {
    pub(crate) fn has_given_up(&self) -> bool {
        self.has_given_up
    }
}

/// Keeps the tables from shrinking until it is dropped: a restore is about to fill them, and a scan
/// would have to start over.
pub(crate) struct Pinned<'a, K, V, S> {
    shards: &'a Shards<K, V, S>,
    count: usize,
}

impl<K, V, S> Pinned<'_, K, V, S> {
    /// Sizes the tables for so many more entries at once. Growing by doubling would need half as much
    /// memory again for the old tables, and move each entry.
    pub(crate) fn make_room(&self, entries: u64) {
        let len = (self.shards.budget.used().entries + entries) as usize / self.count;
        for index in 0..self.count {
            let Some(mut room) = self.shards.locks[index].lock.read().shard.room_for(len) else {
                continue;
            };
            room.prepare();
            self.change(index, |shard| shard.move_into(room));
        }
    }

    /// Completes the resize that `change` may start, and unlocks between its steps.
    fn change<T>(&self, index: usize, change: impl FnOnce(&mut Shard<K, V>) -> T) {
        let lock = &self.shards.locks[index].lock;
        let _dropped_unlocked = change(&mut lock.write().shard);
        let step = || {
            let shard = &mut lock.write().shard;
            let is_settled = shard.settle_a_little();
            self.shards.publish(index, shard);
            is_settled
        };
        while !step() {}
    }
}

impl<K, V, S> Drop for Pinned<'_, K, V, S> {
    fn drop(&mut self) {
        (0..self.count).for_each(|index| self.change(index, |shard| shard.pin(false)));
    }
}

impl<K, V, S> Shards<K, V, S> {
    pub(crate) fn pin(&self) -> Pinned<'_, K, V, S> {
        let pinned = Pinned { shards: self, count: self.count() };
        (0..pinned.count).for_each(|index| pinned.change(index, |shard| shard.pin(true)));
        pinned
    }

    /// Whether a restore would find the key taken.
    pub(crate) fn has_key(&self, hash: u64, key: &K) -> bool
    where
        K: Eq,
    {
        self.read(hash).shard.find(hash, key).is_some()
    }

    pub(crate) fn begin_export(&self) -> Cursors<'_> {
        let marks = Some(&self.are_marks_taken).filter(|are_taken| !are_taken.swap(true, Acquire));
        Cursors { unfinished: VecDeque::new(), started: 0, has_given_up: false, marks }
    }

    pub(crate) fn export_next(&self, cursors: &mut Cursors<'_>) -> Option<Exported<K, V>>
    where
        K: Clone,
        V: Clone,
    {
        loop {
            let count = self.count();
            let may_mark = cursors.marks.is_some();
            let begin = |index| (index, Cursor::new(self.policy, may_mark));
            cursors.unfinished.extend((cursors.started..count).map(begin));
            cursors.started = count;

            // The cursor stays in the queue, so a `Clone` that panics loses only its own entry.
            let (index, cursor) = cursors.unfinished.front_mut()?;
            let exported = self.locks[*index].lock.read().shard.export_step(cursor);
            cursors.has_given_up |= cursor.has_given_up();
            if cursor.is_done() {
                cursors.unfinished.pop_front();
            } else {
                cursors.unfinished.rotate_left(1);
            }
            if let Some(mut exported) = exported {
                exported.standing.age = exported.standing.age.saturating_mul(count as u32);
                return Some(exported);
            }
        }
    }

    /// The mean over the shards that have one.
    pub(crate) fn tuning(&self) -> Option<Tuning> {
        let all = self.collect(|locked, all| all.extend(locked.shard.tuning()));
        let ages = all.iter().map(|tuning| u64::from(tuning.victim_age)).sum::<u64>();
        let age = (ages * self.count() as u64).checked_div(all.len() as u64)?;
        let shares = all.iter().map(|tuning| tuning.probation_share).sum::<f32>();
        let victim_age = age.try_into().unwrap_or(u32::MAX);
        Some(Tuning { probation_share: shares / all.len() as f32, victim_age })
    }

    pub(crate) fn adopt(&self, tuning: Tuning) {
        let count = self.count();
        let tuning = Tuning { victim_age: tuning.victim_age / count as u32, ..tuning };
        self.locks[..count].iter().for_each(|shard| shard.lock.write().shard.adopt(tuning));
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Shards<K, V, S> {
    /// Adds a saved entry that lives until `moments`. It replaces, evicts and cancels nothing, so it
    /// returns false if the key is taken or there is no room.
    pub(crate) fn restore(
        &self,
        new: NewEntry<K, V>,
        moments: Moments,
        standing: Standing,
    ) -> bool {
        // A parameter is dropped after this guard, so a refused entry is dropped unlocked.
        let (index, mut locked) = self.write_indexed(new.hash);
        let Locked { shard, in_flight } = &mut *locked;
        if shard.find(new.hash, &new.key).is_some() || in_flight.contains(new.hash, &new.key) {
            return false;
        }
        if !self.budget.exchange(Size::ZERO, new.weight) {
            return false;
        }
        if !self.is_timed() && (self.rules.needs_clock(moments.ttl) || moments.loaded.is_some()) {
            self.start_timing();
        }
        let standing = Standing { age: standing.age / self.count() as u32, ..standing };
        shard.restore(new, moments, standing);
        self.publish(index, shard);
        true
    }
}
