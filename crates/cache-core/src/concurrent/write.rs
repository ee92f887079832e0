//! Writes: check the precondition, find room, store.

use std::hash::{BuildHasher, Hash};

use super::budget::Reservation;
use super::precondition::Precondition;
use super::shards::{Guard, Locked, Shards};
use crate::expiry::Nanos;
use crate::shard::{NewEntry, RemovalCause, Removals, Removed, Shard, Size};

/// Shards smaller than this, after a shrink or by request, get uneven shares of the hot keys.
const SMALL_SHARD: u64 = 256;

pub(crate) enum Outcome<K, V> {
    /// With the live entry that it replaced.
    Stored(Option<Removed<K, V>>),
    /// The value could not be kept and is among the removals, but it displaced the old one.
    Refused(Option<Removed<K, V>>),
    /// The precondition did not hold, and nothing changed.
    Declined(K, V),
}

/// An insert that [`Shards::finish_insert`] must complete, with the lock and the index of its shard.
pub(crate) struct UnfinishedInsert<'a, K, V> {
    own: (usize, Guard<'a, K, V>),
    new: NewEntry<K, V>,
    now: Nanos,
}

/// Why a write cannot finish with only its own shard locked.
enum Obstacle {
    ShardIsCrowded,
    RoomIsElsewhere,
}

impl<K: Hash + Eq, V, S: BuildHasher> Shards<K, V, S> {
    /// Does a routine insert, and leaves any other to [`Self::finish_insert`] with nothing changed.
    ///
    /// It takes `new` apart at once, since a struct that a call or a destructor can see stays in
    /// memory, where it would be copied three times.
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        NewEntry { hash, key, value, weight, ttl, cost, details }: NewEntry<K, V>,
        precondition: Precondition,
        removals: &mut Removals<K, V>,
    ) -> Result<(), UnfinishedInsert<'_, K, V>> {
        let (index, mut own) = self.write_indexed(hash);
        let now = self.time_of_write(&own.shard, ttl);
        let Locked { shard, in_flight } = &mut *own;
        let is_routine = self.can_make_room_alone(shard, weight, now)
            && !self.rules.expires_immediately(ttl)
            && precondition.holds(in_flight, false, true)
            && shard.lacks(hash, &key);
        if !is_routine {
            crate::raw::cold_path();
            let new = NewEntry { hash, key, value, weight, ttl, cost, details };
            return Err(UnfinishedInsert { own: (index, own), new, now });
        }
        precondition.cancel_others(in_flight, hash, &key);
        let new = NewEntry { hash, key, value, weight, ttl, cost, details };
        shard.add(new, now, removals, |freed| self.budget.exchange(freed, weight));
        self.publish(index, shard);
        Ok(())
    }

    /// Whether the cache is as most inserts find it: nothing has expired, and `shard` can and should
    /// make the room for an entry of this weight by itself.
    #[inline(always)]
    fn can_make_room_alone(&self, shard: &Shard<K, V>, weight: u64, now: Nanos) -> bool {
        shard.has_its_share()
            && Size::of_entry(weight).fits_in(shard.size())
            && (shard.len() as u64 >= SMALL_SHARD || self.count() == 1)
            && !self.should_split(shard)
            && now < self.due_times.earliest()
    }

    /// Any insert, routine or not.
    #[inline(never)]
    pub(crate) fn finish_insert(
        &self,
        UnfinishedInsert { own, new, now }: UnfinishedInsert<'_, K, V>,
        precondition: Precondition,
        removals: &mut Removals<K, V>,
    ) -> Outcome<K, V> {
        match self.insert_locked(new, own, None, Some(now), precondition, removals) {
            Ok(outcome) => outcome,
            Err((new, obstacle)) => {
                self.clear_obstacle_and_insert(obstacle, new, precondition, removals)
            }
        }
    }

    #[cold]
    fn clear_obstacle_and_insert(
        &self,
        mut obstacle: Obstacle,
        mut new: NewEntry<K, V>,
        precondition: Precondition,
        removals: &mut Removals<K, V>,
    ) -> Outcome<K, V> {
        loop {
            let needs_others = match obstacle {
                Obstacle::ShardIsCrowded => {
                    self.split();
                    false
                }
                Obstacle::RoomIsElsewhere => !self.purge_until_room_is_freed(removals),
            };
            let (own, others) = if needs_others {
                let mut all = self.lock_all();
                self.purge_all(&mut all, removals);
                let mut others: Vec<_> = all.into_iter().enumerate().collect();
                (others.swap_remove(self.index_of(new.hash)), Some(others))
            } else {
                (self.write_indexed(new.hash), None)
            };
            match self.insert_locked(new, own, others, None, precondition, removals) {
                Ok(outcome) => return outcome,
                Err(returned) => (new, obstacle) = returned,
            }
        }
    }

    /// Hands `new` back, with nothing changed, if it needs `others` and has none.
    ///
    /// Parameters are dropped last to first. So if the key's `Eq` or the clock panics, the locks are
    /// released before `new` is dropped.
    fn insert_locked(
        &self,
        mut new: NewEntry<K, V>,
        (index, mut own): (usize, Guard<'_, K, V>),
        mut others: Option<Vec<(usize, Guard<'_, K, V>)>>,
        now: Option<Nanos>,
        precondition: Precondition,
        removals: &mut Removals<K, V>,
    ) -> Result<Outcome<K, V>, (NewEntry<K, V>, Obstacle)> {
        let Locked { shard, in_flight } = &mut *own;
        let now = now.unwrap_or_else(|| self.time_of_write(shard, new.ttl));
        self.purge_some(index, shard, now, removals);
        let existing = shard.find(new.hash, &new.key);
        let live = existing.filter(|&slot| !shard.deadlines().is_expired(slot, now));
        if let (Precondition::StillPresentKeepingTtl(_), Some(slot)) = (precondition, live) {
            new.ttl = shard.deadlines().ttl_left(slot, now);
        }
        if let (
            Precondition::StillPresent(_) | Precondition::StillPresentKeepingTtl(_),
            Some(slot),
        ) = (precondition, live)
        {
            if let Some(tags) = shard.deadlines().tags().get(slot) {
                new.details.get_or_insert_default().tags = Some(tags.clone());
            }
        }
        let refusal = shard.refusal(new.weight, new.ttl, self.budget.limit());
        if !precondition.holds(in_flight, live.is_some(), refusal != Some(RemovalCause::Rejected)) {
            return Ok(Outcome::Declined(new.key, new.value));
        }
        if let Some(cause) = refusal {
            precondition.cancel_others(in_flight, new.hash, &new.key);
            let old = self
                .shrink(index, shard, |shard| shard.refuse(new, existing, cause, now, removals));
            return Ok(Outcome::Refused(old));
        }
        if self.should_split(shard) {
            return Err((new, Obstacle::ShardIsCrowded));
        }

        let reused = existing.map_or(Size::ZERO, |slot| shard.size_of(slot));
        let (wanted, evictable) = (Size::of_entry(new.weight) - reused, shard.size() - reused);
        let mut reservation = self.budget.reserve(wanted);
        if reservation.held != wanted {
            if let Some(others) = &mut others {
                self.evict_elsewhere(others, &mut reservation, wanted, evictable, now, removals);
            } else if !self.should_evict(shard, wanted - reservation.held, evictable, now) {
                return Err((new, Obstacle::RoomIsElsewhere));
            }
        }
        precondition.cancel_others(in_flight, new.hash, &new.key);
        let limit = shard.size() + reservation.held;
        let (_, replaced) = shard.store(new, existing, limit, now, removals);
        reservation.held = limit - shard.size();
        self.publish(index, shard);
        Ok(Outcome::Stored(replaced))
    }

    /// Reads the clock only if some entry of the cache depends on it.
    #[inline(always)]
    fn time_of_write(&self, shard: &Shard<K, V>, ttl: Nanos) -> Nanos {
        if !self.is_timed() {
            if !self.rules.needs_clock(ttl) {
                return 0;
            }
            self.start_timing();
        }
        shard.deadlines().now_for_write(ttl, self.due_times.earliest())
    }

    /// Whether `shard` should free the `missing` room by itself. It must hold about its share of
    /// the cache, and no expired entry may be taking up room anywhere.
    #[inline(always)]
    fn should_evict(
        &self,
        shard: &Shard<K, V>,
        missing: Size,
        evictable: Size,
        now: Nanos,
    ) -> bool {
        let (here, total, shards) = (shard.size(), self.budget.used(), self.count() as u64);
        // Small shards now and then take room from others, so that it flows to those that miss.
        let rebalances = || total.entries < shards * SMALL_SHARD && fastrand::u8(..8) == 0;
        let is_balanced = || {
            let is_fair = match missing.weight {
                0 => self.is_near_mean(here.entries, total.entries),
                _ => self.is_near_mean(here.weight, total.weight),
            };
            is_fair && !rebalances()
        };
        missing.fits_in(evictable)
            && (shards == 1 || is_balanced())
            && !self.due_times.is_any_due(now)
    }

    /// Whether one shard's amount is at least seven eighths of the mean, given the total of all.
    #[inline(always)]
    fn is_near_mean(&self, here: u64, total: u64) -> bool {
        here.saturating_mul(self.count() as u64) >= total - total / 8
    }

    /// Draws shards with a chance in proportion to their entries, and evicts from each, until the
    /// reservation is complete or the writer's own shard is drawn and can free the rest.
    #[cold]
    fn evict_elsewhere(
        &self,
        others: &mut [(usize, Guard<'_, K, V>)],
        reservation: &mut Reservation<'_>,
        wanted: Size,
        evictable: Size,
        now: Nanos,
        removals: &mut Removals<K, V>,
    ) {
        while !wanted.fits_in(reservation.held) {
            let missing = wanted - reservation.held;
            // A light shard would pay for one heavy entry with many of its own.
            let is_light = missing.weight > 0
                && !self.is_near_mean(evictable.weight, self.budget.used().weight);
            let can_pay = missing.fits_in(evictable) && !is_light;
            let own = if can_pay { evictable.entries as usize } else { 0 };
            let total = own + others.iter().map(|(_, other)| other.shard.len()).sum::<usize>();
            let (drawn, mut passed) = (fastrand::usize(..total.max(1)), 0);
            let donor = others.iter_mut().find(|(_, other)| {
                passed += other.shard.len();
                drawn < passed
            });
            let Some((index, donor)) = donor else { return };
            let Some(victim) = donor.shard.victim() else { return };
            reservation.held = reservation.held + donor.shard.size_of(victim);
            removals.push(donor.shard.remove(victim, RemovalCause::Evicted, now));
            self.publish(*index, &donor.shard);
        }
    }
}
