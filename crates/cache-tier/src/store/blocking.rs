//! Running blocking work for async callers.

use std::collections::VecDeque;
#[cfg(feature = "tokio")]
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
#[cfg(feature = "tokio")]
use tokio::runtime::Handle;

/// An async call was made outside a tokio runtime, or during its shutdown.
#[derive(Debug, thiserror::Error)]
#[error("the tokio runtime is shutting down")]
pub struct NoRuntime;

/// Runs `work` on tokio's blocking threads. A panic in it continues here.
///
/// # Errors
///
/// If there is no runtime to run it on.
#[cfg(feature = "tokio")]
pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, NoRuntime> {
    let runtime = Handle::try_current().map_err(|_| NoRuntime)?;
    runtime.spawn_blocking(work).await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => resume_unwind(panic),
        Err(_) => NoRuntime,
    })
}

/// As [`unblock`], for brief work that waits for no task. The process runs 32 of these at a time, so that a burst
/// takes few threads and file descriptors.
///
/// # Errors
///
/// If there is no runtime to run it on.
#[cfg(feature = "tokio")]
pub async fn unblock_briefly<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, NoRuntime> {
    static POOL: std::sync::LazyLock<BlockingPool> =
        std::sync::LazyLock::new(|| BlockingPool::new(32));
    Handle::try_current().map_err(|_| NoRuntime)?;
    POOL.run(work).await
}

/// A queue of work for at most so many of tokio's blocking threads.
///
/// The threads take the next job themselves. With a semaphore, a future that had been given a permit and was
/// no longer polled would keep it from the others.
#[cfg_attr(not(feature = "tokio"), expect(dead_code))]
pub(crate) struct BlockingPool {
    most_threads: usize,
    queue: Arc<Mutex<Queue>>,
}

#[derive(Default)]
#[cfg_attr(not(feature = "tokio"), expect(dead_code))]
struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    workers: usize,
}

impl BlockingPool {
    pub(crate) fn new(most_threads: usize) -> Self {
        Self { most_threads: most_threads.max(1), queue: Arc::default() }
    }

    /// Outside tokio, `work` runs in place. A panic in it continues here.
    #[cfg_attr(not(feature = "tokio"), expect(clippy::unused_async))]
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, NoRuntime> {
        #[cfg(feature = "tokio")]
        if let Ok(runtime) = Handle::try_current() {
            let (sender, outcome) = tokio::sync::oneshot::channel();
            let job = move || _ = sender.send(catch_unwind(AssertUnwindSafe(work)));
            if let Some(worker) = self.push(Box::new(job)) {
                runtime.spawn_blocking(|| worker.run());
            }
            return Ok(outcome
                .await
                .map_err(|_| NoRuntime)?
                .unwrap_or_else(|it| resume_unwind(it)));
        }
        Ok(work())
    }

    #[cfg(feature = "tokio")]
    fn push(&self, job: Box<dyn FnOnce() + Send>) -> Option<Worker> {
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        (queue.workers < self.most_threads).then(|| {
            queue.workers += 1;
            Worker(Some(self.queue.clone()))
        })
    }
}

#[cfg(feature = "tokio")]
struct Worker(Option<Arc<Mutex<Queue>>>);

#[cfg(feature = "tokio")]
impl Worker {
    fn run(mut self) {
        let Some(shared) = self.0.take() else { return };
        loop {
            let mut queue = shared.lock();
            let Some(job) = queue.jobs.pop_front() else { return queue.workers -= 1 };
            drop(queue);
            job();
        }
    }
}

/// A runtime that shuts down drops its workers unrun. The last of them fails the jobs, so that nobody hangs.
#[cfg(feature = "tokio")]
impl Drop for Worker {
    fn drop(&mut self) {
        let Some(mut queue) = self.0.as_ref().map(|shared| shared.lock()) else { return };
        queue.workers -= 1;
        let _failed = (queue.workers == 0).then(|| std::mem::take(&mut queue.jobs));
        drop(queue);
    }
}
