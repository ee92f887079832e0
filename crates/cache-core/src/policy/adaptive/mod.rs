//! The adaptive policy.
//!
//! New keys wait in a FIFO *window*, and those that are used again move on to *main*. Main is a
//! CLOCK: an entry that reaches its front goes round again at the price of one use, and leaves if
//! it has none. Keys that left are remembered as *ghosts*. A returning ghost enters main only if
//! it was used well after main's victim, so a loop larger than the cache cannot flush it. Any miss
//! on a ghost, whether or not an insert follows, moves room towards the queue that the ghost left.
//!
//! A key's ghost is looked for one arrival late, so that its memory can be fetched in the meantime.
//! Waiting for it would take a third of an insert.
//!
//! Sizes are shares of the shard's present weight, not of the limit. That is why shards and a
//! changed limit need no special case.

mod balance;
mod ghosts;
mod ring;
mod usage;

use std::num::Wrapping;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::contract::{Arrival, Entries, EvictionPolicy, IgnoredHits, Metas, PolicyMeta, Removal};
use super::cost::{DOUBLING, log2};
use super::standing::{Standing, Tuning};
use crate::table::Slot;
use balance::Balance;
use ghosts::{Ghost, Ghosts, Record};
use ring::Ring;
use usage::{Queue, Tick, Usage};

/// The most entries that one search passes over, so that no insert pays for a long run of hits.
const MAX_SWEEP: u32 = 512;
/// A hit on a hot entry records its time only if that moves it by this fraction of the entries.
const SLACK: u32 = 64;

/// An entry in the window.
#[derive(Clone, Copy, Default)]
struct Waiting {
    slot: Slot,
    /// A copy, so that its ghost's memory can be fetched at the same time as its own.
    hash: u32,
    arrived: Tick,
}

/// An entry's `PolicyMeta` holds its [`Usage`] and its position in its queue.
/// What hits read comes first, to share a cache line with the shard's lock.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Adaptive {
    /// It advances on arrivals only, so that hits need not write it.
    now: Tick,
    slack: u32,
    /// The hash of a key that a read missed since the last arrival, or zero.
    missed: AtomicU32,
    /// Where the entry on its way in will go, unless it is a new key for the window.
    arriving: Option<Queue>,
    /// The hash of the entry at the back of the window, until its ghost has been looked for.
    newcomer: Option<u32>,
    /// Half the usual age of main's victims. A younger entry goes round again even without a use.
    least_victim_age: u32,
    /// It includes a new key from `before_insert` on, and so can wrap until room has been made.
    window_weight: Wrapping<u64>,
    window: Ring<Waiting>,
    main: Ring<Slot>,
    ghosts: Ghosts,
    balance: Balance,
}

impl Adaptive {
    /// Computes what depends on the shard's size, if its weight has changed noticeably.
    #[inline(always)]
    fn tune(&mut self, entries: &impl Entries) {
        if entries.total_weight().abs_diff(self.balance.total())
            > self.balance.total() / u64::from(SLACK)
        {
            self.retune(entries);
        }
    }

    #[cold]
    fn retune(&mut self, entries: &impl Entries) {
        self.balance.resize(entries.total_weight(), entries.len());
        self.slack = entries.len() as u32 / SLACK;
        self.ghosts.scale_to(entries.total_weight());
        self.window.trim();
        self.main.trim();
    }

    /// Looks for the ghost of the last arrival, unless that has been done.
    #[inline(always)]
    fn recognise_newcomer(&mut self, entries: &mut impl Entries) {
        if let Some(hash) = self.newcomer.take() {
            if let Some(record) = self.ghosts.take(hash) {
                self.readmit(record, entries);
            }
        }
    }

    /// Returns the age of main's victim, which tells whether LRU would still have had the key.
    #[inline(always)]
    fn learn(&mut self, ghost: Ghost, is_answered: bool, entries: &mut impl Entries) -> u32 {
        let victim = self.main_victim(entries);
        let age =
            victim.map_or(u32::MAX, |slot| self.now.since(Usage::of(entries.meta(slot)).last()));
        if let Some(distance) = ghost.distance {
            self.balance.learn(ghost.queue, distance, is_answered, age > ghost.unused_for);
        }
        age
    }

    /// Learns from a miss that the present arrival does not answer.
    #[inline(never)]
    fn learn_from_miss(&mut self, hash: u32, entries: &mut impl Entries) {
        if let Some(ghost) = self.ghosts.visit(hash, self.now) {
            self.learn(ghost, false, entries);
        }
    }

    /// Learns from the last arrival, which has been here before, and may move it to main.
    #[inline(never)]
    fn readmit(&mut self, record: Record, entries: &mut impl Entries) {
        let ghost = self.ghosts.read(record, self.now);
        let victim_age = self.learn(ghost, true, entries);
        let Some(Waiting { slot, .. }) = self.window.get(self.window.len() - 1) else { return };
        let weight = entries.weight(slot);
        let main_has_room = self.window_weight.0 - weight > self.balance.window_target();
        if main_has_room || victim_age / 4 > ghost.unused_for / 3 {
            self.window.pop_back();
            self.window_weight -= weight;
            let meta = entries.meta_mut(slot);
            self.join_main(slot, Usage::unused(Queue::Main, Usage::of(meta).last()), meta);
        }
    }

    /// Moves entries that were used again from the front of the window to main. Returns the first
    /// that was not, if the window is too heavy.
    #[inline(always)]
    fn window_victim(&mut self, entries: &mut impl Entries) -> Option<(Waiting, Usage)> {
        let mut promoted = 0;
        while self.window_weight.0 > self.balance.window_target() || self.main.len() == 0 {
            let waiting = self.window.first()?;
            let usage = Usage::of(entries.meta(waiting.slot));
            // Uses in the first 75% of the wait are one burst, and predict no further use.
            let waited = u64::from(usage.last().since(waiting.arrived));
            let used_again = usage.uses() > 0 && waited * 4 >= u64::from(self.window.len()) * 3;
            if !used_again || promoted == MAX_SWEEP {
                return Some((waiting, usage));
            }
            promoted += 1;
            self.window_weight -= entries.weight(waiting.slot);
            let meta = entries.meta_mut(waiting.slot);
            self.join_main(waiting.slot, Usage::unused(Queue::Main, usage.last()), meta);
            self.advance_window(entries);
        }
        None
    }

    /// Turns main until its front entry has no uses left, and was not used just now.
    #[inline(never)]
    fn main_victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        for _ in 0..MAX_SWEEP {
            let slot = self.main.first()?;
            let meta = entries.meta_mut(slot);
            let usage = Usage::of(meta);
            if usage.uses() > 0 {
                self.join_main(slot, usage.with_one_use_less(), meta);
            } else if self.now.since(usage.last()) < self.least_victim_age {
                // Each exception lowers the bar, so that it cannot stay out of every entry's reach.
                self.least_victim_age -= self.least_victim_age.div_ceil(256);
                self.join_main(slot, usage, meta);
            } else {
                return Some(slot);
            }
            self.advance_main(entries);
        }
        self.main.first()
    }

    #[inline(always)]
    fn join_main(&mut self, slot: Slot, usage: Usage, meta: &mut PolicyMeta) {
        usage.store_in(meta);
        meta.exclusive = self.main.push_back(slot);
    }

    /// Drops the window's front cell, and starts fetching what a later eviction will need.
    #[inline(always)]
    fn advance_window(&mut self, entries: &impl Entries) {
        self.window.pop_front();
        entries.prefetch_owned(|| self.window.first().map(|next| next.slot));
        if let Some(later) = self.window.get(1) {
            entries.prefetch(later.slot);
            self.ghosts.prefetch(later.hash);
        }
    }

    /// As `advance_window`. Main is often turned several cells at once, so this looks further.
    #[inline(always)]
    fn advance_main(&mut self, entries: &impl Entries) {
        self.main.pop_front();
        if let Some(later) = self.main.get(8) {
            entries.prefetch(later);
        }
    }
}

impl EvictionPolicy for Adaptive {
    #[inline(always)]
    fn before_insert(&mut self, new: Arrival, entries: &mut impl Entries) {
        self.ghosts.prefetch(new.hash);
        self.tune(entries);
        self.recognise_newcomer(entries);
        let missed = std::mem::take(self.missed.get_mut());
        if missed != new.hash && missed != 0 {
            self.learn_from_miss(missed, entries);
        }
        self.now.advance();
        // Until the first eviction nothing competes for main, so it fills first.
        if self.ghosts.is_unused() {
            self.arriving = Some(Queue::Main);
        } else {
            self.window_weight += new.weight;
        }
    }

    #[inline(always)]
    fn on_insert(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        let (hash, meta) = (new.hash, entries.meta_mut(slot));
        let arriving = self.arriving.take();
        if arriving == Some(Queue::Main) {
            self.join_main(slot, Usage::unused(Queue::Main, self.now), meta);
        } else {
            if arriving.is_some() {
                self.window_weight += new.weight;
            }
            Usage::unused(Queue::Window, self.now).store_in(meta);
            meta.exclusive = self.window.push_back(Waiting { slot, hash, arrived: self.now });
            self.newcomer = Some(hash);
        }
    }

    #[inline(always)]
    fn on_overwrite(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        if Usage::of(entries.meta(slot)).queue() == Queue::Window {
            self.window_weight += new.weight.wrapping_sub(entries.weight(slot));
        }
        if !self.ignored_hits().contains(entries.meta(slot)) {
            self.on_hit(entries.meta(slot));
        }
    }

    #[inline(always)]
    fn on_miss(&self, hash: u32) {
        if self.missed.load(Relaxed) == 0 {
            self.missed.store(hash, Relaxed);
        }
    }

    #[inline(always)]
    fn ignored_hits(&self) -> IgnoredHits {
        Usage::hot(self.now, self.slack)
    }

    #[inline(always)]
    fn on_hit(&self, meta: &PolicyMeta) {
        let usage = Usage::of(meta);
        if usage.used_at(self.now) != usage {
            usage.used_at(self.now).store_in(meta);
        }
    }

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        self.tune(entries);
        self.recognise_newcomer(entries);
        let from_window = self.window_victim(entries).map(|(waiting, _)| waiting.slot);
        from_window.or_else(|| self.main_victim(entries))
    }

    #[inline(always)]
    fn evict(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        let (slot, hash, usage) = if let Some((waiting, usage)) = self.window_victim(entries) {
            self.advance_window(entries);
            (waiting.slot, waiting.hash, usage)
        } else {
            let slot = self.main_victim(entries)?;
            self.advance_main(entries);
            let usage = Usage::of(entries.meta(slot));
            let (old, new) = (self.least_victim_age, self.now.since(usage.last()) / 2);
            self.least_victim_age = ((u64::from(old) * 15 + u64::from(new) + 8) / 16) as u32;
            (slot, entries.hash(slot), usage)
        };
        self.ghosts.grow_for(entries.len());
        let weight = entries.weight(slot);
        if usage.queue() == Queue::Window {
            self.window_weight -= weight;
        }
        self.ghosts.remember(hash, usage, Some(weight));
        Some(slot)
    }

    fn on_remove(&mut self, slot: Slot, why: Removal, entries: &mut impl Entries) {
        self.recognise_newcomer(entries);
        let (hash, meta) = (entries.hash(slot), entries.meta(slot));
        let (usage, position, weight) = (Usage::of(meta), meta.exclusive, entries.weight(slot));
        if usage.queue() == Queue::Window {
            self.window_weight -= weight;
        }
        let moved = match usage.queue() {
            Queue::Window => self.window.remove(position).map(|waiting| waiting.slot),
            Queue::Main => self.main.remove(position),
        };
        if let Some(moved) = moved {
            entries.meta_mut(moved).exclusive = position;
        }
        match why {
            Removal::Rewritten => return self.arriving = Some(usage.queue()),
            Removal::Evicted => self.ghosts.grow_for(entries.len()),
            // Expired and removed keys are remembered too, so that a reload regains its place.
            Removal::Other => {}
        }
        self.ghosts.remember(hash, usage, (why == Removal::Evicted).then_some(weight));
    }

    /// Entries rank by their uses, with one more for having reached main, and then by recency.
    fn standing(&self, slot: Slot, entries: &impl Entries) -> Standing {
        let usage = Usage::of(entries.meta(slot));
        let (uses, age) = (usage.uses(), self.now.since(usage.last()));
        let is_on_probation = usage.queue() == Queue::Window;
        let class = uses + u32::from(!is_on_probation);
        let staleness = (log2(age as f32 + 1.0) / (DOUBLING / 512)) as u32;
        let rank = (class << 14 | (0x3fff - staleness)) as u16;
        Standing { rank, uses, age, is_on_probation }
    }

    fn on_restore(&mut self, slot: Slot, new: Arrival, was: Standing, entries: &mut impl Entries) {
        self.recognise_newcomer(entries);
        let (meta, last) = (entries.meta_mut(slot), self.now.before(was.age));
        if was.is_on_probation {
            self.window_weight += new.weight;
            Usage::unused(Queue::Window, last).with_uses(was.uses).store_in(meta);
            meta.exclusive = self.window.push_back(Waiting { slot, hash: new.hash, arrived: last });
        } else {
            self.join_main(slot, Usage::unused(Queue::Main, last).with_uses(was.uses), meta);
        }
    }

    fn tuning(&self) -> Option<Tuning> {
        let (probation_share, victim_age) = (self.balance.window_share(), self.least_victim_age);
        (!self.ghosts.is_unused()).then_some(Tuning { probation_share, victim_age })
    }

    fn adopt(&mut self, tuning: Tuning, entries: &impl Entries) {
        if self.ghosts.is_unused() {
            self.retune(entries);
            self.balance.set_window_share(tuning.probation_share);
            self.least_victim_age = tuning.victim_age;
        }
    }

    fn on_move(&mut self, _: Slot, to: Slot, entries: &mut impl Metas) {
        let meta = entries.meta(to);
        match Usage::of(meta).queue() {
            Queue::Window => self.window.at(meta.exclusive).slot = to,
            Queue::Main => *self.main.at(meta.exclusive) = to,
        }
    }

    fn on_resize(&mut self, _: &Range<Slot>, entries: &impl Entries) {
        self.retune(entries);
        self.ghosts.shrink_for(entries.len());
    }
}
