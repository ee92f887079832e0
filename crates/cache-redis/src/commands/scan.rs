//! Calls on all the keys that have a prefix.
//!
//! A cursor means something only to the process that gave it. So the scan of a server keeps to one connection, and
//! everything starts over if that fails, or if another process turns out to have taken a server's place.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use cache_tier::store_kit::KeyFilter;
use redis::{Cmd, Value, cmd};

use super::writes::{first_byte, is_only_permits, unlink, was_entry};
use super::{Commands, VALUE};
use crate::error::{RedisError, Result};
use crate::io::Io;
use crate::reply::{checked, has_code, is_declined, is_wrong_server, redirection, refusal};
use crate::request::{Command, Replies, Request};
use crate::server::{Server, Session, greeting, run_id};
use crate::topology::KEYS_PER_PIPELINE;

const PASSES: usize = 3;

/// What is done with each key, and what has come of it.
enum Task<'a> {
    List(&'a mut BTreeSet<String>),
    Remove(&'a mut usize),
}

struct Scan<'a> {
    commands: &'a Commands,
    io: Io,
    filter: &'a KeyFilter,
    /// What a name has before the key.
    before_key: String,
    task: Task<'a>,
}

impl Commands {
    pub(crate) async fn list(&self, io: Io, prefix: &str) -> Result<Vec<String>> {
        let filter = KeyFilter::new(prefix, |_| true);
        let mut keys = BTreeSet::new();
        self.scan(io, VALUE, &filter, Task::List(&mut keys)).await?;
        Ok(keys.into_iter().collect())
    }

    pub(super) async fn remove_named(
        &self,
        io: Io,
        kind: &str,
        filter: &KeyFilter,
    ) -> Result<usize> {
        let mut count = 0;
        self.scan(io, kind, filter, Task::Remove(&mut count)).await?;
        Ok(count)
    }

    async fn scan(&self, io: Io, kind: &str, filter: &KeyFilter, task: Task<'_>) -> Result<()> {
        let mut scan =
            Scan { commands: self, io, filter, before_key: self.name_of(kind, ""), task };
        for _ in 0..PASSES {
            if scan.pass().await? {
                return Ok(());
            }
        }
        Err(RedisError::Refused("each of several scans lost its connection or its server".into()))
    }
}

impl Scan<'_> {
    /// False if it has to start over.
    async fn pass(&mut self) -> Result<bool> {
        if let Task::List(keys) = &mut self.task {
            keys.clear();
        }
        let topology = &self.commands.topology;
        let mut servers = self.primaries().await?;
        let replacements = topology.shared.events.replacements();
        // A key that moves from a node that is still to come to one that is done is found the second time.
        if topology.is_cluster() {
            servers.extend_from_within(..);
        }
        for server in &servers {
            if !self.cover(server).await? {
                return Ok(false);
            }
        }
        // Asking again reveals a failover that no command of the scan has met.
        self.primaries().await?;
        Ok(replacements == topology.shared.events.replacements())
    }

    async fn primaries(&self) -> Result<Vec<Arc<Server>>> {
        let topology = &self.commands.topology;
        // A replica may have none of the keys, and so be sent no write that it would refuse.
        if let Task::Remove(_) = self.task {
            let probe = [Request::new("PERSIST", &self.commands.unused_name(), &[])];
            let replies = topology.run(self.io, &probe, Duration::ZERO).await?;
            if let Some(reply) = replies.iter().flatten().find(|it| is_wrong_server(it)) {
                return Err(refusal(reply));
            }
        }
        topology.primaries(self.io).await
    }

    /// Does the task on one server's keys. False if the scan has to start over.
    async fn cover(&mut self, server: &Arc<Server>) -> Result<bool> {
        let first = self.page_at(0, server);
        let (mut replies, mut session) =
            server.exchange(self.io, &built(&first), Duration::ZERO).await?;
        let process = replies.get(1).and_then(run_id).map(String::from);
        loop {
            let page = replies.first().unwrap_or(&Value::Nil);
            let (cursor, names) = redis::from_redis_value_ref(page).map_err(|_| refusal(page))?;
            let is_same =
                process.is_none() || replies.get(1).and_then(run_id) == process.as_deref();
            if !is_same || !self.visit(names, &mut session).await? {
                return Ok(false);
            } else if cursor == 0 {
                return Ok(true);
            }
            let next = self.page_at(cursor, server);
            let Some(next) = session.resume(self.io, &built(&next)).await else { return Ok(false) };
            replies = next;
        }
    }

    /// Each page also asks who answers, since a proxy can keep a connection open through a failover.
    fn page_at(&self, cursor: u64, server: &Server) -> Vec<Cmd> {
        // Redis matches long patterns slowly, so the rest is compared here.
        let escaped = |c| "\\*?[]".contains(c).then_some('\\').into_iter().chain([c]);
        let start = self.before_key.chars().chain(self.filter.prefix().chars()).take(250);
        let pattern: String = start.flat_map(escaped).chain(['*']).collect();
        let scan = cmd("SCAN").arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(1_000).take();
        [scan].into_iter().chain(server.tells_run_id().then(greeting)).collect()
    }

    /// Does the task on the server that gave the `names`. False if the scan has to start over.
    async fn visit(&mut self, names: Vec<Vec<u8>>, session: &mut Session<'_>) -> Result<bool> {
        let names = names.iter().filter_map(|name| str::from_utf8(name).ok());
        let keys = names.filter_map(|name| name.strip_prefix(&self.before_key));
        let is_done = |key: &str| matches!(&self.task, Task::List(keys) if keys.contains(key));
        let keys: Vec<_> = keys.filter(|key| self.filter.matches(key) && !is_done(key)).collect();
        let mut moved = Vec::new();
        for keys in keys.chunks(KEYS_PER_PIPELINE) {
            let requests: Vec<_> = keys.iter().map(|key| self.request(key)).collect();
            let mut commands = Vec::new();
            for request in &requests {
                request.for_each_command(|command| commands.push(command));
            }
            let Some(replies) = session.resume(self.io, &commands).await else { return Ok(false) };
            let mut replies = replies.into_iter();
            for (key, request) in keys.iter().zip(&requests) {
                let own = request.replies(|| replies.next().unwrap_or(Value::Nil));
                if own.iter().any(is_wrong_server) {
                    return Ok(false);
                } else if own.iter().any(|it| redirection(it).is_some()) {
                    moved.push(*key);
                } else {
                    self.note(key, own)?;
                }
            }
        }
        let requests: Vec<_> = moved.iter().map(|key| self.request(key)).collect();
        let replies = self.commands.topology.run(self.io, &requests, Duration::ZERO).await?;
        moved.iter().zip(replies).try_for_each(|(key, own)| self.note(key, own)).map(|()| true)
    }

    fn request(&self, key: &str) -> Request {
        let name = [&self.before_key, key].concat();
        match self.task {
            Task::List(_) => first_byte(&name),
            Task::Remove(_) => unlink(&name),
        }
    }

    fn note(&mut self, key: &str, replies: Replies) -> Result<()> {
        match &mut self.task {
            Task::Remove(count) => **count += was_entry(replies)?,
            Task::List(keys) => {
                let [first, _] = replies;
                if is_declined(&first)
                    || has_code(&first, "WRONGTYPE")
                    || !is_only_permits(&checked(first)?)
                {
                    keys.insert(key.into());
                }
            }
        }
        Ok(())
    }
}

fn built(commands: &[Cmd]) -> Vec<Command<'_>> {
    commands.iter().map(Command::Built).collect()
}
