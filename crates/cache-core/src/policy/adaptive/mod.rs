//! The adaptive policy.
//!
//! New keys wait in a FIFO *window*, and those that are used again move on to *main*. Main is a
//! CLOCK: an entry that reaches its front goes round again at the price of one use, and leaves if
//! it has none. Keys that left are remembered as *ghosts*. A returning ghost enters main only if
//! it was used more recently than main's victim, so a loop larger than the cache cannot flush it.
//! A ghost that has only just left shows that its queue was too short, and moves room to it.
//!
//! A key's ghost is looked for one arrival late, so that its memory can be fetched in the meantime.
//! Waiting for it would take a third of an insert.
//!
//! Sizes are shares of the present number of entries, not of the limit. That is why weights,
//! shards and a changed limit need no special case.

mod ghosts;
mod ring;
mod usage;

use std::ops::Range;

use super::contract::{Entries, EvictionPolicy, PolicyMeta, Removal};
use crate::table::Slot;
use ghosts::{Ghost, Ghosts};
use ring::Ring;
use usage::{Queue, Tick, Usage};

/// Entries by which the window grows or shrinks on a near miss.
const STEP: u32 = 2;
/// A ghost is a near miss until its queue has evicted this fraction of the entries: 1 in 20.
const NEAR_MISS: u32 = 20;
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
    /// The number of entries when `slack` and `window_target` were last computed.
    tuned_for: u32,
    /// The room that near misses have asked the window to have.
    wanted_window: u32,
    /// `wanted_window`, held to between 1% and 90% of the entries.
    window_target: u32,
    /// Where the entry on its way in will go.
    arriving: Option<Queue>,
    /// The hash of the entry at the back of the window, until its ghost has been looked for.
    newcomer: Option<u32>,
    window: Ring<Waiting>,
    main: Ring<Slot>,
    ghosts: Ghosts,
}

impl Adaptive {
    /// Computes what depends on the number of entries, if that has changed noticeably.
    #[inline(always)]
    fn tune(&mut self, len: u32) {
        if len.abs_diff(self.tuned_for) > self.slack {
            self.retune(len);
        }
    }

    #[cold]
    fn retune(&mut self, len: u32) {
        (self.tuned_for, self.slack) = (len, len / SLACK);
        self.window_target = self.wanted_window.min(len - len.div_ceil(10)).max(len / 100).max(1);
        self.window.trim();
        self.main.trim();
    }

    /// Looks for the ghost of the last arrival, unless that has been done.
    #[inline(always)]
    fn recognise_newcomer(&mut self, entries: &mut impl Entries) {
        if let Some(hash) = self.newcomer.take()
            && let Some(ghost) = self.ghosts.take(hash, self.now)
        {
            self.readmit(ghost, entries);
        }
    }

    /// Learns from the last arrival, which has been here before, and may move it to main.
    #[inline(never)]
    fn readmit(&mut self, ghost: Ghost, entries: &mut impl Entries) {
        let len = entries.len() as u32;
        if ghost.evictions_since < (len / NEAR_MISS).max(2) {
            self.wanted_window = match ghost.queue {
                Queue::Window => self.window_target + STEP,
                Queue::Main => self.window_target.saturating_sub(STEP),
            };
            self.retune(len);
        }
        let main_has_room = self.window.len() > self.window_target + 1;
        let deserves_main = main_has_room
            || self.main_victim(entries).is_none_or(|victim| {
                self.now.since(Usage::of(entries.meta(victim)).last()) > ghost.unused_for
            });
        if deserves_main && let Some(Waiting { slot, .. }) = self.window.pop_back() {
            let meta = entries.meta_mut(slot);
            self.join_main(slot, Usage::unused(Queue::Main, Usage::of(meta).last()), meta);
        }
    }

    /// Moves entries that were used again from the front of the window to main. Returns the first
    /// that was not, if the window is too long.
    #[inline(always)]
    fn window_victim(&mut self, entries: &mut impl Entries) -> Option<(Waiting, Usage)> {
        let arriving = u32::from(self.arriving == Some(Queue::Window));
        let mut promoted = 0;
        while self.window.len() + arriving > self.window_target || self.main.len() == 0 {
            let waiting = self.window.first()?;
            let meta = entries.meta_mut(waiting.slot);
            let usage = Usage::of(meta);
            // Uses in the first 60% of the wait are one burst, and predict no further use.
            let waited = u64::from(usage.last().since(waiting.arrived));
            let used_again = usage.uses() > 0 && waited * 5 >= u64::from(self.window_target) * 3;
            if !used_again || promoted == MAX_SWEEP {
                return Some((waiting, usage));
            }
            promoted += 1;
            self.join_main(waiting.slot, Usage::unused(Queue::Main, usage.last()), meta);
            self.advance_window(entries);
        }
        None
    }

    /// Turns main until its front entry has no uses left.
    #[inline(never)]
    fn main_victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        for _ in 0..MAX_SWEEP {
            let slot = self.main.first()?;
            let meta = entries.meta_mut(slot);
            let usage = Usage::of(meta);
            if usage.uses() == 0 {
                return Some(slot);
            }
            self.join_main(slot, usage.with_one_use_less(), meta);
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
    fn before_insert(&mut self, hash: u32, entries: &mut impl Entries) {
        self.ghosts.prefetch(hash);
        self.tune(entries.len() as u32);
        self.recognise_newcomer(entries);
        self.now.advance();
        // Until the first eviction nothing competes for main, so it fills first.
        self.arriving = Some(if self.ghosts.is_unused() { Queue::Main } else { Queue::Window });
    }

    #[inline(always)]
    fn on_insert(&mut self, slot: Slot, hash: u32, entries: &mut impl Entries) {
        let meta = entries.meta_mut(slot);
        if self.arriving.take() == Some(Queue::Main) {
            self.join_main(slot, Usage::unused(Queue::Main, self.now), meta);
        } else {
            Usage::unused(Queue::Window, self.now).store_in(meta);
            meta.exclusive = self.window.push_back(Waiting { slot, hash, arrived: self.now });
            self.newcomer = Some(hash);
        }
    }

    #[inline(always)]
    fn on_overwrite(&mut self, slot: Slot, entries: &mut impl Entries) {
        self.on_hit(entries.meta(slot));
    }

    #[inline(always)]
    fn on_hit(&self, meta: &PolicyMeta) {
        // An entry that is not written stays in the caches of all the cores that read it.
        let usage = Usage::of(meta);
        if !usage.is_hot(self.now, self.slack) && usage.used_at(self.now) != usage {
            usage.used_at(self.now).store_in(meta);
        }
    }

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        self.tune(entries.len() as u32);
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
            (slot, entries.hash(slot), Usage::of(entries.meta(slot)))
        };
        self.ghosts.grow_for(entries.len());
        self.ghosts.remember(hash, usage.queue(), usage.last(), true);
        Some(slot)
    }

    #[inline(always)]
    fn likely_victim(&self) -> Option<Slot> {
        self.window.first().map(|waiting| waiting.slot)
    }

    fn on_remove(&mut self, slot: Slot, why: Removal, entries: &mut impl Entries) {
        self.recognise_newcomer(entries);
        let (hash, meta) = (entries.hash(slot), entries.meta(slot));
        let (usage, position) = (Usage::of(meta), meta.exclusive);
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
        self.ghosts.remember(hash, usage.queue(), usage.last(), why == Removal::Evicted);
    }

    fn on_move(&mut self, _: Slot, to: Slot, entries: &mut impl Entries) {
        let meta = entries.meta(to);
        match Usage::of(meta).queue() {
            Queue::Window => self.window.at(meta.exclusive).slot = to,
            Queue::Main => *self.main.at(meta.exclusive) = to,
        }
    }

    fn on_resize(&mut self, len: usize, _: &Range<Slot>) {
        self.retune(len as u32);
        self.ghosts.shrink_for(len);
    }
}
