//! Asking the servers who has the keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use redis::{Cmd, ConnectionInfo, Value, cmd};

use super::{Layout, Topology};
use crate::error::{RedisError, Result};
use crate::io::Io;
use crate::reply::{checked, is_declined, is_error, mentions, port, refusal, text};
use crate::server::Server;

enum Role {
    Primary,
    /// With its primary, if it is connected to it.
    Replica(Option<Arc<Server>>),
}

impl Topology {
    /// The first seed is used as it is if it is no part of a cluster, even if it is a replica.
    pub(super) async fn first_search(&self, io: Io) -> Result<()> {
        if let Some((name, like)) = &self.sentinel {
            return self.ask_sentinels(io, name, like).await;
        }
        let first = &self.seeds[0];
        let error = match self.learn_slots(io, first).await {
            Ok(true) => return Ok(()),
            Ok(false) => {
                self.set_layout(Layout::Single(first.clone()));
                return Ok(());
            }
            Err(error) => error,
        };
        if self.search_cluster(io, Some(first)).await.is_ok() {
            return Ok(());
        }
        if is_proxy(io, first, &error).await {
            self.set_layout(Layout::Single(first.clone()));
            return Ok(());
        }
        Err(error)
    }

    pub(super) async fn search(&self, io: Io, failed: Option<&Arc<Server>>) -> Result<()> {
        if let Some((name, like)) = &self.sentinel {
            return self.ask_sentinels(io, name, like).await;
        } else if self.is_cluster() {
            return self.search_cluster(io, failed).await;
        }
        let (current, seed) = (self.owner(0), &self.seeds[0]);
        for server in
            [seed, &current].into_iter().take(if Arc::ptr_eq(seed, &current) { 1 } else { 2 })
        {
            let primary = match self.role(io, server).await {
                Ok(Role::Primary) => server.clone(),
                Ok(Role::Replica(Some(its)))
                    if matches!(self.role(io, &its).await, Ok(Role::Primary)) =>
                {
                    its
                }
                _ => continue,
            };
            self.others.lock().retain(|it| Arc::ptr_eq(it, &primary));
            self.set_layout(Layout::Single(primary));
            break;
        }
        Ok(())
    }

    /// A user who may not ask is taken to be at a primary.
    async fn role(&self, io: Io, server: &Arc<Server>) -> Result<Role> {
        Ok(match ask_if_allowed(io, server, cmd("ROLE")).await?.as_sequence() {
            Some([role, host, its_port, link, ..]) if text(role) == Some("slave") => {
                let address =
                    text(host).zip(port(its_port)).filter(|_| text(link) == Some("connected"));
                Role::Replica(address.map(|(host, port)| self.server_at(host, port, &server.info)))
            }
            _ => Role::Primary,
        })
    }

    async fn ask_sentinels(&self, io: Io, name: &str, like: &ConnectionInfo) -> Result<()> {
        let mut result = Ok(());
        for sentinel in &self.seeds {
            let found = async {
                let reply = sentinel
                    .ask(io, cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).take())
                    .await?;
                let address = match (&reply, reply.as_sequence()) {
                    (Value::Nil, _) => {
                        return Err(RedisError::Refused(format!(
                            "Sentinel has no primary named {name:?}"
                        )));
                    }
                    (_, Some([host, its_port])) => text(host).zip(port(its_port)),
                    _ => None,
                };
                let (host, port) = address.ok_or_else(|| refusal(&reply))?;
                let primary = self.server_at(host, port, like);
                // A sentinel that is cut off may name one that has been replaced.
                match self.role(io, &primary).await? {
                    Role::Primary => Ok(primary),
                    Role::Replica(_) => {
                        Err(RedisError::Refused(format!("Sentinel names a replica as {name:?}")))
                    }
                }
            };
            match found.await {
                Ok(primary) => {
                    self.others.lock().retain(|it| Arc::ptr_eq(it, &primary));
                    self.set_layout(Layout::Single(primary));
                    return Ok(());
                }
                Err(error) => result = result.and(Err(error)),
            }
        }
        result
    }

    /// Those that the cluster has named come first, since a seed may have left it. `failed` is not asked.
    async fn search_cluster(&self, io: Io, failed: Option<&Arc<Server>>) -> Result<()> {
        let mut error = None;
        let mut has_lone_seed = false;
        let servers = [&self.others.lock()[..], &self.seeds].concat();
        for server in
            servers.iter().filter(|it| failed.is_none_or(|failed| !Arc::ptr_eq(it, failed)))
        {
            match self.learn_slots(io, server).await {
                Ok(true) => return Ok(()),
                Ok(false) => has_lone_seed |= Arc::ptr_eq(server, &self.seeds[0]),
                Err(cause) => error = error.or(Some(cause)),
            }
        }
        // The cluster has given way to one server at the same address.
        if has_lone_seed {
            self.set_layout(Layout::Single(self.seeds[0].clone()));
            return Ok(());
        }
        Err(error
            .unwrap_or_else(|| RedisError::Refused("no node knows the cluster's slots".into())))
    }

    /// Asks `server` who has which slots. False if it is no part of a cluster.
    pub(super) async fn learn_slots(&self, io: Io, server: &Arc<Server>) -> Result<bool> {
        let reply = server.ask(io, cmd("CLUSTER").arg("SLOTS").take()).await?;
        let Value::Array(ranges) = &reply else {
            let is_single = mentions(&reply, "cluster support disabled")
                || is_declined(&reply) && !says_it_is_a_node(io, server).await?;
            return if is_single { Ok(false) } else { Err(refusal(&reply)) };
        };
        let mut owners = BTreeMap::new();
        let mut members = Vec::new();
        for range in ranges.iter().filter_map(Value::as_sequence) {
            let [Value::Int(first), _, nodes @ ..] = range else { continue };
            let mut nodes = nodes.iter().filter_map(|node| {
                let [host, its_port, ..] = node.as_sequence()? else { return None };
                Some(self.server_at(text(host).unwrap_or_default(), port(its_port)?, &server.info))
            });
            owners.extend(u16::try_from(*first).ok().zip(nodes.next()));
            members.extend(nodes);
        }
        // As it is on a node that has been removed.
        if owners.is_empty() {
            return Err(RedisError::Refused(format!(
                "the node {} knows of no slots",
                server.address
            )));
        }
        self.others
            .lock()
            .retain(|it| owners.values().chain(&members).any(|member| Arc::ptr_eq(it, member)));
        self.set_layout(Layout::Cluster(owners));
        Ok(true)
    }

    /// Every server that may hold keys now.
    pub(crate) async fn primaries(&self, io: Io) -> Result<Vec<Arc<Server>>> {
        self.prepare(io).await?;
        if self.is_cluster() {
            self.search_cluster(io, None).await?;
        } else if self.sentinel.is_none() {
            // Nothing else would reveal to a scan that the server is one node of several.
            let server = self.owner(0);
            match self.learn_slots(io, &server).await {
                Err(error) if !is_proxy(io, &server, &error).await => return Err(error),
                _ => {}
            }
        }
        let mut primaries: BTreeMap<_, _> = self
            .layout
            .read()
            .owners()
            .into_iter()
            .map(|it| (it.0.to_owned(), it.1.clone()))
            .collect();
        if !self.is_cluster() {
            return Ok(primaries.into_values().collect());
        }
        // A node that is taking over its first slot has keys, and is in no range yet.
        let asked = self.owner(0);
        let nodes = ask_if_allowed(io, &asked, cmd("CLUSTER").arg("NODES").take()).await?;
        for (host, port) in
            text(&nodes).unwrap_or_default().lines().filter_map(primary_without_slots)
        {
            let server = self.server_at(host, port, &asked.info);
            primaries.insert(server.address.clone(), server);
        }
        Ok(primaries.into_values().collect())
    }
}

/// Its address, from a line of `CLUSTER NODES`.
fn primary_without_slots(line: &str) -> Option<(&str, u16)> {
    let [_, address, "master", _, _, _, _, "connected"] = line.split(' ').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let (host, port) = address.split('@').next()?.rsplit_once(':')?;
    Some((host, port.parse().ok()?))
}

/// `Nil` if the server lacks the command or this user may not run it. An error that will pass proves nothing.
async fn ask_if_allowed(io: Io, server: &Arc<Server>, command: Cmd) -> Result<Value> {
    let reply = server.ask(io, command).await?;
    if is_declined(&reply) { Ok(Value::Nil) } else { checked(reply) }
}

/// For a server that has not answered `CLUSTER SLOTS`. Every user may ask this.
async fn says_it_is_a_node(io: Io, server: &Arc<Server>) -> Result<bool> {
    let hello = match ask_if_allowed(io, server, cmd("HELLO").arg(2).take()).await {
        // A proxy may hang up on a command that it does not know.
        Err(error @ RedisError::Unreachable { .. }) => {
            return if is_error(&server.ask(io, cmd("PING")).await?) {
                Err(error)
            } else {
                Ok(false)
            };
        }
        hello => hello?,
    };
    let is_cluster = |pair: &[Value]| matches!(pair, [name, mode] if text(name) == Some("mode") && text(mode) == Some("cluster"));
    Ok(hello.as_sequence().is_some_and(|fields| fields.chunks(2).any(is_cluster)))
}

/// Whether `error` came from a working server that hangs up on `CLUSTER SLOTS`, and is no part of a cluster.
async fn is_proxy(io: Io, server: &Arc<Server>, error: &RedisError) -> bool {
    matches!(error, RedisError::Unreachable { .. })
        && says_it_is_a_node(io, server).await == Ok(false)
}
