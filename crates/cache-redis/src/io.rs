//! One body of code for blocking and async calls.

pub(crate) use cache_core::loading::block_on as blocking;

#[derive(Clone, Copy)]
pub(crate) enum Io {
    /// On a connection of its own. Nothing suspends.
    Blocking,
    /// On the connection that a tokio runtime's tasks share.
    #[cfg(feature = "tokio")]
    Multiplexed,
}
