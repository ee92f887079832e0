//! Where work in the background runs.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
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

fn block_on(mut task: Task) {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    while task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        thread::park();
    }
}
