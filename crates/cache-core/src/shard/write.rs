//! Storing an entry, and evicting to make room for it.

use super::entries::FreshUntil;
use super::removed::{RemovalCause, Removals, Removed};
use super::size::Size;
use super::state::Shard;
use crate::expiry::{CopyMark, Moments, Nanos};
use crate::policy::{Arrival, Cost, EvictionPolicy, Removal};
use crate::table::{Entry, Slot};
use crate::tags::Tags;

/// An entry on its way in.
pub(crate) struct NewEntry<K, V> {
    pub(crate) hash: u64,
    pub(crate) key: K,
    pub(crate) value: V,
    /// Zero in a cache without a weigher, and otherwise at least 1.
    pub(crate) weight: u64,
    pub(crate) ttl: Nanos,
    pub(crate) cost: Cost,
    pub(crate) details: Option<Box<Details>>,
}

/// What few entries have. It is boxed, so that a plain write moves one word for it.
#[derive(Default)]
pub(crate) struct Details {
    pub(crate) tags: Option<Tags>,
    /// The time since the value was loaded, elsewhere. Its TTL counts from then.
    pub(crate) age: Nanos,
    pub(crate) copy: Option<CopyMark>,
}

impl Details {
    #[inline(always)]
    pub(crate) fn boxed(self) -> Option<Box<Self>> {
        (self.tags.is_some() || self.age > 0 || self.copy.is_some()).then(|| Box::new(self))
    }
}

impl<K, V> NewEntry<K, V> {
    #[inline(always)]
    pub(super) fn arrival(&self) -> Arrival {
        arrival(self.hash, self.weight, self.cost)
    }
}

#[inline(always)]
fn arrival(hash: u64, weight: u64, cost: Cost) -> Arrival {
    Arrival { hash: hash as u32, weight: weight.max(1), cost }
}

impl<K, V> Shard<K, V> {
    /// Why an entry of this weight and TTL cannot be stored at all in a cache with this limit, if it cannot.
    #[inline(always)]
    pub(crate) fn refusal(&self, weight: u64, ttl: Nanos, limit: Size) -> Option<RemovalCause> {
        if Size::of_entry(weight).fits_in(limit) {
            self.deadlines.rules().expires_immediately(ttl).then_some(RemovalCause::Expired)
        } else {
            Some(RemovalCause::Rejected)
        }
    }

    /// Turns `new` away. The key's old entry goes too, since serving it would now be wrong, and is
    /// returned if it was alive.
    #[cold]
    pub(crate) fn refuse(
        &mut self,
        NewEntry { key, value, .. }: NewEntry<K, V>,
        existing: Option<Slot>,
        cause: RemovalCause,
        now: Nanos,
        removals: &mut Removals<K, V>,
    ) -> Option<Removed<K, V>> {
        let old = existing.map(|slot| self.remove(slot, RemovalCause::Replaced, now));
        let old = old.and_then(|old| removals.unless_expired(old));
        removals.push(Removed { key, value, cause });
        old
    }

    /// Stores `new`, and evicts so that the shard's size stays within `limit`, which `new` alone
    /// must fit. `existing` is the slot of its key, if there is one.
    ///
    /// Returns the entry's slot, and the live value that it replaced.
    pub(crate) fn store(
        &mut self,
        mut new: NewEntry<K, V>,
        existing: Option<Slot>,
        limit: Size,
        now: Nanos,
        removals: &mut Removals<K, V>,
    ) -> (Slot, Option<Removed<K, V>>) {
        let others = limit - Size::of_entry(new.weight);
        let replaced = match existing {
            Some(slot) if self.can_overwrite(slot, others, now) => {
                return (slot, Some(self.overwrite(slot, new, now)));
            }
            Some(slot) => self.make_way_for(&mut new, slot, now, removals),
            None => None,
        };
        if replaced.is_none() {
            self.policy.before_insert(new.arrival(), &mut self.entries);
        }
        let excess = self.size() - others;
        (self.evict_and_place(new, now, removals, |freed| excess.fits_in(freed)), replaced)
    }

    /// Stores `new`, whose key is absent. It first evicts until `is_enough` accepts the room freed so
    /// far, which that must do once the shard is empty.
    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        NewEntry { hash, key, value, weight, ttl, cost, details }: NewEntry<K, V>,
        now: Nanos,
        removals: &mut Removals<K, V>,
        is_enough: impl FnMut(Size) -> bool,
    ) -> Slot {
        self.policy.before_insert(arrival(hash, weight, cost), &mut self.entries);
        let new = NewEntry { hash, key, value, weight, ttl, cost, details };
        self.evict_and_place(new, now, removals, is_enough)
    }

    #[inline(always)]
    fn evict_and_place(
        &mut self,
        NewEntry { hash, key, value, weight, ttl, cost, details }: NewEntry<K, V>,
        now: Nanos,
        removals: &mut Removals<K, V>,
        mut is_enough: impl FnMut(Size) -> bool,
    ) -> Slot {
        let mut freed = Size::ZERO;
        self.resize_a_little();
        if !is_enough(freed) {
            while let Some(weight) = self.evict(now, removals) {
                freed = freed + Size::of_entry(weight);
                if is_enough(freed) {
                    break;
                }
                self.resize_a_little();
            }
        }
        let stamp = FreshUntil::new(self.deadlines.first_stamp(ttl, now));
        let slot = self.entries.table.insert(Entry::new(hash as u32, key, value, stamp));
        self.policy.on_insert(slot, arrival(hash, weight, cost), &mut self.entries);
        self.start(slot, weight, ttl, now);
        self.add_details(slot, details, (ttl, now));
        slot
    }

    #[inline(always)]
    fn can_overwrite(&self, slot: Slot, others: Size, now: Nanos) -> bool {
        (self.size() - self.size_of(slot)).fits_in(others) && !self.deadlines.is_expired(slot, now)
    }

    /// The key that is already there stays, as in a `HashMap`.
    #[inline]
    fn overwrite(&mut self, slot: Slot, new: NewEntry<K, V>, now: Nanos) -> Removed<K, V> {
        self.policy.on_overwrite(slot, new.arrival(), &mut self.entries);
        self.entries.weight -= self.entries.weights.get(slot);
        self.start(slot, new.weight, new.ttl, now);
        self.entries.table.get(slot).stamp.set(self.deadlines.first_stamp(new.ttl, now));
        self.deadlines.remove_details(slot);
        self.add_details(slot, new.details, (new.ttl, now));
        let value = std::mem::replace(self.value_mut(slot), new.value);
        Removed { key: new.key, value, cause: RemovalCause::Replaced }
    }

    /// Removes the key's old entry, because it has expired or because the new value needs more room.
    /// In the second case the old entry is returned, and its absence keeps it from being evicted.
    #[inline(never)]
    fn make_way_for(
        &mut self,
        new: &mut NewEntry<K, V>,
        slot: Slot,
        now: Nanos,
        removals: &mut Removals<K, V>,
    ) -> Option<Removed<K, V>> {
        if self.deadlines.is_expired(slot, now) {
            removals.push(self.remove(slot, RemovalCause::Expired, now));
            return None;
        }
        let Entry { key, value, .. } = self.take(slot, Removal::Rewritten);
        let key = std::mem::replace(&mut new.key, key);
        Some(Removed { key, value, cause: RemovalCause::Replaced })
    }

    /// Gives the value in `slot` its weight and its lifetime.
    #[inline(always)]
    fn start(&mut self, slot: Slot, weight: u64, ttl: Nanos, now: Nanos) {
        if weight != 0 {
            self.entries.weight += weight;
            self.entries.weights.set(slot, weight);
        }
        self.deadlines.start(slot, ttl, now);
    }

    /// For an entry whose life, with this TTL, has just started.
    #[inline(always)]
    fn add_details(
        &mut self,
        slot: Slot,
        details: Option<Box<Details>>,
        (ttl, now): (Nanos, Nanos),
    ) {
        if let Some(details) = details {
            let dated = (details.age > 0 || details.copy.is_some()).then(|| {
                let loaded = now.saturating_sub(details.age).max(1);
                Moments {
                    ttl: loaded.saturating_add(ttl),
                    loaded: Some(loaded),
                    ..self.deadlines.moments(slot)
                }
            });
            self.describe(slot, dated, *details);
        }
    }

    /// Gives the entry its `moments` if there are any, its tags and its mark.
    #[inline(never)]
    pub(super) fn describe(
        &mut self,
        slot: Slot,
        moments: Option<Moments>,
        Details { tags, copy, .. }: Details,
    ) {
        moments.inspect(|&moments| self.deadlines.set(slot, moments));
        copy.inspect(|&mark| self.deadlines.set_copy(slot, mark));
        if let Some(tags) = tags {
            self.deadlines.set_tags(slot, tags);
        }
        self.entries.table.get(slot).stamp.set(self.deadlines.stamp(slot));
    }

    /// Makes an entry a copy.
    pub(crate) fn mark_copy(&mut self, slot: Slot, mark: CopyMark) {
        let (moments, now) = (self.deadlines.moments(slot), self.deadlines.timeline().now());
        let moments = Moments { loaded: moments.loaded.or(Some(now)), ..moments };
        self.describe(slot, Some(moments), Details { copy: Some(mark), ..Details::default() });
    }

    /// Ends an entry's TTL now, unless it has ended.
    pub(crate) fn expire(&mut self, slot: Slot, now: Nanos) {
        if !self.deadlines.is_expired(slot, now) {
            self.describe(
                slot,
                Some(Moments { ttl: now, ..self.deadlines.moments(slot) }),
                Details::default(),
            );
        }
    }

    /// Moves the entries in `slots` to `other`, with their weights, costs, deadlines and tags. The policy sees
    /// them as new there.
    pub(crate) fn transfer(&mut self, slots: &[Slot], other: &mut Self) {
        for &slot in slots {
            let (weight, moments) = (self.entries.weights.get(slot), self.deadlines.moments(slot));
            let cost = self.policy.cost(slot, &self.entries);
            let (tags, copy) =
                (self.deadlines.tags().get(slot).cloned(), self.deadlines.copies().get(slot));
            let entry = self.take(slot, Removal::Other);
            let arrival = arrival(entry.hash().into(), weight, cost);
            other.policy.before_insert(arrival, &mut other.entries);
            other.resize_a_little();
            let slot = other.entries.table.insert(entry);
            other.policy.on_insert(slot, arrival, &mut other.entries);
            other.entries.weight += weight;
            other.entries.weights.set(slot, weight);
            other.describe(
                slot,
                self.deadlines.in_use().then_some(moments),
                Details { tags, age: 0, copy },
            );
        }
    }
}
