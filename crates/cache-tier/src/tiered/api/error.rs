//! Why a write fails.

use crate::{CodecError, StoreError};

/// Why a write or removal on a [`Tiered`](crate::Tiered) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TierError {
    /// A tier failed; if several did, the lowest. The call took effect in the others.
    #[error("the tier {tier:?} failed: {cause}")]
    #[non_exhaustive]
    Store {
        /// Its [name](crate::Store::name).
        tier: String,
        /// Its own error.
        cause: StoreError,
    },
    /// The key or the value cannot be encoded. Nothing was changed.
    #[error(transparent)]
    Codec(#[from] CodecError),
    /// The tokio runtime is shutting down.
    #[error("the tokio runtime is shutting down")]
    NoRuntime,
}
