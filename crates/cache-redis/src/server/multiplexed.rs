//! The connection that a tokio runtime's tasks share.
//!
//! A task of that runtime owns it, and sends the commands of all calls that are waiting as one pipeline.
//! Each runtime has its own, since a runtime that is idle or gone would leave the others' calls unanswered.

use std::io::{Error, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use parking_lot::RwLock;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, ConnectionInfo, Pipeline, RedisResult};
use tokio::runtime::{Handle, Id};
use tokio::sync::{mpsc, oneshot};

use super::{Attempt, Server, Settings};
use crate::reply::is_read_only;
use crate::request::Command;

const CALLS_PER_PIPELINE: usize = 256;

#[derive(Default)]
pub(super) struct Links(RwLock<Vec<Link>>);

struct Link {
    runtime: Id,
    jobs: mpsc::UnboundedSender<Job>,
    /// Later calls are to make another connection.
    is_retired: Arc<AtomicBool>,
}

struct Job {
    commands: Vec<Cmd>,
    outcome: oneshot::Sender<Attempt>,
}

impl Link {
    fn is_usable(&self) -> bool {
        !self.is_retired.load(Relaxed) && !self.jobs.is_closed()
    }
}

impl Server {
    pub(super) async fn attempt_multiplexed(self: &Arc<Self>, commands: &[Command<'_>]) -> Attempt {
        let owned = || commands.iter().map(|it| it.build().into_owned()).collect::<Vec<_>>();
        let (outcome, answered) = oneshot::channel();
        self.submit(Job { commands: owned(), outcome });
        if let Ok(attempt) = answered.await {
            return attempt;
        }
        // The runtime has no I/O or no timers, or is shutting down.
        let (server, commands) = (self.clone(), owned());
        let work = move || {
            server.attempt_pooled(
                &commands.iter().map(Command::Built).collect::<Vec<_>>(),
                Duration::ZERO,
            )
        };
        let attempt = Box::pin(cache_tier::store_kit::unblock(work)).await;
        attempt.unwrap_or_else(|_| {
            (Err(Error::other("the tokio runtime is shutting down").into()), false)
        })
    }

    fn submit(&self, job: Job) {
        let Ok(runtime) = Handle::try_current() else { return };
        let is_wanted = |link: &&Link| link.runtime == runtime.id() && link.is_usable();
        if let Some(link) = self.links.0.read().iter().find(is_wanted) {
            return drop(link.jobs.send(job));
        }
        let mut links = self.links.0.write();
        if let Some(link) = links.iter().find(is_wanted) {
            return drop(link.jobs.send(job));
        }
        let ((jobs, queue), is_retired) = (mpsc::unbounded_channel(), Arc::<AtomicBool>::default());
        _ = jobs.send(job);
        links.retain(Link::is_usable);
        links.push(Link { runtime: runtime.id(), jobs, is_retired: is_retired.clone() });
        drop(links);
        runtime.spawn(serve(self.info.clone(), self.settings.clone(), queue, is_retired));
    }
}

/// Tokio has no way to ask whether a runtime has I/O and timers. It panics if not, which ends only one task.
struct DriverProbe<'a>(&'a Settings);

impl Drop for DriverProbe<'_> {
    fn drop(&mut self) {
        self.0.must_block.fetch_or(std::thread::panicking(), Relaxed);
    }
}

async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    tokio::time::timeout(timeout, work)
        .await
        .unwrap_or_else(|_| Err(Error::from(ErrorKind::TimedOut).into()))
}

async fn serve(
    info: ConnectionInfo,
    settings: Arc<Settings>,
    mut queue: mpsc::UnboundedReceiver<Job>,
    is_retired: Arc<AtomicBool>,
) {
    let connect = async {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        Client::open(info)?.get_multiplexed_async_connection_with_config(&config).await
    };
    let connection = {
        let _probe = DriverProbe(&settings);
        within(settings.timeout, connect).await
    };
    let connection = match connection {
        Ok(connection) => connection,
        Err(error) => {
            queue.close();
            while let Some(job) = queue.recv().await {
                _ = job.outcome.send((Err(error.clone()), false));
            }
            return;
        }
    };
    let (mut jobs, mut was_used) = (Vec::new(), false);
    while queue.recv_many(&mut jobs, CALLS_PER_PIPELINE).await > 0 {
        let jobs = std::mem::take(&mut jobs);
        let mut sending = Box::pin(send(
            connection.clone(),
            jobs,
            settings.timeout,
            was_used,
            is_retired.clone(),
        ));
        // The first poll queues the commands, so that they keep their order.
        if std::future::poll_fn(|context| Poll::Ready(sending.as_mut().poll(context)))
            .await
            .is_pending()
        {
            tokio::spawn(sending);
        }
        was_used = true;
    }
}

async fn send(
    mut connection: MultiplexedConnection,
    mut jobs: Vec<Job>,
    timeout: Duration,
    was_used: bool,
    is_retired: Arc<AtomicBool>,
) {
    let counts: Vec<_> = jobs.iter().map(|job| job.commands.len()).collect();
    let mut pipeline = Pipeline::with_capacity(counts.iter().sum());
    for command in jobs.iter_mut().flat_map(|job| job.commands.drain(..)) {
        pipeline.add_command(command);
    }
    let replies =
        within(timeout, connection.send_packed_commands(&pipeline, 0, pipeline.len())).await;
    if replies.as_ref().map_or(true, |replies| replies.iter().any(is_read_only)) {
        is_retired.store(true, Relaxed);
    }
    let mut replies = replies.map(Vec::into_iter);
    for (job, count) in jobs.into_iter().zip(counts) {
        let own =
            replies.as_mut().map(|it| it.take(count).collect()).map_err(|error| error.clone());
        _ = job.outcome.send((own, was_used));
    }
}
