//! Writes and removals that happen only in some states of their key.

use crate::loading::{InFlightId, InFlightTable, KeyVersion};

/// What must be true for a write or a removal to happen.
#[derive(Clone, Copy)]
pub(crate) enum Precondition {
    None,
    /// The key has no live value.
    Absent,
    /// The entry alone is within the cache's limit.
    Fits,
    /// Nothing has written or removed the key since this load or update began.
    Uncancelled(InFlightId),
    /// As `Uncancelled`. The value is only a copy of a store's, so it cancels nothing.
    Copy(InFlightId),
    /// The key still has this version. As with `Copy`, nothing is cancelled.
    Promotion(KeyVersion),
    /// As `Uncancelled`, and the entry has not expired or been evicted either. It keeps its tags.
    StillPresent(InFlightId),
    /// As `StillPresent`, and the new value keeps the entry's deadline.
    StillPresentKeepingTtl(InFlightId),
}

impl Precondition {
    /// Cancels what is being computed for a key that is about to be written.
    #[inline(always)]
    pub(super) fn cancel_others<K: Eq, V>(
        self,
        in_flight: &mut InFlightTable<K, V>,
        hash: u64,
        key: &K,
    ) {
        if !matches!(self, Self::Copy(_) | Self::Promotion(_)) {
            in_flight.cancel(hash, key);
        }
    }

    #[inline(always)]
    pub(super) fn holds<K, V>(
        self,
        in_flight: &InFlightTable<K, V>,
        is_present: bool,
        fits: bool,
    ) -> bool {
        match self {
            Self::None => true,
            Self::Absent => !is_present,
            Self::Fits => fits,
            Self::Uncancelled(id) | Self::Copy(id) => in_flight.is_uncancelled(id),
            Self::Promotion(version) => {
                in_flight.key_versions.as_ref().is_some_and(|all| all.is_current(version))
            }
            Self::StillPresent(id) | Self::StillPresentKeepingTtl(id) => {
                is_present && in_flight.is_uncancelled(id)
            }
        }
    }
}
