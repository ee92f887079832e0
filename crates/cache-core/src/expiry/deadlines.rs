//! The deadlines of one shard's entries.
//!
//! The exact moments are in columns, which exist only for the options in use. A hit does not read
//! them. Each entry instead carries one [`Stamp`], until which it is certain to be fresh and to need
//! no new idle deadline, and a hit compares that with the coarse clock.
//!
//! An entry whose tag was invalidated counts as having expired for ever, so no grace covers it.

use std::ops::Range;

use super::copies::{Copies, CopyMark};
use super::due_tree::DueTree;
use super::rules::{Ages, Rules};
use super::timeline::{COARSE_LAG, CoarseClock, CoarseTime, NEVER, Nanos, Stamp, Timeline, ttl_of};
use crate::table::{Column, Slot};
use crate::tags::{Tags, TagsBySlot};
use crate::ttl::Ttl;

/// Under the system clock, hits leave an idle deadline alone for up to this fraction of the time to
/// idle after it was last put off. So most hits write nothing.
const IDLE_SLACK: Nanos = 1024;
/// A shorter lifetime starts by the exact clock, since a scheduler tick of 4 ms would be more than
/// that fraction of it.
const SHORTEST_COARSE_SPAN: Nanos = 4_000_000 * IDLE_SLACK;

/// Where an entry stands in its life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    Fresh,
    /// Alive, and older than `refresh_after`.
    RefreshDue,
    /// Expired this long ago.
    Expired(Nanos),
}

#[repr(C)]
pub(crate) struct Deadlines {
    /// From this moment on, hits take the exact path and so notice that entries are due.
    exact_from: Stamp,
    /// False until an entry depends on the clock.
    in_use: bool,
    timeline: Timeline,
    rules: Rules,
    /// The lesser of the time to idle and the time until a refresh.
    shortest_rule: Nanos,
    /// The longest that a new entry's stamp can last, plus the coarse clock's lag.
    longest_stamp: Nanos,
    ttl_ends: Column<NEVER>,
    idle_ends: Column<NEVER>,
    /// When each was loaded, less what [`Self::usual_load`] makes of its TTL. So under one TTL for all it is unused.
    load_offsets: Column<0>,
    /// 1 for an expired entry that is kept for its grace, and has been counted in `stale_count`.
    stale: Column<0>,
    stale_count: usize,
    tags: TagsBySlot,
    copies: Copies,
    /// An entry is due when it expires and, if it is then kept, again when its grace ends.
    due: DueTree,
}

impl Deadlines {
    pub(crate) fn new(timeline: Timeline, rules: Rules) -> Self {
        let shortest_rule = rules.idle.min(rules.refresh);
        let until_renewal =
            if rules.idle == NEVER { NEVER } else { rules.idle / IDLE_SLACK + COARSE_LAG };
        Self {
            exact_from: Stamp::NEVER,
            in_use: false,
            timeline,
            rules,
            shortest_rule,
            longest_stamp: shortest_rule.min(until_renewal),
            ttl_ends: Column::default(),
            idle_ends: Column::default(),
            load_offsets: Column::default(),
            stale: Column::default(),
            stale_count: 0,
            tags: TagsBySlot::default(),
            copies: Copies::default(),
            due: DueTree::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn in_use(&self) -> bool {
        self.in_use
    }

    #[inline(always)]
    pub(crate) fn rules(&self) -> &Rules {
        &self.rules
    }

    #[inline(always)]
    pub(crate) fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    pub(crate) fn set_timeline(&mut self, timeline: Timeline) {
        self.timeline = timeline;
    }

    /// The present, if any entry here depends on it.
    #[inline(always)]
    pub(crate) fn now(&self) -> Nanos {
        if self.in_use { self.timeline.now() } else { 0 }
    }

    /// The expired entries that [`Self::take_due`] has met and kept for their grace.
    pub(crate) fn stale_count(&self) -> usize {
        self.stale_count
    }

    /// No entry expires or outlasts its grace before this moment.
    #[inline(always)]
    pub(crate) fn next_due(&self) -> Nanos {
        self.due.earliest()
    }

    #[inline]
    pub(crate) fn expires_at(&self, slot: Slot) -> Nanos {
        self.ttl_ends.get(slot).min(self.idle_ends.get(slot))
    }

    #[inline(always)]
    pub(crate) fn is_expired(&self, slot: Slot, now: Nanos) -> bool {
        (self.next_due() <= now || self.stale_count > 0) && self.expires_at(slot) <= now
            || self.tags.is_invalidated(slot)
    }

    #[inline(always)]
    pub(crate) fn tags(&self) -> &TagsBySlot {
        &self.tags
    }

    pub(crate) fn set_tags(&mut self, slot: Slot, tags: Tags) {
        self.tags.set(slot, tags);
    }

    pub(crate) fn copies(&self) -> &Copies {
        &self.copies
    }

    pub(crate) fn set_copy(&mut self, slot: Slot, mark: CopyMark) {
        self.copies.set(slot, mark);
    }

    /// Forgets the entry's tags, and that it is a copy.
    #[inline(always)]
    pub(crate) fn remove_details(&mut self, slot: Slot) {
        self.tags.remove(slot);
        self.copies.remove(slot);
    }

    /// When an entry with the usual TTL was loaded, if that ends at `ttl_end`. Zero is an unknown time.
    #[inline(always)]
    fn usual_load(&self, ttl_end: Nanos) -> Nanos {
        if ttl_end == NEVER { 0 } else { ttl_end.wrapping_sub(self.rules.usual_ttl) }
    }

    #[inline]
    fn loaded_at(&self, slot: Slot) -> Option<Nanos> {
        let moment =
            self.usual_load(self.ttl_ends.get(slot)).wrapping_add(self.load_offsets.get(slot));
        (moment != 0 && self.rules.ages != Ages::None).then_some(moment)
    }

    pub(crate) fn time_since_load(&self, slot: Slot, now: Nanos) -> Option<Nanos> {
        self.loaded_at(slot).map(|loaded| now.saturating_sub(loaded))
    }

    #[inline]
    pub(crate) fn refresh_start(&self, slot: Slot) -> Nanos {
        match self.rules.refresh {
            NEVER => NEVER,
            span => self.loaded_at(slot).map_or(NEVER, |loaded| loaded.saturating_add(span)),
        }
    }

    #[inline]
    pub(crate) fn age(&self, slot: Slot, now: Nanos) -> Age {
        match now.checked_sub(self.expires_at(slot)) {
            _ if self.tags.is_invalidated(slot) => Age::Expired(NEVER),
            Some(overdue) => Age::Expired(overdue),
            None if now >= self.refresh_start(slot) => Age::RefreshDue,
            None => Age::Fresh,
        }
    }

    pub(crate) fn is_past_grace(&self, slot: Slot, now: Nanos) -> bool {
        now >= self.expires_at(slot).saturating_add(self.rules.grace())
            || self.tags.is_invalidated(slot)
    }

    /// The time that the entry has left if nobody uses it, unless it has expired.
    pub(crate) fn time_left(&self, slot: Slot) -> Option<Ttl> {
        let left = match self.expires_at(slot) {
            NEVER => NEVER,
            end => end.saturating_sub(self.now()),
        };
        (left > 0 && !self.tags.is_invalidated(slot)).then(|| ttl_of(left))
    }

    /// The TTL that, counted from `now`, ends when this live entry's does.
    pub(crate) fn ttl_left(&self, slot: Slot, now: Nanos) -> Nanos {
        match self.ttl_ends.get(slot) {
            NEVER => NEVER,
            end => end - now,
        }
    }

    /// The `time` for [`Self::is_surely_fresh`].
    #[inline(always)]
    pub(crate) fn coarse_time(&self) -> Option<CoarseTime> {
        self.timeline.coarse_clock().filter(|_| self.in_use).map(CoarseClock::time)
    }

    /// Whether a hit on the entry with this stamp can ignore time altogether.
    #[inline(always)]
    pub(crate) fn is_surely_fresh(&self, stamp: Stamp, time: Option<CoarseTime>) -> bool {
        if let Some(time) = time {
            if stamp.is_after(time) && self.exact_from.is_after(time) {
                return true;
            }
            crate::raw::cold_path();
        }
        stamp.is_never()
    }

    /// A present that is exact enough for a write with this TTL, given that nothing in the cache is
    /// due before `next_due`. If it is the coarse clock's, the entry's life starts a tick early.
    #[inline(always)]
    pub(crate) fn now_for_write(&self, ttl: Nanos, next_due: Nanos) -> Nanos {
        if ttl.min(self.shortest_rule) >= SHORTEST_COARSE_SPAN {
            if let Some(now) = self.timeline.coarse_clock().map(CoarseClock::now) {
                if now + COARSE_LAG < next_due && self.stale_count == 0 {
                    return now;
                }
            }
        }
        self.timeline.now()
    }

    /// A present that is exact enough to judge this entry, read as cheaply as possible.
    pub(crate) fn now_for(&self, slot: Slot) -> Nanos {
        let clock =
            self.timeline.coarse_clock().filter(|_| self.rules.idle >= SHORTEST_COARSE_SPAN);
        let coarse = clock.map(CoarseClock::now).filter(|&now| now < self.surely_fresh_until(slot));
        coarse.unwrap_or_else(|| self.timeline.now())
    }

    /// By the coarse clock.
    #[inline]
    fn surely_fresh_until(&self, slot: Slot) -> Nanos {
        self.fresh_until(slot).saturating_sub(COARSE_LAG)
    }

    #[inline]
    fn fresh_until(&self, slot: Slot) -> Nanos {
        self.expires_at(slot).min(self.refresh_start(slot)).min(self.copies.quick_hits_until(slot))
    }

    /// Puts off a live entry's idle deadline. Returns its new stamp, if the deadline moved.
    pub(crate) fn renew(&self, slot: Slot, now: Nanos) -> Option<Stamp> {
        let slack = self.timeline.coarse_clock().map_or(0, |_| self.rules.idle / IDLE_SLACK);
        let end = now.saturating_add(self.rules.idle);
        // Half, since a stamp is rounded down and so runs out before the whole slack has passed.
        (end.saturating_sub(self.idle_ends.get(slot)) > slack / 2).then(|| {
            self.idle_ends.raise(slot, end);
            if self.tags.get(slot).is_some() {
                return Stamp::START;
            }
            Stamp::before(self.surely_fresh_until(slot).min(now.saturating_add(slack)))
        })
    }

    /// Starts the life of the entry in `slot`, in place of any before it.
    #[inline(always)]
    pub(crate) fn start(&mut self, slot: Slot, ttl: Nanos, now: Nanos) {
        if self.in_use || self.rules.needs_clock(ttl) {
            let [ttl, idle] = [ttl, self.rules.idle].map(|span| now.saturating_add(span));
            let is_dated = ttl != NEVER || self.rules.ages == Ages::All;
            self.set(slot, Moments { ttl, idle, loaded: is_dated.then_some(now) });
        }
    }

    /// The stamp of an entry whose life starts now.
    #[inline(always)]
    pub(crate) fn first_stamp(&self, ttl: Nanos, now: Nanos) -> Stamp {
        match ttl.min(self.longest_stamp) {
            NEVER => Stamp::NEVER,
            span => Stamp::before(now.saturating_add(span).saturating_sub(COARSE_LAG)),
        }
    }

    /// The stamp of an entry whose moments, tags or mark have been set by hand.
    pub(crate) fn stamp(&self, slot: Slot) -> Stamp {
        // Each hit must check its tags, and the first must put off its idle deadline.
        if self.tags.get(slot).is_some() || self.rules.idle != NEVER {
            return Stamp::START;
        }
        Stamp::surely_before(self.fresh_until(slot))
    }

    pub(crate) fn moments(&self, slot: Slot) -> Moments {
        let [ttl, idle] = [&self.ttl_ends, &self.idle_ends].map(|column| column.get(slot));
        Moments { ttl, idle, loaded: self.loaded_at(slot) }
    }

    /// Gives the entry in `slot` its moments, in place of any before it.
    #[inline(always)]
    pub(crate) fn set(&mut self, slot: Slot, moments: Moments) {
        self.in_use = true;
        self.forget(slot);
        self.ttl_ends.set(slot, moments.ttl);
        if self.rules.idle != NEVER {
            self.idle_ends.set(slot, moments.idle);
        }
        if self.rules.ages != Ages::None {
            let offset = moments.loaded.unwrap_or(0).wrapping_sub(self.usual_load(moments.ttl));
            self.load_offsets.set(slot, offset);
        }
        self.schedule(slot, moments.ttl.min(moments.idle));
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, slot: Slot) {
        if self.in_use {
            let is_idle = self.rules.idle != NEVER;
            (if is_idle { &self.idle_ends } else { &self.ttl_ends }).prefetch(slot);
            self.due.prefetch(slot);
        }
    }

    /// The entry in `slot` has left. Its moments stay, since clearing them would cost a cache miss,
    /// so the searches for what is due must be told which slots are occupied.
    #[inline(always)]
    pub(crate) fn forget(&mut self, slot: Slot) {
        if self.stale_count > 0 {
            self.stale_count -= self.stale.get(slot) as usize;
            self.stale.set(slot, 0);
        }
    }

    /// Follows an entry that a resize has moved.
    #[inline]
    pub(crate) fn relocate(&mut self, from: Slot, to: Slot) {
        self.tags.relocate(from, to);
        self.copies.relocate(from, to);
        if self.in_use {
            self.ttl_ends.copy(from, to);
            self.idle_ends.copy(from, to);
            self.load_offsets.copy(from, to);
            self.stale.copy(from, to);
            self.stale.set(from, 0);
            self.schedule(to, self.due_at(to));
        }
    }

    /// Frees the memory of all other slots, which must be vacant.
    pub(crate) fn retain(&mut self, slots: &Range<Slot>) {
        self.ttl_ends.retain(slots);
        self.idle_ends.retain(slots);
        self.load_offsets.retain(slots);
        self.copies.retain(slots);
        self.stale.retain(slots);
        self.due.retain(slots);
    }

    /// Looks at the block that is due first, and returns an entry of it that must leave now. The
    /// caller must remove that entry. Entries come in the order of their deadlines.
    pub(crate) fn take_due(
        &mut self,
        now: Nanos,
        is_occupied: impl Fn(Slot) -> bool,
    ) -> Option<Slot> {
        let block = self.due.earliest_block();
        let (mut slot, mut first, mut second) = (block.start, NEVER, NEVER);
        for candidate in block.filter(|&slot| is_occupied(slot)) {
            let moment = self.due_at(candidate);
            second = second.min(moment.max(first));
            if moment < first {
                (slot, first) = (candidate, moment);
            }
        }
        // If the bound was too low, another block may hold an earlier deadline.
        let is_due = first <= self.next_due().min(now);
        let must_leave = is_due && self.is_past_grace(slot, now);
        if is_due && !must_leave {
            self.stale.set(slot, 1);
            self.stale_count += 1;
            first = self.due_at(slot).min(second);
        }
        self.due.set_bound(slot, if must_leave { second } else { first });
        self.follow_due();
        must_leave.then_some(slot)
    }

    /// Calls `visit` with each expired entry that has not been counted as stale, and with some
    /// vacant slots.
    pub(crate) fn for_each_due(&self, now: Nanos, mut visit: impl FnMut(Slot)) {
        self.due.for_each_candidate(now, &mut |slot| {
            if self.due_at(slot) <= now {
                visit(slot);
            }
        });
    }

    #[inline]
    fn due_at(&self, slot: Slot) -> Nanos {
        self.expires_at(slot).saturating_add(self.stale.get(slot) * self.rules.grace())
    }

    #[inline(always)]
    fn schedule(&mut self, slot: Slot, moment: Nanos) {
        let is_first = moment < self.next_due();
        self.due.lower(slot, moment);
        if is_first {
            self.follow_due();
        }
    }

    /// Rounds up, so that a hit that takes the exact path for this reason does find something due.
    fn follow_due(&mut self) {
        self.exact_from = Stamp::after(self.next_due());
    }
}

/// When an entry's TTL ends, when it idles out, and when it was loaded, if that is known.
#[derive(Clone, Copy)]
pub(crate) struct Moments {
    pub(crate) ttl: Nanos,
    pub(crate) idle: Nanos,
    pub(crate) loaded: Option<Nanos>,
}
