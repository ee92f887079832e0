//! Sending each request to the server that has its key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use redis::{Value, cmd};

use super::Topology;
use crate::error::{RedisError, Result};
use crate::io::Io;
use crate::reply::{is_error, is_wrong_server, redirection};
use crate::request::{Command, Replies, Request};
use crate::server::Server;

const MOST_REDIRECTS: usize = 4;
/// One timeout covers a whole pipeline, so its size is bounded.
pub(crate) const KEYS_PER_PIPELINE: usize = 512;

/// The positions of requests, each with the node that has asked for it during a migration, if any.
type Pending = BTreeMap<usize, Option<Arc<Server>>>;

/// One pipeline.
struct Batch {
    server: Arc<Server>,
    /// Each request's position, and whether the server has asked for it.
    items: Vec<(usize, bool)>,
    keys: usize,
}

impl Topology {
    /// Requests on one key keep their order. One of them may block for `wait`.
    pub(crate) async fn run(
        &self,
        io: Io,
        requests: &[Request],
        wait: Duration,
    ) -> Result<Vec<Replies>> {
        let mut replies = vec![[Value::Nil, Value::Nil]; requests.len()];
        if requests.is_empty() {
            return Ok(replies);
        }
        self.prepare(io).await?;
        let mut batches = self.batches(requests, (0..requests.len()).map(|index| (index, None)));
        let mut first_pending = 0;
        let mut redirects = 0;
        while redirects <= MOST_REDIRECTS {
            let pending = self.round(io, &batches, requests, &mut replies, wait).await?;
            let Some((&first, _)) = pending.first_key_value() else { return Ok(replies) };
            redirects = if first > first_pending { 1 } else { redirects + 1 };
            first_pending = first;
            batches = self.batches(requests, pending.into_iter());
        }
        Err(RedisError::Refused("its nodes keep redirecting to each other".into()))
    }

    /// Sends the batches, up to one that has to wait for a redirected request. Returns what is left to send.
    async fn round(
        &self,
        io: Io,
        batches: &[Batch],
        requests: &[Request],
        replies: &mut [Replies],
        wait: Duration,
    ) -> Result<Pending> {
        let mut pending = Pending::new();
        // Requests from here on are ordered after one that is pending.
        let mut barrier = requests.len();
        for batch in batches {
            if batch.items.last().is_some_and(|item| item.0 >= barrier) {
                let deferred = batch.items.iter();
                pending.extend(deferred.map(|it| (it.0, it.1.then(|| batch.server.clone()))));
                continue;
            }
            let sent = send(io, batch, requests, replies, wait).await;
            if sent.is_err() || batch.items.iter().any(|it| replies[it.0].iter().any(is_error)) {
                Box::pin(self.reroute(io, batch, sent, requests, replies, &mut pending)).await?;
                if let Some((&first, _)) = pending.first_key_value() {
                    barrier =
                        (first + 1..barrier).find(|&it| requests[it].is_ordered).unwrap_or(barrier);
                }
            }
        }
        for index in (barrier..requests.len()).filter(|&it| requests[it].must_follow) {
            pending.entry(index).or_default();
        }
        Ok(pending)
    }

    fn batches(
        &self,
        requests: &[Request],
        pending: impl Iterator<Item = (usize, Option<Arc<Server>>)>,
    ) -> Vec<Batch> {
        let mut batches = Vec::<Batch>::new();
        let mut first_open = 0;
        let mut last_owner: Option<(u16, Arc<Server>)> = None;
        for (index, asked) in pending {
            let item = (index, asked.is_some());
            // A batch of reads has one slot throughout, and all threads share the lock behind `owner`.
            let slot = requests[index].slot;
            last_owner.take_if(|it| it.0 != slot);
            let server = asked
                .as_ref()
                .unwrap_or_else(|| &last_owner.get_or_insert_with(|| (slot, self.owner(slot))).1);
            if requests[index].is_ordered {
                first_open = batches.len().saturating_sub(1);
            }
            let open =
                batches[first_open..].iter_mut().rfind(|batch| Arc::ptr_eq(&batch.server, server));
            let keys = requests[index].key_count();
            match open.filter(|batch| batch.keys + keys <= KEYS_PER_PIPELINE) {
                Some(batch) => {
                    batch.items.push(item);
                    batch.keys += keys;
                }
                None => batches.push(Batch { server: server.clone(), items: vec![item], keys }),
            }
        }
        batches
    }

    /// Adds to `pending` the requests of `batch` that another server should get.
    async fn reroute(
        &self,
        io: Io,
        Batch { server, items, .. }: &Batch,
        sent: Result<()>,
        requests: &[Request],
        replies: &[Replies],
        pending: &mut Pending,
    ) -> Result<()> {
        let is_elsewhere = |index: usize| !Arc::ptr_eq(server, &self.owner(requests[index].slot));
        let indices = || items.iter().map(|item| item.0);
        if sent.is_err() || indices().any(|index| replies[index].iter().any(is_wrong_server)) {
            self.repair(io, server).await;
            if indices().all(is_elsewhere) {
                pending.extend(indices().map(|index| (index, None)));
                return Ok(());
            }
            sent?;
        }
        let mut has_learned = false;
        for index in indices() {
            let Some((is_moved, host, port)) = replies[index].iter().find_map(redirection) else {
                continue;
            };
            let target = self.server_at(host, port, &server.info);
            // A node that asks for a key and is not known to have slots may be a replica that has taken over.
            let is_news = || {
                if is_moved {
                    !is_elsewhere(index)
                } else {
                    !self.layout.read().owners().contains_key(&*target.address)
                }
            };
            if !has_learned && is_news() {
                has_learned = true;
                self.learn_slots(io, server).await?;
            }
            pending.insert(index, (!is_moved).then_some(target));
        }
        Ok(())
    }
}

/// One round trip.
async fn send(
    io: Io,
    Batch { server, items, .. }: &Batch,
    requests: &[Request],
    replies: &mut [Replies],
    wait: Duration,
) -> Result<()> {
    let asking = items.iter().any(|item| item.1).then(|| cmd("ASKING"));
    let mut commands = Vec::with_capacity(2 * items.len());
    for &(index, is_asked) in items {
        requests[index].for_each_command(|command| {
            commands.extend(asking.as_ref().filter(|_| is_asked).map(Command::Built));
            commands.push(command);
        });
    }
    let mut answers = server.exchange(io, &commands, wait).await?.0.into_iter();
    for &(index, is_asked) in items {
        replies[index] =
            requests[index].replies(|| answers.nth(is_asked.into()).unwrap_or(Value::Nil));
    }
    Ok(())
}
