//! Calls on all the keys that have a prefix.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use cache_tier::store_kit::KeyFilter;
use redis::cmd;

use crate::RedisStore;
use crate::calls::{first_byte, is_only_tokens, unlink, was_entry};
use crate::error::Result;
use crate::io::Io;
use crate::reply::{is_wrong_server, refusal};
use crate::request::Request;
use crate::server::Server;
use crate::store::{LOG, VALUE};

/// The names that start with some text, on all primaries. One may come twice.
struct Scan {
    start: String,
    pattern: String,
    servers: Vec<Arc<Server>>,
    cursor: u64,
}

impl Scan {
    async fn next(&mut self, io: Io) -> Result<Option<Vec<String>>> {
        let Some(server) = self.servers.last() else { return Ok(None) };
        let command = cmd("SCAN")
            .arg(self.cursor)
            .arg("MATCH")
            .arg(&self.pattern)
            .arg("COUNT")
            .arg(1_000)
            .take();
        let reply = server.ask(io, command).await?;
        let names: Vec<Vec<u8>>;
        (self.cursor, names) = redis::from_redis_value_ref(&reply).map_err(|_| refusal(&reply))?;
        self.servers.pop_if(|_| self.cursor == 0);
        let names = names.into_iter().filter_map(|name| String::from_utf8(name).ok());
        Ok(Some(names.filter(|name| name.starts_with(&self.start)).collect()))
    }
}

impl RedisStore {
    async fn scan(&self, io: Io, start: String) -> Result<Scan> {
        // Redis matches long patterns slowly, so the rest is compared here.
        let escaped = |c| "\\*?[]".contains(c).then_some('\\').into_iter().chain([c]);
        let pattern = start.chars().take(250).flat_map(escaped).chain(['*']).collect();
        let mut servers = self.0.topology.primaries(io).await?;
        // A key that moves from a node that is still to come to one that is done is found the second time.
        if self.0.topology.is_cluster() {
            servers.extend_from_within(..);
        }
        Ok(Scan { start, pattern, servers, cursor: 0 })
    }

    pub(crate) async fn list(&self, io: Io, prefix: &str) -> Result<Vec<String>> {
        let (mut scan, mut keys) =
            (self.scan(io, self.name_of(VALUE, prefix)).await?, BTreeSet::new());
        let skipped = self.name_of(VALUE, "").len();
        while let Some(mut names) = scan.next(io).await? {
            names.retain(|name| !keys.contains(&name[skipped..]));
            let requests: Vec<_> = names.iter().map(|name| first_byte(name)).collect();
            let replies = self.0.topology.run(io, &requests, Duration::ZERO).await?;
            let entries =
                names.iter().zip(replies).filter(|(_, [first, _])| !is_only_tokens(first));
            keys.extend(entries.map(|(name, _)| name[skipped..].to_owned()));
        }
        Ok(keys.into_iter().collect())
    }

    pub(crate) async fn remove_named(
        &self,
        io: Io,
        kind: &str,
        filter: &KeyFilter,
    ) -> Result<usize> {
        // A replica may have none of the keys, and so be sent no write that it would refuse.
        let probe = [Request::new("PERSIST", &self.name_of(LOG, ""), &[])];
        let replies = self.0.topology.run(io, &probe, Duration::ZERO).await?;
        if let Some(reply) = replies.iter().flatten().find(|it| is_wrong_server(it)) {
            return Err(refusal(reply));
        }
        let (skipped, mut count) = (self.name_of(kind, "").len(), 0);
        let mut scan = self.scan(io, self.name_of(kind, filter.prefix())).await?;
        while let Some(names) = scan.next(io).await? {
            let wanted = names.iter().filter(|name| filter.matches(&name[skipped..]));
            let requests: Vec<_> = wanted.map(|name| unlink(name)).collect();
            let replies = self.0.topology.run(io, &requests, Duration::ZERO).await?;
            count += replies.into_iter().map(was_entry).sum::<Result<usize>>()?;
        }
        Ok(count)
    }
}
