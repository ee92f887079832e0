//! Sending the reads of many tasks as one.
//!
//! A read that finds none waiting starts a task, which lets the other runnable tasks go first and then sends
//! all the reads that have gathered. They share one `MGET` and one look at each log.

use std::sync::Arc;

use cache_tier::store_kit::{Answer, Call};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::RedisStore;
use crate::error::Result;
use crate::gathering::{BatchId, Found, Read};
use crate::io::Io;
use crate::request::slot_of;
use crate::store::VALUE;

/// If its task is dropped before it runs, so are the reads, whose callers then send their own.
struct Sender(RedisStore, Option<BatchId>);

impl Sender {
    fn take(&mut self) -> Vec<Read> {
        self.1.take().map(|batch| self.0.0.gathering.take(batch)).unwrap_or_default()
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.take();
    }
}

impl RedisStore {
    /// `None` unless `calls` read one key, and perhaps a log.
    pub(crate) fn merge(
        &self,
        runtime: &Handle,
        calls: &[Call],
    ) -> Option<oneshot::Receiver<Result<Found>>> {
        let (keys, log) = match calls {
            [Call::Get(keys)] => (keys, None),
            [Call::Get(keys), Call::ReadLog { log, from, most }] => {
                (keys, Some((log.clone(), *from, *most)))
            }
            _ => return None,
        };
        let ([key], topology) = (&keys[..], &self.0.topology) else { return None };
        let server =
            topology.is_cluster().then(|| topology.owner(slot_of(&self.name_of(VALUE, key))));
        let group = (runtime.id(), server.map_or(0, |it| Arc::as_ptr(&it).addr()));
        let (found, answered) = oneshot::channel();
        let read = Read { key: key.clone(), log, found };
        if let Some(batch) = self.0.gathering.add(group, read) {
            let mut sender = Sender(self.clone(), Some(batch));
            runtime.spawn(async move {
                tokio::task::yield_now().await;
                let reads = sender.take();
                sender.0.send_merged(reads).await;
            });
        }
        Some(answered)
    }

    async fn send_merged(&self, reads: Vec<Read>) {
        let mut logs = Vec::new();
        for log in reads.iter().filter_map(|it| it.log.as_ref()) {
            if !logs.contains(log) {
                logs.push(log.clone());
            }
        }
        let get = Call::Get(reads.iter().map(|it| it.key.clone()).collect());
        let log_reads =
            logs.iter().cloned().map(|(log, from, most)| Call::ReadLog { log, from, most });
        let calls: Vec<_> = std::iter::once(get).chain(log_reads).collect();
        let mut all = match self.answer_all(Io::Multiplexed, &calls).await {
            Ok(all) => all,
            Err(error) => {
                return reads.into_iter().for_each(|it| _ = it.found.send(Err(error.clone())));
            }
        };
        let [Answer::Records(records), pages @ ..] = &mut all[..] else { return };
        for (read, record) in reads.into_iter().zip(records.drain(..)) {
            let page = read.log.map(|own| match logs.iter().zip(&*pages).find(|it| *it.0 == own) {
                Some((_, Answer::Log(page))) => Answer::Log(page.clone()),
                _ => Answer::Unsupported,
            });
            _ = read.found.send(Ok((record, page)));
        }
    }
}
