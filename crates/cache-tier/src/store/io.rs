//! One body of code for blocking and async calls.
//!
//! Each operation is an async function that takes an [`Io`]. With `Io::Blocking` it never suspends.

pub(crate) use cache_core::loading::block_on;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread::{self};
use std::time::Duration;

/// How the stores are called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Io {
    Blocking,
    Async,
}

impl Io {
    pub(crate) async fn pause(self, time: Duration) {
        match self {
            Self::Blocking => thread::sleep(time),
            Self::Async => cache_core::loading::sleep(time).await,
        }
    }

    /// Runs `work` to its end, even if the caller is cancelled. A write that stopped between two tiers
    /// would leave them different.
    pub(crate) async fn complete<T: Send + 'static>(
        self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        match self {
            Self::Blocking => work.await,
            Self::Async => FinishedOnDrop(Some(Box::pin(work))).await,
        }
    }

    /// Runs `work` for a destructor, which cannot await.
    pub(crate) fn clean_up(self, work: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::Blocking => block_on(work),
            Self::Async => {
                // Most such work needs no store, and so no task.
                let mut work = FinishedOnDrop(Some(Box::pin(work)));
                _ = Pin::new(&mut work).poll(&mut Context::from_waker(Waker::noop()));
            }
        }
    }
}

fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    #[cfg(feature = "tokio")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        return drop(runtime.spawn(work));
    }
    if let Err(error) = thread::Builder::new().name("cache-write".into()).spawn(|| block_on(work)) {
        tracing::error!(%error, "no thread could finish a cancelled call to a store");
    }
}

struct FinishedOnDrop<T: Send + 'static>(Option<Pin<Box<dyn Future<Output = T> + Send>>>);

impl<T: Send> Future for FinishedOnDrop<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // Taken out meanwhile, so that work which panics is not polled again.
        let Some(mut work) = self.0.take() else { return Poll::Pending };
        let poll = work.as_mut().poll(context);
        self.0 = poll.is_pending().then_some(work);
        poll
    }
}

impl<T: Send> Drop for FinishedOnDrop<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take() {
            spawn(async { drop(work.await) });
        }
    }
}
