//! Amounts of room in a cache.

use std::ops::{Add, Sub};

/// Slots are 32 bits wide, which bounds even a cache with no limit.
const MAX_ENTRIES: u64 = 1 << 30;

/// A number of entries and their weight. The weight stays zero in a cache without a weigher.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) entries: u64,
    pub(crate) weight: u64,
}

impl Size {
    pub(crate) const ZERO: Self = Self { entries: 0, weight: 0 };

    #[inline(always)]
    pub(crate) fn of_entry(weight: u64) -> Self {
        Self { entries: 1, weight }
    }

    #[inline(always)]
    pub(crate) fn fits_in(self, other: Self) -> bool {
        self.entries <= other.entries && self.weight <= other.weight
    }

    /// For sums that no limit bounds.
    pub(crate) fn saturating_add(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            weight: self.weight.saturating_add(other.weight),
        }
    }

    /// As a limit: the most entries, if it limits them.
    pub(crate) fn max_entries(self) -> Option<usize> {
        (self.entries < MAX_ENTRIES).then_some(self.entries as usize)
    }

    /// As a limit: the most weight, if it limits that.
    pub(crate) fn max_weight(self) -> Option<u64> {
        (self.weight < u64::MAX).then_some(self.weight)
    }

    /// As a limit: what falls to each of so many shards.
    pub(crate) fn shared_by(self, shards: usize) -> Self {
        Self { entries: self.entries / shards as u64, weight: self.weight / shards as u64 }
    }

    pub(crate) fn with_max_entries(self, limit: usize) -> Self {
        Self { entries: (limit as u64).min(MAX_ENTRIES), ..self }
    }
}

impl Add for Size {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { entries: self.entries + other.entries, weight: self.weight + other.weight }
    }
}

/// What the left side has beyond the right, in each dimension.
impl Sub for Size {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self {
            entries: self.entries.saturating_sub(other.entries),
            weight: self.weight.saturating_sub(other.weight),
        }
    }
}
