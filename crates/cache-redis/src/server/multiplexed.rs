//! The connection that a tokio runtime's tasks share.
//!
//! A task of that runtime owns it, and sends the commands of all calls that are waiting as one pipeline.
//! Each runtime has its own, since a runtime that is idle or gone would leave the others' calls unanswered.

use std::collections::VecDeque;
use std::io::{Error, ErrorKind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, ConnectionInfo, Pipeline, RedisResult, Value};
use tokio::runtime::{Handle, Id};
use tokio::sync::{mpsc, oneshot};

use super::identity::Identity;
use super::pooled::{Pooled, pack};
use super::{Attempt, Line, Server, Shared, greeting};
use crate::reply::is_read_only;
use crate::request::Command;

const CALLS_PER_PIPELINE: usize = 256;
const BARE_RUNTIMES_KEPT: usize = 64;

/// The latest runtimes that have turned out to have no I/O or no timers.
#[derive(Default)]
pub(crate) struct BareRuntimes {
    has_any: AtomicBool,
    ids: Mutex<VecDeque<Id>>,
}

impl BareRuntimes {
    pub(crate) fn contains(&self, runtime: Id) -> bool {
        self.has_any.load(Relaxed) && self.ids.lock().contains(&runtime)
    }

    fn add(&self, runtime: Id) {
        let mut ids = self.ids.lock();
        ids.push_front(runtime);
        ids.truncate(BARE_RUNTIMES_KEPT);
        self.has_any.store(true, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Links(RwLock<Vec<(Id, Link)>>);

/// The way to one connection.
#[derive(Clone)]
pub(super) struct Link {
    jobs: mpsc::UnboundedSender<Job>,
    state: Arc<LinkState>,
}

#[derive(Default)]
struct LinkState {
    /// Set once it has connected.
    generation: OnceLock<u64>,
    /// Later calls are to make another connection.
    is_retired: AtomicBool,
}

struct Job {
    commands: Vec<Cmd>,
    /// The replies, and whether the connection had been used before.
    outcome: oneshot::Sender<(RedisResult<Vec<Value>>, bool)>,
}

impl Link {
    fn is_usable(&self, generation: u64) -> bool {
        self.state.generation.get().is_none_or(|own| *own >= generation)
            && !self.state.is_retired.load(Relaxed)
            && !self.jobs.is_closed()
    }

    /// `None` if the connection's task has ended without an answer.
    pub(super) async fn exchange(
        self,
        commands: &[Command<'_>],
        is_repeat: bool,
    ) -> Option<Attempt> {
        let commands = commands.iter().map(|it| it.build(is_repeat).into_owned()).collect();
        let (outcome, answered) = oneshot::channel();
        self.jobs.send(Job { commands, outcome }).ok()?;
        let (replies, was_used) = answered.await.ok()?;
        Some((replies.map(|replies| (replies, Line::Multiplexed(self))), was_used))
    }
}

impl Server {
    pub(super) async fn attempt_multiplexed(
        self: &Arc<Self>,
        commands: &[Command<'_>],
        mut is_repeat: bool,
    ) -> Attempt {
        if let Some(link) = self.link() {
            let state = link.state.clone();
            if let Some(attempt) = link.exchange(commands, is_repeat).await {
                return attempt;
            }
            is_repeat |= state.generation.get().is_some();
        }
        // The runtime has no I/O or no timers, or is shutting down.
        self.attempt_on_thread(None, commands, is_repeat).await
    }

    pub(super) async fn attempt_on_thread(
        self: &Arc<Self>,
        held: Option<Pooled>,
        commands: &[Command<'_>],
        is_repeat: bool,
    ) -> Attempt {
        let server = self.clone();
        let commands = pack(commands, is_repeat);
        let work = move || server.attempt_pooled(held, &commands, Duration::ZERO);
        let attempt = Box::pin(cache_tier::store_kit::unblock(work)).await;
        attempt.unwrap_or_else(|_| {
            (Err(Error::other("the tokio runtime is shutting down").into()), false)
        })
    }

    /// That of the caller's runtime, which is made if need be.
    fn link(&self) -> Option<Link> {
        let runtime = Handle::try_current().ok()?;
        let generation = self.identity.generation();
        let find = |links: &[(Id, Link)]| {
            let own = links.iter().find(|it| it.0 == runtime.id() && it.1.is_usable(generation));
            own.map(|it| it.1.clone())
        };
        if let Some(link) = find(&self.links.0.read()) {
            return Some(link);
        } else if self.shared.bare_runtimes.contains(runtime.id()) {
            return None;
        }
        let mut links = self.links.0.write();
        if let Some(link) = find(&links) {
            return Some(link);
        }
        let (jobs, queue) = mpsc::unbounded_channel();
        let link = Link { jobs, state: Arc::default() };
        links.retain(|it| it.1.is_usable(generation));
        links.push((runtime.id(), link.clone()));
        drop(links);
        let connecting = connect(self.info.clone(), self.shared.clone(), self.identity.clone());
        runtime.spawn(serve(connecting, self.shared.timeout, queue, link.state.clone()));
        Some(link)
    }
}

/// Tokio has no way to ask whether a runtime has I/O and timers. It panics if not, which ends only one task.
struct DriverProbe<'a>(&'a BareRuntimes, Id);

impl Drop for DriverProbe<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.add(self.1);
        }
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

/// A connection, and its generation.
async fn connect(
    info: ConnectionInfo,
    shared: Arc<Shared>,
    identity: Arc<Identity>,
) -> RedisResult<(MultiplexedConnection, u64)> {
    let _probe = DriverProbe(&shared.bare_runtimes, Handle::current().id());
    let client = Client::open(info)?;
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    let open =
        || within(shared.timeout, client.get_multiplexed_async_connection_with_config(&config));
    let mut connection = open().await?;
    let greeted = match within(shared.timeout, connection.send_packed_command(&greeting())).await {
        // A proxy may hang up on a command that it does not know.
        Err(error) if error.is_connection_dropped() => {
            connection = open().await?;
            Value::Nil
        }
        greeted => greeted?,
    };
    Ok((connection, identity.admit(&shared.events, greeted)?))
}

async fn serve(
    connecting: impl Future<Output = RedisResult<(MultiplexedConnection, u64)>>,
    timeout: Duration,
    mut queue: mpsc::UnboundedReceiver<Job>,
    state: Arc<LinkState>,
) {
    let (connection, generation) = match connecting.await {
        Ok(connected) => connected,
        Err(error) => {
            // Calls that already have the link may still be about to send.
            state.is_retired.store(true, Relaxed);
            while let Some(job) = queue.recv().await {
                _ = job.outcome.send((Err(error.clone()), false));
            }
            return;
        }
    };
    _ = state.generation.set(generation);
    let mut jobs = Vec::new();
    let mut was_used = false;
    while queue.recv_many(&mut jobs, CALLS_PER_PIPELINE).await > 0 {
        let jobs = std::mem::take(&mut jobs);
        let mut sending =
            Box::pin(send(connection.clone(), jobs, timeout, was_used, state.clone()));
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
    state: Arc<LinkState>,
) {
    let counts: Vec<_> = jobs.iter().map(|job| job.commands.len()).collect();
    let mut pipeline = Pipeline::with_capacity(counts.iter().sum());
    for command in jobs.iter_mut().flat_map(|job| job.commands.drain(..)) {
        pipeline.add_command(command);
    }
    let replies =
        within(timeout, connection.send_packed_commands(&pipeline, 0, pipeline.len())).await;
    if replies.as_ref().map_or(true, |replies| replies.iter().any(is_read_only)) {
        state.is_retired.store(true, Relaxed);
    }
    let mut replies = replies.map(Vec::into_iter);
    for (job, count) in jobs.into_iter().zip(counts) {
        let own =
            replies.as_mut().map(|it| it.take(count).collect()).map_err(|error| error.clone());
        _ = job.outcome.send((own, was_used));
    }
}
