//! Where work in the background runs.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

/// A closure for a [`Spawner`]. It may block.
pub type BlockingWork = Box<dyn FnOnce() + Send>;

/// A future for a [`Spawner`].
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Runs the loads of a [`LoadingCache`](crate::LoadingCache), or async listeners, on threads or an
/// executor of yours. With the `tokio` feature, a `tokio::runtime::Handle` is one.
///
/// Both methods should return at once, or timeouts cannot work. They may drop what they cannot run:
/// that load's callers then get [`LoadError::Cancelled`](crate::LoadError::Cancelled).
///
/// ```
/// use cache_core::loading::{BlockingWork, Spawner};
///
/// struct OneThreadEach;
///
/// impl Spawner for OneThreadEach {
///     fn spawn_blocking(&self, work: BlockingWork) {
///         std::thread::spawn(work);
///     }
/// }
/// ```
pub trait Spawner: Send + Sync + 'static {
    /// Calls `work` on a thread that may block.
    fn spawn_blocking(&self, work: BlockingWork);

    /// Polls `task` to its end. By default that takes up one blocking thread.
    fn spawn(&self, task: Task) {
        self.spawn_blocking(Box::new(|| block_on(task)));
    }
}

#[cfg(feature = "tokio")]
impl Spawner for tokio::runtime::Handle {
    fn spawn_blocking(&self, work: BlockingWork) {
        self.spawn_blocking(work);
    }

    fn spawn(&self, task: Task) {
        self.spawn(task);
    }
}

/// Runs `future` on this thread, which sleeps while the future waits. With it, an operation that is written once, as
/// an async function, serves blocking callers too.
///
/// ```
/// assert_eq!(cache_core::loading::block_on(async { 7 }), 7);
/// ```
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let mut future = std::pin::pin!(future);
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return output;
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
