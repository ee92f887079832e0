//! Sending the reads of many tasks as one.
//!
//! A read that finds none waiting starts a task, which lets the other runnable tasks go first and then sends
//! all the reads that have gathered. They share one `MGET` and one look at each log.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use cache_tier::store_kit::{Answer, Call};
use parking_lot::Mutex;
use tokio::runtime::{Handle, Id};
use tokio::sync::oneshot;

use crate::RedisStore;
use crate::error::Result;
use crate::io::Io;
use crate::request::slot_of;
use crate::store::VALUE;

const MOST_READS: usize = 256;
const PLACES: usize = 16;

/// The runtime, and in a cluster the address in memory of the server. So one that is down fails only its keys.
type Group = (Id, usize);

/// Each worker thread gathers in a place of its own, so that they do not contend.
#[derive(Default)]
pub(crate) struct Gathering([Place; PLACES]);

#[derive(Default)]
#[repr(align(128))]
struct Place(Mutex<Vec<(Group, Vec<Read>)>>);

fn own_place() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static PLACE: usize = NEXT.fetch_add(1, Relaxed) % PLACES);
    PLACE.try_with(|place| *place).unwrap_or(0)
}

struct Read {
    key: Arc<str>,
    log: Option<LogRead>,
    answers: oneshot::Sender<Result<Vec<Answer>>>,
}

type LogRead = (Arc<str>, u128, usize);

/// If its task is dropped before it runs, so are the reads, whose callers then send their own.
struct Sender(RedisStore, Option<(usize, Group)>);

impl Sender {
    fn take(&mut self) -> Vec<Read> {
        let Some((place, group)) = self.1.take() else { return Vec::new() };
        let mut groups = self.0.0.gathering.0[place].0.lock();
        groups.iter().position(|it| it.0 == group).map(|at| groups.remove(at).1).unwrap_or_default()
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
    ) -> Option<oneshot::Receiver<Result<Vec<Answer>>>> {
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
        let (answers, answered) = oneshot::channel();
        let read = Read { key: key.clone(), log, answers };

        let place = own_place();
        let mut groups = self.0.gathering.0[place].0.lock();
        if let Some((_, reads)) =
            groups.iter_mut().rfind(|it| it.0 == group).filter(|it| it.1.len() < MOST_READS)
        {
            reads.push(read);
        } else {
            let mut reads = Vec::with_capacity(16);
            reads.push(read);
            groups.push((group, reads));
            drop(groups);
            let mut sender = Sender(self.clone(), Some((place, group)));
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
                return reads.into_iter().for_each(|it| _ = it.answers.send(Err(error.clone())));
            }
        };
        let [Answer::Records(records), pages @ ..] = &mut all[..] else { return };
        for (read, record) in reads.into_iter().zip(records.drain(..)) {
            let mut answers = Vec::with_capacity(1 + usize::from(read.log.is_some()));
            answers.push(Answer::Records(vec![record]));
            answers.extend(read.log.map(
                |own| match logs.iter().zip(&*pages).find(|it| *it.0 == own) {
                    Some((_, Answer::Log(page))) => Answer::Log(page.clone()),
                    _ => Answer::Unsupported,
                },
            ));
            _ = read.answers.send(Ok(answers));
        }
    }
}
