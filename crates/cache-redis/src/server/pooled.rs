//! Connections for blocking calls, each used by one call at a time.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Client, Connection, ConnectionAddr, RedisResult};

use super::{Attempt, Server};
use crate::request::Command;

const SPARE_CONNECTIONS: usize = 32;

/// Idle connections, each with the process that made it. A child that was forked must leave its parent's
/// alone, or they would take each other's replies.
#[derive(Default)]
pub(super) struct Pool(Mutex<Vec<(u32, Connection)>>);

impl Pool {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

/// A read with a timeout fails this way when its process is stopped and continued.
pub(super) fn is_interrupted(error: &redis::RedisError) -> bool {
    error.is_io_error() && error.to_string().contains("Interrupted")
}

impl Server {
    pub(super) fn attempt_pooled(&self, commands: &[Command<'_>], wait: Duration) -> Attempt {
        let (process, mut packed) = (std::process::id(), Vec::new());
        for command in commands {
            command.build().write_packed_command(&mut packed);
        }
        let talk = |mut connection: Connection| {
            let may_block = !wait.is_zero();
            if may_block {
                connection.set_read_timeout(Some(self.settings.timeout + wait))?;
            }
            connection.send_packed_command(&packed)?;
            let replies =
                commands.iter().map(|_| connection.recv_response()).collect::<RedisResult<_>>()?;
            if may_block {
                connection.set_read_timeout(Some(self.settings.timeout))?;
            }
            // Only a connection with no reply outstanding is used again.
            let mut idle = self.pool.0.lock();
            if idle.len() < SPARE_CONNECTIONS {
                idle.push((process, connection));
            }
            Ok(replies)
        };
        let spare = self.pool.0.lock().pop().filter(|it| it.0 == process);
        match spare {
            Some((_, connection)) => (talk(connection), true),
            None => (self.connect().and_then(talk), false),
        }
    }

    pub(crate) fn connect(&self) -> RedisResult<Connection> {
        let (client, timeout) = (Client::open(self.info.clone())?, self.settings.timeout);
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
