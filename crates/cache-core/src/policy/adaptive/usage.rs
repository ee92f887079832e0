//! Where an entry is, and when and how often it was used, packed into one word.

use std::sync::atomic::Ordering::Relaxed;

use crate::policy::contract::{IgnoredHits, PolicyMeta};

/// A higher count gains a little on a steady workload, and loses more when the hot keys change.
const MAX_USES: u32 = 2;

/// The policy's time, which counts the new keys that have arrived at its shard. It wraps, which can
/// misjudge an entry that went unused for 500 million arrivals, and nothing worse.
#[derive(Clone, Copy, Default)]
pub(super) struct Tick(u32);

impl Tick {
    const BITS: u32 = 29;
    const MASK: u32 = (1 << Self::BITS) - 1;

    #[inline(always)]
    pub(super) fn count(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub(super) fn advance(&mut self) {
        self.0 = (self.0 + 1) & Self::MASK;
    }

    #[inline(always)]
    pub(super) fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0) & Self::MASK
    }

    /// The time `ticks` ago, or as long ago as is safe from wrapping.
    pub(super) fn before(self, ticks: u32) -> Self {
        Self(self.0.wrapping_sub(ticks.min(Self::MASK / 2)) & Self::MASK)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Queue {
    #[default]
    Window,
    Main,
}

/// From the highest bit: two for the uses, one for the queue, and the tick of the last use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Usage(u32);

const MAIN: u32 = 1 << Tick::BITS;
const USES_SHIFT: u32 = Tick::BITS + 1;
const ONE_USE: u32 = 1 << USES_SHIFT;

impl Usage {
    #[inline(always)]
    pub(super) fn unused(queue: Queue, last: Tick) -> Self {
        Self(if queue == Queue::Main { MAIN } else { 0 } | last.0)
    }

    #[inline(always)]
    pub(super) fn of(meta: &PolicyMeta) -> Self {
        Self(meta.shared.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn store_in(self, meta: &PolicyMeta) {
        meta.shared.store(self.0, Relaxed);
    }

    #[inline(always)]
    pub(super) fn queue(self) -> Queue {
        if self.0 & MAIN == 0 { Queue::Window } else { Queue::Main }
    }

    #[inline(always)]
    pub(super) fn uses(self) -> u32 {
        self.0 >> USES_SHIFT
    }

    #[inline(always)]
    pub(super) fn last(self) -> Tick {
        Tick(self.0 & Tick::MASK)
    }

    /// The entries that are in main, have every use they can have, and were last used at most `slack`
    /// ticks ago. The order of the fields makes them one range.
    #[inline(always)]
    pub(super) fn hot(now: Tick, slack: u32) -> IgnoredHits {
        IgnoredHits { newest: MAX_USES << USES_SHIFT | MAIN | now.0, span: slack }
    }

    #[inline(always)]
    pub(super) fn used_at(self, now: Tick) -> Self {
        Self((self.uses() + 1).min(MAX_USES) << USES_SHIFT | self.0 & MAIN | now.0)
    }

    /// For an entry that has no use.
    pub(super) fn with_uses(self, uses: u32) -> Self {
        Self(self.0 | uses.min(MAX_USES) << USES_SHIFT)
    }

    /// For an entry that has a use.
    #[inline(always)]
    pub(super) fn with_one_use_less(self) -> Self {
        Self(self.0 - ONE_USE)
    }
}
