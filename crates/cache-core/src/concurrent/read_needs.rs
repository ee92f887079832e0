//! What a cache's reads must do besides a lookup.

/// It is one word, so that a read tests it once.
#[derive(Clone, Copy)]
pub(crate) struct ReadNeeds(pub(super) u32);

impl ReadNeeds {
    /// Some entry has depended on the clock.
    pub(super) const TIME: u32 = 1;
    /// The policy reorders its entries on each hit, which takes the write lock.
    pub(super) const REORDERING: u32 = 2;
    /// There is a listener for reads.
    pub(super) const HOOK: u32 = 4;

    #[inline(always)]
    pub(crate) fn nothing(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub(crate) fn time(self) -> bool {
        self.0 & Self::TIME != 0
    }

    #[inline(always)]
    pub(crate) fn only_time(self) -> bool {
        self.0 == Self::TIME
    }

    #[inline(always)]
    pub(crate) fn reordering(self) -> bool {
        self.0 & Self::REORDERING != 0
    }
}
