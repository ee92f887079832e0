//! Why a `LoadingCache` has no value for a caller.

use std::sync::Arc;

/// Why a [`LoadingCache`](crate::LoadingCache) could give neither a new value nor a stale one. `E` is
/// its loader's error.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The loader returned this error, to this load or to one less than
    /// [`retry_after`](crate::LoadingBuilder::retry_after) ago.
    #[error("the load failed: {0}")]
    Failed(Arc<E>),
    /// The [timeout](crate::LoadingBuilder::timeout) has passed. The load goes on.
    #[error("the load did not end within the timeout")]
    TimedOut,
    /// The loader panicked, or the weigher did over its value. This is the message.
    #[error("the load panicked: {0}")]
    Panicked(Arc<str>),
    /// Too many loads are [running](crate::LoadingBuilder::max_concurrent_loads) and
    /// [queued](crate::LoadingBuilder::max_queued_loads), so this one was not started.
    #[error("the load was not started, because the queue of loads is full")]
    Overloaded,
    /// A batch loader left the key out.
    #[error("the loader has no value for the key")]
    NotFound,
    /// The load was dropped: its runtime has shut down, no thread could be started, or it was long
    /// overdue and its room was needed.
    #[error("the load was dropped before it ended; its runtime may have shut down")]
    Cancelled,
    /// A loader asked for a key whose own load is waiting for that loader.
    #[error("the load depends on itself")]
    Circular,
    /// A reload has its value, but a store could not take it, so other caches may go on serving the old one. This is
    /// the store's message. Repeat the call.
    #[error("the new value was not stored: {0}")]
    NotStored(Arc<str>),
}

impl<E> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Failed(error) => Self::Failed(error.clone()),
            Self::TimedOut => Self::TimedOut,
            Self::Panicked(message) => Self::Panicked(message.clone()),
            Self::Overloaded => Self::Overloaded,
            Self::NotFound => Self::NotFound,
            Self::Cancelled => Self::Cancelled,
            Self::Circular => Self::Circular,
            Self::NotStored(cause) => Self::NotStored(cause.clone()),
        }
    }
}
