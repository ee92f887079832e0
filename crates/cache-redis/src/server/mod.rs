//! One server: its connections and its circuit breaker.

mod identity;
#[cfg(feature = "tokio")]
mod multiplexed;
mod pooled;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Cmd, ConnectionInfo, ErrorKind, RedisResult, Value};

use crate::error::{RedisError, Result};
use crate::io::Io;
use crate::reply::{explain, is_read_only, without_arguments};
use crate::request::Command;
use identity::{Events, Identity};
pub(crate) use identity::{greeting, run_id};

/// What the servers of one store share.
pub(crate) struct Shared {
    timeout: Duration,
    pub(crate) cooldown: Duration,
    pub(crate) events: Events,
    #[cfg(feature = "tokio")]
    pub(crate) bare_runtimes: multiplexed::BareRuntimes,
}

impl Shared {
    pub(crate) fn new(timeout: Duration, cooldown: Duration) -> Self {
        Self {
            timeout,
            cooldown,
            events: Events::default(),
            #[cfg(feature = "tokio")]
            bare_runtimes: multiplexed::BareRuntimes::default(),
        }
    }
}

pub(crate) struct Server {
    pub(crate) info: ConnectionInfo,
    pub(crate) address: String,
    shared: Arc<Shared>,
    identity: Arc<Identity>,
    pool: pooled::Pool,
    #[cfg(feature = "tokio")]
    links: multiplexed::Links,
    /// Until when calls fail at once.
    open_until: Mutex<Option<Instant>>,
    /// Whether `open_until` is set.
    is_open: AtomicBool,
}

/// A connection with no reply outstanding for its holder.
#[cfg_attr(
    feature = "tokio",
    expect(clippy::large_enum_variant, reason = "a box would cost each call")
)]
enum Line {
    Pooled(pooled::Pooled),
    #[cfg(feature = "tokio")]
    Multiplexed(multiplexed::Link),
}

/// The replies with their connection, and whether it had been used before.
type Attempt = (RedisResult<(Vec<Value>, Line)>, bool);

/// Keeps a connection, so that further commands reach the same process.
pub(crate) struct Session<'a> {
    server: &'a Arc<Server>,
    line: Option<Line>,
}

impl Session<'_> {
    /// One reply for each of `commands`, or `None` from the time that the connection fails.
    #[cfg_attr(not(feature = "tokio"), expect(clippy::unused_async, unused_variables))]
    pub(crate) async fn resume(&mut self, io: Io, commands: &[Command<'_>]) -> Option<Vec<Value>> {
        let server = self.server;
        let (outcome, _) = match self.line.take()? {
            #[cfg(feature = "tokio")]
            Line::Multiplexed(link) => link.exchange(commands, false).await?,
            #[cfg(feature = "tokio")]
            Line::Pooled(held) if matches!(io, Io::Multiplexed) => {
                server.attempt_on_thread(Some(held), commands, false).await
            }
            Line::Pooled(held) => {
                server.attempt_pooled(Some(held), &pooled::pack(commands, false), Duration::ZERO)
            }
        };
        let (replies, line) = outcome.inspect_err(|_| server.pool.clear()).ok()?;
        self.line = Some(line);
        Some(replies)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(Line::Pooled(connection)) = self.line.take() {
            self.server.pool.put(connection);
        }
    }
}

impl Server {
    pub(crate) fn new(info: ConnectionInfo, shared: &Arc<Shared>) -> Arc<Self> {
        Arc::new(Self {
            address: info.addr().to_string(),
            info,
            shared: shared.clone(),
            identity: Arc::new(Identity::new()),
            pool: pooled::Pool::default(),
            #[cfg(feature = "tokio")]
            links: multiplexed::Links::default(),
            open_until: Mutex::default(),
            is_open: false.into(),
        })
    }

    /// Whether it has ever answered the [`greeting`].
    pub(crate) fn tells_run_id(&self) -> bool {
        self.identity.is_known()
    }

    pub(crate) async fn ask(self: &Arc<Self>, io: Io, command: Cmd) -> Result<Value> {
        let (mut replies, _) =
            self.exchange(io, &[Command::Built(&command)], Duration::ZERO).await?;
        Ok(replies.pop().unwrap_or(Value::Nil))
    }

    /// One reply for each of `commands`, all of which may be repeated. One of them may block for `wait`.
    pub(crate) async fn exchange<'a>(
        self: &'a Arc<Self>,
        io: Io,
        commands: &[Command<'_>],
        wait: Duration,
    ) -> Result<(Vec<Value>, Session<'a>)> {
        let is_trial = self.admit()?;
        let (mut outcome, was_used) = self.attempt(io, commands, wait, false).await;
        // The server closes idle connections, and a firewall forgets them. After a failover, the server's
        // name leads new connections elsewhere.
        let is_worth_another = match &outcome {
            Ok((replies, _)) => was_used && replies.iter().any(is_read_only),
            Err(error) => was_used || pooled::is_interrupted(error),
        };
        if is_worth_another {
            self.pool.clear();
            // Commands that were answered cannot still be on their way.
            let is_in_doubt = outcome.is_err();
            outcome = Box::pin(self.attempt(io, commands, wait, is_in_doubt)).await.0;
        }
        // A refused connection costs no time, so only timeouts open the circuit.
        let timed_out = outcome.as_ref().is_err_and(redis::RedisError::is_timeout);
        if timed_out || is_trial {
            let mut open_until = self.open_until.lock();
            *open_until = timed_out.then(|| Instant::now() + self.shared.cooldown);
            self.is_open.store(timed_out, Relaxed);
        }
        let (replies, line) = outcome.map_err(|error| self.unreachable(&error))?;
        Ok((replies, Session { server: self, line: Some(line) }))
    }

    #[cfg_attr(not(feature = "tokio"), expect(clippy::unused_async))]
    async fn attempt(
        self: &Arc<Self>,
        io: Io,
        commands: &[Command<'_>],
        wait: Duration,
        is_repeat: bool,
    ) -> Attempt {
        match io {
            Io::Blocking => self.attempt_pooled(None, &pooled::pack(commands, is_repeat), wait),
            #[cfg(feature = "tokio")]
            Io::Multiplexed => self.attempt_multiplexed(commands, is_repeat).await,
        }
    }

    /// True for the one call that tries a server after its cooldown.
    fn admit(&self) -> Result<bool> {
        if !self.is_open.load(Relaxed) {
            return Ok(false);
        }
        let mut open_until = self.open_until.lock();
        let Some(until) = &mut *open_until else { return Ok(false) };
        if Instant::now() < *until {
            return Err(RedisError::CircuitOpen { address: self.address.clone() });
        }
        *until = Instant::now() + self.shared.timeout + self.shared.cooldown;
        Ok(true)
    }

    /// Only the system's own errors are passed on, since the others can quote what the server said.
    fn unreachable(&self, error: &redis::RedisError) -> RedisError {
        let cause = match error.kind() {
            _ if error.is_timeout() => format!("no answer within {:?}", self.shared.timeout),
            ErrorKind::Io | ErrorKind::InvalidClientConfig => error.to_string(),
            ErrorKind::Parse => "its reply is not in Redis's protocol".into(),
            _ => {
                let details = error.detail().unwrap_or_default();
                self.log_without_password(details);
                explain(error.code().unwrap_or_default(), details)
            }
        };
        RedisError::Unreachable { address: self.address.clone(), cause }
    }

    fn log_without_password(&self, details: &str) {
        // A server that lacks `AUTH` quotes its arguments, and may cut or change them.
        let mut details = without_arguments(details).to_owned();
        if let Some(password) = self.info.redis_settings().password().filter(|it| !it.is_empty()) {
            details = details.replace(password, "***");
        }
        tracing::debug!(address = self.address, details, "Redis refused a connection");
    }
}
