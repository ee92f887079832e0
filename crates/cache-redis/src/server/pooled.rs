//! Connections for blocking calls, each used by one call at a time.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Client, Connection, ConnectionAddr, RedisResult, Value};

use super::{Attempt, Line, Server, greeting};
use crate::request::Command;

const SPARE_CONNECTIONS: usize = 32;

pub(super) struct Pooled {
    connection: Connection,
    /// A child that was forked must leave its parent's connections alone, or they would take each other's replies.
    process: u32,
    generation: u64,
}

/// Idle connections.
#[derive(Default)]
pub(super) struct Pool(Mutex<Vec<Pooled>>);

impl Pool {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    pub(super) fn put(&self, connection: Pooled) {
        let mut idle = self.0.lock();
        if idle.len() < SPARE_CONNECTIONS {
            idle.push(connection);
        }
    }

    fn take(&self, generation: u64) -> Option<Pooled> {
        let process = std::process::id();
        let mut idle = self.0.lock();
        std::iter::from_fn(|| idle.pop())
            .find(|it| it.process == process && it.generation == generation)
    }
}

/// Commands as they go over the wire.
pub(super) struct Packed {
    bytes: Vec<u8>,
    count: usize,
}

pub(super) fn pack(commands: &[Command<'_>], is_repeat: bool) -> Packed {
    let mut bytes = Vec::new();
    for command in commands {
        command.build(is_repeat).write_packed_command(&mut bytes);
    }
    Packed { bytes, count: commands.len() }
}

/// A read with a timeout fails this way when its process is stopped and continued.
pub(super) fn is_interrupted(error: &redis::RedisError) -> bool {
    error.is_io_error() && error.to_string().contains("Interrupted")
}

impl Server {
    /// On the connection that is `held`, or else on any.
    pub(super) fn attempt_pooled(
        &self,
        held: Option<Pooled>,
        commands: &Packed,
        wait: Duration,
    ) -> Attempt {
        let talk = |mut pooled: Pooled| {
            let connection = &mut pooled.connection;
            let may_block = !wait.is_zero();
            if may_block {
                connection.set_read_timeout(Some(self.shared.timeout + wait))?;
            }
            connection.send_packed_command(&commands.bytes)?;
            let replies = (0..commands.count)
                .map(|_| connection.recv_response())
                .collect::<RedisResult<_>>()?;
            if may_block {
                connection.set_read_timeout(Some(self.shared.timeout))?;
            }
            Ok((replies, Line::Pooled(pooled)))
        };
        match held.or_else(|| self.pool.take(self.identity.generation())) {
            Some(pooled) => (talk(pooled), true),
            None => (self.connect_and_greet().and_then(talk), false),
        }
    }

    fn connect_and_greet(&self) -> RedisResult<Pooled> {
        let mut connection = self.connect()?;
        let sent = connection.send_packed_command(&greeting().get_packed_command());
        let greeted = match sent.and_then(|()| connection.recv_response()) {
            // A proxy may hang up on a command that it does not know.
            Err(error) if error.is_connection_dropped() => {
                connection = self.connect()?;
                Value::Nil
            }
            greeted => greeted?,
        };
        let generation = self.identity.admit(&self.shared.events, greeted)?;
        Ok(Pooled { connection, process: std::process::id(), generation })
    }

    fn connect(&self) -> RedisResult<Connection> {
        let client = Client::open(self.info.clone())?;
        let timeout = self.shared.timeout;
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
}
