//! Asking the servers who has the keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use redis::{ConnectionInfo, Value, cmd};

use super::{Layout, Topology};
use crate::RedisError;
use crate::error::Result;
use crate::io::Io;
use crate::reply::{has_code, port, refusal, text};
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
        // A proxy may hang up on a command that it does not know.
        if first.ask(io, cmd("PING")).await.is_ok_and(|reply| text(&reply).is_some())
            && matches!(error, RedisError::Unreachable { .. })
        {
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
        Ok(match server.ask(io, cmd("ROLE")).await?.as_sequence() {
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
        let servers = [&self.others.lock()[..], &self.seeds].concat();
        for server in
            servers.iter().filter(|it| failed.is_none_or(|failed| !Arc::ptr_eq(it, failed)))
        {
            match self.learn_slots(io, server).await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(cause) => error = error.or(Some(cause)),
            }
        }
        Err(error
            .unwrap_or_else(|| RedisError::Refused("no node knows the cluster's slots".into())))
    }

    /// Asks `server` who has which slots. False if it is no part of a cluster.
    pub(super) async fn learn_slots(&self, io: Io, server: &Arc<Server>) -> Result<bool> {
        let reply = server.ask(io, cmd("CLUSTER").arg("SLOTS").take()).await?;
        let Value::Array(ranges) = &reply else {
            return if is_single(io, server, &reply).await? {
                Ok(false)
            } else {
                Err(refusal(&reply))
            };
        };
        let (mut owners, mut members) = (BTreeMap::new(), Vec::new());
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
        }
        let mut primaries: BTreeMap<_, _> = match &*self.layout.read() {
            Layout::Cluster(owners) => {
                owners.values().map(|it| (it.address.clone(), it.clone())).collect()
            }
            Layout::Single(server) => return Ok(vec![server.clone()]),
            Layout::Unknown => BTreeMap::new(),
        };
        // A node that is taking over its first slot has keys, and is in no range yet.
        let asked = self.owner(0);
        let nodes = asked.ask(io, cmd("CLUSTER").arg("NODES").take()).await?;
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

/// Whether its refusal of `CLUSTER SLOTS` means that it is no part of a cluster.
async fn is_single(io: Io, server: &Arc<Server>, refusal: &Value) -> Result<bool> {
    if !has_code(refusal, "NOPERM") {
        return Ok(has_code(refusal, "ERR"));
    }
    // Every user may ask this.
    let hello = server.ask(io, cmd("HELLO")).await?;
    let is_cluster = |pair: &[Value]| matches!(pair, [name, mode] if text(name) == Some("mode") && text(mode) == Some("cluster"));
    Ok(!hello.as_sequence().is_some_and(|fields| fields.chunks(2).any(is_cluster)))
}
