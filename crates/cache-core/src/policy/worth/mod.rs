//! Eviction by worth: the cost of a miss, times the chance of reuse, over the weight.
//!
//! The chance of reuse is taken to be `(uses + 0.3) / age^(1/4)`, where age counts the new keys that
//! have arrived since the last use. The victim is the least worthy of a sample, so a hit writes only
//! its own entry. Entries lie in the order of their hashes, so neighbours are as good as a random
//! sample and much cheaper to read.
//!
//! Everything is computed in logarithms, which turns the products into sums.

mod ghosts;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::contract::{Arrival, Entries, EvictionPolicy, IgnoredHits, Metas, PolicyMeta, Removal};
use super::cost::{Cost, DOUBLING, log2};
use super::standing::Standing;
use crate::table::Slot;
use ghosts::Ghosts;

const SAMPLE: usize = 32;
/// A power of two, and more than the cells that are read at once for a sample.
const RUN: usize = 64;
const MAX_USES: u32 = 15;
/// What an entry that was never reused counts for, in uses.
const FIRST_USE: f32 = 0.3;
/// Uses count once if fewer keys than this fraction of the entries arrive between them.
const BURST: usize = 100;
/// An entry that goes unused for `n` times this many turnovers of its shard loses `n²` doublings of
/// worth. So no cost keeps it for more than about 100 turnovers.
const TURNOVERS_PER_DOUBLING: f32 = 10.0;

/// `PolicyMeta::shared` holds the uses in its low bits, and the time of the last use above them.
const TICK: u32 = MAX_USES + 1;
/// `PolicyMeta::exclusive` holds this, less the logarithm of cost over weight. It is zero in a
/// vacant slot, which therefore ranks below every entry as a victim and needs no test of its own.
const CHEAPNESS_BASE: i32 = 8_192 * DOUBLING;
const MOST_DECAY: f32 = 1_024.0;

#[repr(C)]
pub(crate) struct Worth {
    /// It advances by a [`TICK`] with each new key, so that hits need not write it. It wraps.
    now: u32,
    burst: u32,
    /// Where the next sample starts.
    hand: Slot,
    /// The uses and the cost that the entry on its way in inherits.
    arriving: (u32, Cost),
    /// A running mean of the known costs, for entries whose cost is unknown.
    usual_cost: Option<i32>,
    ghosts: Ghosts,
}

impl Default for Worth {
    fn default() -> Self {
        let (arriving, ghosts) = ((0, Cost::UNKNOWN), Ghosts::default());
        Self { now: 0, burst: TICK, hand: 0, arriving, usual_cost: None, ghosts }
    }
}

impl Worth {
    /// What `PolicyMeta::exclusive` must be for `new`, given the cost of the value that it replaces.
    fn cheapness(&mut self, new: Arrival, old: Cost) -> u32 {
        if let Some(cost) = new.cost.0 {
            self.usual_cost =
                Some(self.usual_cost.map_or(cost, |usual| usual + (cost - usual) / 16));
        }
        let cost = new.cost.0.or(old.0).or(self.usual_cost).unwrap_or(0);
        (CHEAPNESS_BASE - cost + log2(new.weight as f32)) as u32
    }

    /// Higher for an entry that is worth less, given the two halves of its `PolicyMeta`. It has no
    /// branch and no table, so that the compiler ranks several entries with each instruction.
    #[inline(always)]
    fn rank(&self, usage: u32, cheapness: u32, turnover: f32) -> i32 {
        let age = (self.now.wrapping_sub(usage & !MAX_USES) / TICK + 1) as i32 as f32;
        let neglect = (age * turnover) * (age * turnover);
        let doublings = if neglect < MOST_DECAY { neglect } else { MOST_DECAY };
        // From `MOST_DECAY` to twice that, a float's bits grow in proportion to it.
        let decay = ((MOST_DECAY + doublings).to_bits() - MOST_DECAY.to_bits()) as i32 * 8;
        let uses = (usage & MAX_USES) as i32 as f32 + FIRST_USE;
        cheapness as i32 + (log2(age) >> 2) + decay - log2(uses)
    }
}

/// The last argument of [`Worth::rank`], for a shard with this many entries.
#[inline(always)]
fn turnover(len: usize) -> f32 {
    1.0 / (TURNOVERS_PER_DOUBLING * len as f32)
}

impl EvictionPolicy for Worth {
    #[inline]
    fn before_insert(&mut self, new: Arrival, entries: &mut impl Entries) {
        self.now = self.now.wrapping_add(TICK);
        self.burst = (entries.len() / BURST).max(1) as u32 * TICK;
        let uses = self.ghosts.take(new.hash).map_or(0, |uses| (uses + 1).min(MAX_USES));
        self.arriving = (uses, Cost::UNKNOWN);
    }

    #[inline]
    fn on_insert(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        let (uses, old) = self.arriving;
        let exclusive = self.cheapness(new, old);
        *entries.meta_mut(slot) = PolicyMeta { shared: (self.now | uses).into(), exclusive };
    }

    #[inline(always)]
    fn ignored_hits(&self) -> IgnoredHits {
        IgnoredHits { newest: self.now | MAX_USES, span: self.burst - 1 }
    }

    #[inline(always)]
    fn on_hit(&self, meta: &PolicyMeta) {
        let uses = meta.shared.load(Relaxed) & MAX_USES;
        meta.shared.store(self.now | (uses + 1).min(MAX_USES), Relaxed);
    }

    #[inline(always)]
    fn on_miss(&self, hash: u32) {
        self.ghosts.prefetch(hash);
    }

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        let (turnover, wanted) = (turnover(entries.len()), SAMPLE.min(entries.len()));
        let (mut usages, mut cheapnesses) = ([0; RUN], [0; RUN]);
        let (mut worst, mut seen) = ((i32::MIN, 0), 0);
        while seen < wanted {
            let (first, metas) = entries.run(self.hand, (SAMPLE - seen) * 4 / 3);
            let mut len = 0;
            for ((usage, cheapness), meta) in usages.iter_mut().zip(&mut cheapnesses).zip(metas) {
                (*usage, *cheapness) = (meta.shared.load(Relaxed), meta.exclusive);
                len += 1;
            }
            // A rank's lowest bits give way to its position in the run.
            let (mut highest, mut occupied) = (i32::MIN, 0_u32);
            for (at, (&usage, &cheapness)) in (0..).zip(usages[..len].iter().zip(&cheapnesses)) {
                highest = highest.max(self.rank(usage, cheapness, turnover) & -(RUN as i32) | at);
                occupied += u32::from(cheapness != 0);
            }
            worst = worst.max((highest, first + highest as Slot % RUN as Slot));
            seen += occupied as usize;
            self.hand = first + len as Slot;
        }
        (seen > 0).then_some(worst.1)
    }

    fn on_remove(&mut self, slot: Slot, why: Removal, entries: &mut impl Entries) {
        let uses = entries.meta(slot).shared.load(Relaxed) & MAX_USES;
        if why == Removal::Rewritten {
            self.arriving = (uses, self.cost(slot, entries));
        } else {
            if why == Removal::Evicted {
                self.ghosts.fit(entries.len());
            }
            self.ghosts.remember(entries.hash(slot), uses);
        }
        entries.meta_mut(slot).exclusive = 0;
    }

    fn cost(&self, slot: Slot, entries: &impl Entries) -> Cost {
        let cheapness = entries.meta(slot).exclusive as i32;
        Cost(Some(CHEAPNESS_BASE - cheapness + log2(entries.weight(slot) as f32)))
    }

    /// The rank has 256 steps to each doubling of worth.
    fn standing(&self, slot: Slot, entries: &impl Entries) -> Standing {
        let (meta, turnover) = (entries.meta(slot), turnover(entries.len()));
        let usage = meta.shared.load(Relaxed);
        let worth =
            (CHEAPNESS_BASE - self.rank(usage, meta.exclusive, turnover)) / (DOUBLING / 256);
        Standing {
            rank: (worth + (1 << 15)).clamp(0, u16::MAX.into()) as u16,
            uses: usage & MAX_USES,
            age: self.now.wrapping_sub(usage & !MAX_USES) / TICK,
            is_on_probation: false,
        }
    }

    fn on_restore(&mut self, slot: Slot, new: Arrival, was: Standing, entries: &mut impl Entries) {
        self.burst = (entries.len() / BURST).max(1) as u32 * TICK;
        let last = self.now.wrapping_sub(was.age.min(u32::MAX / TICK / 2) * TICK);
        let (usage, exclusive) =
            (last | was.uses.min(MAX_USES), self.cheapness(new, Cost::UNKNOWN));
        *entries.meta_mut(slot) = PolicyMeta { shared: usage.into(), exclusive };
    }

    fn on_move(&mut self, _: Slot, _: Slot, _: &mut impl Metas) {}

    fn on_resize(&mut self, _: &Range<Slot>, entries: &impl Entries) {
        if !self.ghosts.is_unused() {
            self.ghosts.fit(entries.len());
        }
    }
}
