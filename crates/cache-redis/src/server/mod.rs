//! One server: its connections and its circuit breaker.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Client, Connection, ConnectionAddr, ConnectionInfo, RedisResult, Value};

use crate::RedisError;
use crate::error::Result;

const SPARE_CONNECTIONS: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct Patience {
    pub(crate) timeout: Duration,
    pub(crate) cooldown: Duration,
}

pub(crate) struct Node {
    pub(crate) info: ConnectionInfo,
    pub(crate) address: String,
    pub(crate) patience: Patience,
    idle: Mutex<Vec<Connection>>,
    /// Until when calls fail at once.
    open_until: Mutex<Option<Instant>>,
}

impl Node {
    pub(crate) fn new(info: ConnectionInfo, patience: Patience) -> Self {
        Self {
            address: info.addr().to_string(),
            info,
            patience,
            idle: Mutex::default(),
            open_until: Mutex::default(),
        }
    }

    /// Sends `count` packed commands, all of which may be repeated, and reads their replies.
    pub(crate) fn exchange(&self, commands: &[u8], count: usize) -> Result<Vec<Value>> {
        let is_trial = self.admit()?;
        let talk = |mut connection: Connection| -> RedisResult<_> {
            connection.send_packed_command(commands)?;
            let replies: Vec<Value> =
                (0..count).map(|_| connection.recv_response()).collect::<RedisResult<_>>()?;
            // Only a connection with no reply outstanding is used again.
            let mut idle = self.idle.lock();
            if idle.len() < SPARE_CONNECTIONS {
                idle.push(connection);
            }
            Ok(replies)
        };
        let spare = self.idle.lock().pop();
        let replies = match spare.map(talk) {
            // The server closes idle connections, and may have restarted.
            Some(Err(error)) if !error.is_timeout() => self.connect().and_then(talk),
            // After a failover, the server's name leads new connections elsewhere.
            Some(Ok(replies)) if replies.iter().any(is_read_only) => {
                self.idle.lock().clear();
                self.connect().and_then(talk)
            }
            Some(replies) => replies,
            None => self.connect().and_then(talk),
        };
        // A refused connection costs no time, so only timeouts open the circuit.
        let timed_out = replies.as_ref().is_err_and(redis::RedisError::is_timeout);
        if timed_out || is_trial {
            *self.open_until.lock() = timed_out.then(|| Instant::now() + self.patience.cooldown);
        }
        replies.map_err(|error| {
            self.idle.lock().clear();
            self.unreachable(&error)
        })
    }

    /// True for the one call that tries a server after its cooldown.
    fn admit(&self) -> Result<bool> {
        let mut open_until = self.open_until.lock();
        let Some(until) = &mut *open_until else { return Ok(false) };
        if Instant::now() < *until {
            return Err(RedisError::CircuitOpen { address: self.address.clone() });
        }
        *until = Instant::now() + self.patience.timeout + self.patience.cooldown;
        Ok(true)
    }

    pub(crate) fn connect(&self) -> RedisResult<Connection> {
        let (client, timeout) = (Client::open(self.info.clone())?, self.patience.timeout);
        let connect = move || {
            let connection = client.get_connection_with_timeout(timeout)?;
            connection.set_read_timeout(Some(timeout))?;
            connection.set_write_timeout(Some(timeout)).map(|()| connection)
        };
        let is_plain = matches!(self.info.addr(), ConnectionAddr::Tcp(host, _) if host.parse::<IpAddr>().is_ok());
        if is_plain && self.info.redis_settings().password().is_none() {
            return connect();
        }
        // Name lookup has no timeout, and a handshake has one for each step; a thread bounds them.
        let (connected, outcome) = mpsc::channel();
        std::thread::Builder::new()
            .name("cache-redis connect".into())
            .spawn(move || _ = connected.send(connect()))?;
        outcome
            .recv_timeout(timeout)
            .unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()))
    }

    pub(crate) fn unreachable(&self, error: &redis::RedisError) -> RedisError {
        let cause = if error.is_timeout() {
            format!("no answer within {:?}", self.patience.timeout)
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

fn is_read_only(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(error) if error.code() == "READONLY")
}
