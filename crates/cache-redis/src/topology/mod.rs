//! Sending each key to the server that has it. One server is a cluster that never redirects.
//!
//! The `redis` crate's cluster client retries on a schedule of its own and hides which node is
//! failing, so routing is done here, over plain connections.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use redis::{ConnectionAddr, ConnectionInfo, Value};

use crate::RedisError;
use crate::error::Result;
use crate::node::{Node, Patience};
use crate::request::{Item, Request, send};

const MOST_REDIRECTS: usize = 4;
/// Requests in one pipeline.
const PIPELINE: usize = 512;

pub(crate) struct Cluster {
    /// The seeds first.
    nodes: RwLock<Vec<Arc<Node>>>,
    /// By the first slot of each range. Empty until a server redirects.
    owners: RwLock<BTreeMap<u16, Arc<Node>>>,
    last_repair: Mutex<Option<Instant>>,
}

pub(crate) fn refusal(reply: &Value) -> RedisError {
    RedisError::Refused(match reply {
        Value::ServerError(error) => {
            format!("{} {}", error.code(), error.details().unwrap_or_default())
        }
        _ => "its reply is of an unexpected kind".into(),
    })
}

impl Cluster {
    pub(crate) fn new(seeds: Vec<ConnectionInfo>, patience: Patience) -> Self {
        let nodes =
            seeds.into_iter().map(|info| Arc::new(Node::new(info, patience))).collect::<Vec<_>>();
        Self { nodes: nodes.into(), owners: RwLock::default(), last_repair: Mutex::default() }
    }

    pub(crate) fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes.read().clone()
    }

    fn owner(&self, request: &Request) -> Arc<Node> {
        let owner =
            self.owners.read().range(..=request.slot).next_back().map(|(_, node)| node.clone());
        owner.unwrap_or_else(|| self.nodes.read()[0].clone())
    }

    /// The node that `like` named. No host means its own.
    fn node_at(&self, host: &str, port: u16, like: &Node) -> Arc<Node> {
        let mut address = like.info.addr().clone();
        if let ConnectionAddr::Tcp(own_host, own_port)
        | ConnectionAddr::TcpTls { host: own_host, port: own_port, .. } = &mut address
        {
            *own_port = port;
            if !matches!(host, "" | "?") {
                *own_host = host.into();
            }
        }
        let (mut nodes, name) = (self.nodes.write(), address.to_string());
        nodes.iter().find(|node| node.address == name).cloned().unwrap_or_else(|| {
            let node = Arc::new(Node::new(like.info.clone().set_addr(address), like.patience));
            nodes.push(node.clone());
            node
        })
    }

    /// Asks `node` who has which slots, and returns the servers that hold keys.
    fn learn_from(&self, node: &Arc<Node>) -> Result<Vec<Arc<Node>>> {
        let reply = node
            .exchange(&redis::cmd("CLUSTER").arg("SLOTS").get_packed_command(), 1)?
            .swap_remove(0);
        let Value::Array(ranges) = reply else {
            let is_single = self.owners.read().is_empty() && is_single_server(node, &reply)?;
            return if is_single { Ok(vec![node.clone()]) } else { Err(refusal(&reply)) };
        };
        let parse = |range: &Value| {
            let [Value::Int(first), _, Value::Array(master), ..] = range.as_sequence()? else {
                return None;
            };
            let [host, Value::Int(port), ..] = &master[..] else { return None };
            let host: String = redis::from_redis_value_ref(host).unwrap_or_default();
            Some((
                u16::try_from(*first).ok()?,
                self.node_at(&host, u16::try_from(*port).ok()?, node),
            ))
        };
        let owners: BTreeMap<_, _> = ranges.iter().filter_map(parse).collect();
        let masters: BTreeMap<_, _> =
            owners.values().map(|node| (node.address.clone(), node.clone())).collect();
        *self.owners.write() = owners;
        Ok(masters.into_values().collect())
    }

    pub(crate) fn masters(&self) -> Result<Vec<Arc<Node>>> {
        let nodes = self.nodes();
        nodes[1..].iter().fold(self.learn_from(&nodes[0]), |known, node| {
            known.or_else(|_| self.learn_from(node))
        })
    }

    /// After a failure, asks the other nodes whether a replica has taken over; but not every time.
    fn repair(&self, failed: &Arc<Node>) -> bool {
        let mut last = self.last_repair.lock();
        if last.is_some_and(|last| last.elapsed() < failed.patience.cooldown) {
            return false;
        }
        *last = Some(Instant::now());
        drop(last);
        self.nodes()
            .iter()
            .filter(|node| !Arc::ptr_eq(node, failed))
            .any(|node| self.learn_from(node).is_ok())
    }

    /// The replies to each request. Requests on one key keep their order.
    pub(crate) fn run(&self, requests: &[Request]) -> Result<Vec<Vec<Value>>> {
        let mut replies = vec![Vec::new(); requests.len()];
        // Each with the node that asked for it during a migration, if any.
        let mut pending: Vec<(usize, Option<Arc<Node>>)> =
            (0..requests.len()).map(|index| (index, None)).collect();
        for _ in 0..=MOST_REDIRECTS {
            let mut batches: Vec<(Arc<Node>, Vec<Item>)> = Vec::new();
            for (index, asked) in pending.drain(..) {
                let (item, node) = (
                    (index, asked.is_some()),
                    asked.unwrap_or_else(|| self.owner(&requests[index])),
                );
                match batches
                    .iter_mut()
                    .rfind(|batch| Arc::ptr_eq(&batch.0, &node))
                    .filter(|batch| batch.1.len() < PIPELINE)
                {
                    Some(batch) => batch.1.push(item),
                    None => batches.push((node, vec![item])),
                }
            }
            for (node, items) in batches {
                match send(&node, requests, &items) {
                    Ok(answers) => self.sort_out(
                        &node,
                        items.iter().map(|item| item.0).zip(answers),
                        &mut replies,
                        &mut pending,
                    )?,
                    Err(_)
                        if self.repair(&node)
                            && !Arc::ptr_eq(&node, &self.owner(&requests[items[0].0])) =>
                    {
                        pending.extend(items.iter().map(|item| (item.0, None)));
                    }
                    Err(error) => return Err(error),
                }
            }
            if pending.is_empty() {
                return Ok(replies);
            }
        }
        Err(RedisError::Refused("its nodes keep redirecting to each other".into()))
    }

    fn sort_out(
        &self,
        node: &Arc<Node>,
        answers: impl Iterator<Item = (usize, Vec<Value>)>,
        replies: &mut [Vec<Value>],
        pending: &mut Vec<(usize, Option<Arc<Node>>)>,
    ) -> Result<()> {
        let mut has_moved = false;
        for (index, answer) in answers {
            match answer.iter().find_map(redirection) {
                None => replies[index] = answer,
                Some((is_moved, host, port)) => {
                    has_moved |= is_moved;
                    pending.push((index, (!is_moved).then(|| self.node_at(host, port, node))));
                }
            }
        }
        if has_moved { self.learn_from(node).map(drop) } else { Ok(()) }
    }
}

/// Whether its refusal of `CLUSTER SLOTS` means that it is no part of a cluster.
fn is_single_server(node: &Node, refusal: &Value) -> Result<bool> {
    let Value::ServerError(error) = refusal else { return Ok(false) };
    if error.code() != "NOPERM" {
        return Ok(error.code() == "ERR");
    }
    // Every user may ask this.
    let hello = node.exchange(&redis::cmd("HELLO").get_packed_command(), 1)?.swap_remove(0);
    let is_mode = |pair: &[Value]| matches!(pair, [Value::BulkString(name), Value::BulkString(mode)] if name == b"mode" && mode == b"standalone");
    Ok(hello.as_sequence().is_some_and(|fields| fields.chunks(2).any(is_mode)))
}

/// Whether it is for good, and where to.
fn redirection(reply: &Value) -> Option<(bool, &str, u16)> {
    let Value::ServerError(error) = reply else { return None };
    let (host, port) = error.details()?.split_once(' ')?.1.rsplit_once(':')?;
    matches!(error.code(), "MOVED" | "ASK").then_some((
        error.code() == "MOVED",
        host,
        port.parse().ok()?,
    ))
}
