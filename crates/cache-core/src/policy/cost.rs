//! What a miss on an entry costs.

/// The units of a [`log2`] in one doubling.
pub(super) const DOUBLING: i32 = 1 << 16;

/// A base-2 logarithm in fixed point, read off a float's bits. It is off by at most 0.09 doublings.
#[inline(always)]
pub(super) fn log2(number: f32) -> i32 {
    (number.to_bits() as i32 - 1_f32.to_bits() as i32) >> 7
}

/// The [`log2`] of a cost, or none if it is not known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cost(pub(super) Option<i32>);

impl Cost {
    pub(crate) const UNKNOWN: Self = Self(None);

    /// Zero counts as a sixteenth of 1, so that entries that cost nothing can still be ranked.
    #[inline]
    pub(crate) fn new(cost: u64) -> Self {
        Self(Some(log2((cost as f32).max(1.0 / 16.0))))
    }

    /// The reverse of [`Self::new`], to about five digits.
    pub(crate) fn amount(self) -> Option<u64> {
        self.0.map(|log| f32::from_bits(1_f32.to_bits().wrapping_add_signed(log << 7)) as u64)
    }
}
