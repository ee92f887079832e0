//! One server: its connections and its circuit breaker.

#[cfg(feature = "tokio")]
mod multiplexed;
mod pooled;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Cmd, ConnectionInfo, RedisResult, Value};

use crate::RedisError;
use crate::error::Result;
use crate::io::Io;
use crate::reply::is_read_only;
use crate::request::Command;

/// What the servers of one store share.
pub(crate) struct Settings {
    pub(crate) timeout: Duration,
    pub(crate) cooldown: Duration,
    /// Set once a tokio runtime has turned out to have no I/O or no timers.
    #[cfg(feature = "tokio")]
    pub(crate) must_block: AtomicBool,
}

pub(crate) struct Server {
    pub(crate) info: ConnectionInfo,
    pub(crate) address: String,
    pub(crate) settings: Arc<Settings>,
    pool: pooled::Pool,
    #[cfg(feature = "tokio")]
    links: multiplexed::Links,
    /// Until when calls fail at once.
    open_until: Mutex<Option<Instant>>,
    /// Whether `open_until` is set.
    is_open: AtomicBool,
}

/// The replies, and whether the connection had been used before.
type Attempt = (RedisResult<Vec<Value>>, bool);

impl Server {
    pub(crate) fn new(info: ConnectionInfo, settings: &Arc<Settings>) -> Arc<Self> {
        Arc::new(Self {
            address: info.addr().to_string(),
            info,
            settings: settings.clone(),
            pool: pooled::Pool::default(),
            #[cfg(feature = "tokio")]
            links: multiplexed::Links::default(),
            open_until: Mutex::default(),
            is_open: false.into(),
        })
    }

    pub(crate) async fn ask(self: &Arc<Self>, io: Io, command: Cmd) -> Result<Value> {
        Ok(self
            .exchange(io, &[Command::Built(&command)], Duration::ZERO)
            .await?
            .pop()
            .unwrap_or(Value::Nil))
    }

    /// One reply for each of `commands`, all of which may be repeated. One of them may block for `wait`.
    pub(crate) async fn exchange(
        self: &Arc<Self>,
        io: Io,
        commands: &[Command<'_>],
        wait: Duration,
    ) -> Result<Vec<Value>> {
        let is_trial = self.admit()?;
        let (mut replies, was_used) = self.attempt(io, commands, wait).await;
        // The server closes idle connections, and a firewall forgets them. After a failover, the server's
        // name leads new connections elsewhere.
        let is_worth_another = match &replies {
            Ok(replies) => was_used && replies.iter().any(is_read_only),
            Err(error) => was_used || pooled::is_interrupted(error),
        };
        if is_worth_another {
            self.pool.clear();
            replies = Box::pin(self.attempt(io, commands, wait)).await.0;
        }
        // A refused connection costs no time, so only timeouts open the circuit.
        let timed_out = replies.as_ref().is_err_and(redis::RedisError::is_timeout);
        if timed_out || is_trial {
            let mut open_until = self.open_until.lock();
            *open_until = timed_out.then(|| Instant::now() + self.settings.cooldown);
            self.is_open.store(timed_out, Relaxed);
        }
        replies.map_err(|error| self.unreachable(&error))
    }

    #[cfg_attr(not(feature = "tokio"), expect(clippy::unused_async))]
    async fn attempt(
        self: &Arc<Self>,
        io: Io,
        commands: &[Command<'_>],
        wait: Duration,
    ) -> Attempt {
        match io {
            Io::Blocking => self.attempt_pooled(commands, wait),
            #[cfg(feature = "tokio")]
            Io::Multiplexed => self.attempt_multiplexed(commands).await,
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
        *until = Instant::now() + self.settings.timeout + self.settings.cooldown;
        Ok(true)
    }

    pub(crate) fn unreachable(&self, error: &redis::RedisError) -> RedisError {
        let cause = if error.is_timeout() {
            format!("no answer within {:?}", self.settings.timeout)
        } else {
            error.to_string()
        };
        // A server can quote the command that it refuses, and may cut or change what it quotes.
        let cause = cause.split(", with args").next().unwrap_or_default().to_owned();
        let password =
            self.info.redis_settings().password().filter(|password| !password.is_empty());
        let cause =
            password.map_or_else(|| cause.clone(), |password| cause.replace(password, "***"));
        RedisError::Unreachable { address: self.address.clone(), cause }
    }
}
