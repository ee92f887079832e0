//! One body of code for blocking and async calls.

use std::task::{Context, Poll, Waker};

#[derive(Clone, Copy)]
pub(crate) enum Io {
    /// On a connection of its own. Nothing suspends.
    Blocking,
    /// On the connection that a tokio runtime's tasks share.
    #[cfg(feature = "tokio")]
    Multiplexed,
}

/// Runs a future that was made with [`Io::Blocking`], and so is ready at its first poll.
pub(crate) fn blocking<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
    }
}
