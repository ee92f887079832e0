//! Sending each request to the server that has its key.

use std::sync::Arc;
use std::time::Duration;

use redis::{Value, cmd};

use super::Topology;
use crate::RedisError;
use crate::error::Result;
use crate::io::Io;
use crate::reply::{is_wrong_server, redirection};
use crate::request::{Command, Replies, Request};
use crate::server::Server;

const MOST_REDIRECTS: usize = 4;
/// One timeout covers a whole pipeline, so its size is bounded.
const KEYS_PER_PIPELINE: usize = 512;

/// A request's position, and the node that has asked for it during a migration, if any.
type Pending = (usize, Option<Arc<Server>>);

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
        for _ in 0..=MOST_REDIRECTS {
            let mut pending = Vec::new();
            for batch in &batches {
                let sent = send(io, batch, requests, &mut replies, wait).await;
                let is_refused = |item: &(usize, _)| {
                    replies[item.0].iter().any(|it| matches!(it, Value::ServerError(_)))
                };
                if sent.is_err() || batch.items.iter().any(is_refused) {
                    Box::pin(self.reroute(io, batch, sent, requests, &replies, &mut pending))
                        .await?;
                }
            }
            if pending.is_empty() {
                return Ok(replies);
            }
            pending.sort_by_key(|it| it.0);
            batches = self.batches(requests, pending.into_iter());
        }
        Err(RedisError::Refused("its nodes keep redirecting to each other".into()))
    }

    fn batches(&self, requests: &[Request], pending: impl Iterator<Item = Pending>) -> Vec<Batch> {
        let (mut batches, mut first_open) = (Vec::<Batch>::new(), 0);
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
        pending: &mut Vec<Pending>,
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
            if is_moved && !is_elsewhere(index) && !std::mem::replace(&mut has_learned, true) {
                self.learn_slots(io, server).await?;
            }
            pending.push((index, (!is_moved).then_some(target)));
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
    let mut answers = server.exchange(io, &commands, wait).await?.into_iter();
    for &(index, is_asked) in items {
        replies[index] =
            requests[index].replies(|| answers.nth(is_asked.into()).unwrap_or(Value::Nil));
    }
    Ok(())
}
