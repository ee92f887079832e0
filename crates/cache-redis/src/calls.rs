//! The calls of the store contract, as Redis commands.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cache_tier::store_kit::{Answer, Call};
use redis::Value;

use crate::error::Result;
use crate::io::Io;
use crate::reads::batch_of;
use crate::reply::{checked, is_denied, is_wrong_server, refusal};
use crate::request::{Replies, Request};
use crate::store::{LEASE, LOG, VALUE};
use crate::{Lease, RedisStore, Ttl, envelope, streams, tokens};

impl RedisStore {
    /// Calls on single keys go in one pipeline, up to the next that scans.
    pub(crate) async fn answer_all(&self, io: Io, calls: &[Call]) -> Result<Vec<Answer>> {
        let is_scan = |call: &Call| matches!(call, Call::Keys(_) | Call::RemoveMatching(_));
        let mut answers = Vec::with_capacity(calls.len());
        for calls in calls.chunk_by(|one, next| !is_scan(one) && !is_scan(next)) {
            match calls {
                [Call::Keys(prefix)] => {
                    answers.push(Answer::Keys(Box::pin(self.list(io, prefix)).await?));
                }
                [Call::RemoveMatching(filter)] => answers
                    .push(Answer::Count(Box::pin(self.remove_named(io, VALUE, filter)).await?)),
                _ => self.pipeline(io, calls, &mut answers).await?,
            }
        }
        Ok(answers)
    }

    async fn pipeline(&self, io: Io, calls: &[Call], answers: &mut Vec<Answer>) -> Result<()> {
        let (mut requests, mut wait, mut kind) =
            (Vec::with_capacity(calls.len()), Duration::ZERO, None);
        let has_mget = self.0.topology.is_single() && !self.0.lacks_mget.load(Relaxed);
        for call in calls {
            let first = requests.len();
            match batch_of(call).filter(|_| has_mget) {
                Some(keys) => self.request_batch(keys, &mut requests),
                None => self.request(call, &mut requests),
            }
            if let (Call::AwaitLog { log, after, .. }, Some(time)) = (call, blocks_for(io, call)) {
                requests.push(streams::wait(&self.name_of(LOG, log), *after, time));
                wait += time + streams::SHORTEST_WAIT;
            }
            // Calls of one kind in a row are a batch, whose keys may go to their nodes in any order.
            if let Some(request) = requests.get_mut(first) {
                request.is_ordered = kind.replace(std::mem::discriminant(call)) != kind;
            }
        }
        let mut replies = self.0.topology.run(io, &requests, wait).await?.into_iter();
        for call in calls {
            let Some(keys) = batch_of(call).filter(|_| has_mget) else {
                answers.push(self.answer(io, call, &mut replies)?);
                continue;
            };
            if let Some(records) =
                self.answer_batch(keys, matches!(call, Call::Get(_)), &mut replies)?
            {
                answers.push(Answer::Records(records));
            } else {
                self.0.lacks_mget.store(true, Relaxed);
                Box::pin(self.pipeline(io, std::slice::from_ref(call), answers)).await?;
            }
        }
        Ok(())
    }

    fn request(&self, call: &Call, requests: &mut Vec<Request>) {
        let (value, log) =
            (|key: &str| self.name_of(VALUE, key), |log: &str| self.name_of(LOG, log));
        match call {
            Call::Get(keys) | Call::Peek(keys) => requests.extend(keys.iter().map(|key| {
                let name = value(key);
                Request::new("PTTL", &name, &[]).then("GET", &name, &[])
            })),
            Call::Insert(entries) => requests
                .extend(entries.iter().map(|(key, bytes, ttl)| set(&value(key), key, bytes, *ttl))),
            Call::Remove(keys) => requests.extend(keys.iter().map(|key| unlink(&value(key)))),
            Call::Lease { key, token } => {
                requests.extend(
                    self.0
                        .lease
                        .map(|it| tokens::lease(&self.name_of(LEASE, key), *token, it.as_millis())),
                );
            }
            Call::EndLease { key, token } => {
                requests.push(tokens::end_lease(&self.name_of(LEASE, key), *token));
            }
            Call::BeginLoad { key, token, supersedes } => {
                requests.push(tokens::begin(&value(key), *token, *supersedes));
            }
            Call::FinishLoad { key, token, value: entry, is_copy } => {
                let millis = entry.as_ref().and_then(|it| envelope::millis(it.1));
                let entry = entry.as_ref().filter(|_| millis != Some(0));
                let sealed = entry.map(|it| envelope::seal(key, &it.0, millis)).unwrap_or_default();
                requests.push(tokens::finish(&value(key), *token, *is_copy, &sealed, millis));
            }
            Call::AbandonLoad { key, token } => requests.push(tokens::abandon(&value(key), *token)),
            Call::Append { log: name, messages, keep } => {
                requests.extend(messages.iter().map(|it| streams::append(&log(name), it, *keep)));
            }
            Call::ReadLog { log: name, from, most } => {
                requests.push(streams::read(&log(name), *from, *most));
            }
            Call::LogEnd(name) => requests.push(streams::end(&log(name))),
            Call::RemoveLog(name) => requests.push(Request::new("UNLINK", &log(name), &[])),
            _ => {}
        }
    }

    /// Takes as many `replies` as the call has made requests.
    fn answer(
        &self,
        io: Io,
        call: &Call,
        replies: &mut impl Iterator<Item = Replies>,
    ) -> Result<Answer> {
        let mut next = || replies.next().unwrap_or([Value::Nil, Value::Nil]);
        let done = |reply| {
            if is_denied(&reply) {
                Ok(Answer::Unsupported)
            } else {
                checked(reply).map(|_| Answer::Done)
            }
        };
        match call {
            Call::Get(keys) | Call::Peek(keys) => {
                let is_counted = matches!(call, Call::Get(_));
                keys.iter()
                    .map(|key| self.record(key, next(), is_counted))
                    .collect::<Result<_>>()
                    .map(Answer::Records)
            }
            Call::Insert(entries) => entries.iter().try_fold(Answer::Done, |done, _| {
                let [reply, _] = next();
                checked(reply).map(|_| done)
            }),
            Call::Remove(keys) => {
                keys.iter().map(|_| was_entry(next())).sum::<Result<_>>().map(Answer::Count)
            }
            Call::Lease { .. } if self.0.lease.is_none() => Ok(Answer::Lease(Lease::Unsupported)),
            Call::Lease { token, .. } => {
                let [set, holder] = next().map(checked);
                Ok(Answer::Flag(
                    matches!(set.and(holder)?, Value::BulkString(it) if it == token.to_bytes()),
                ))
            }
            Call::FinishLoad { .. } => {
                let [reply, _] = next();
                Ok(Answer::Flag(checked(reply)? == Value::Int(1)))
            }
            Call::Append { messages, .. } => messages.iter().try_fold(Answer::Done, |_, _| {
                let [reply, _] = next();
                done(reply)
            }),
            Call::ReadLog { .. } | Call::LogEnd(_) => match next() {
                [_, probe] if is_wrong_server(&probe) => Err(refusal(&probe)),
                [reply, _] if is_denied(&reply) => Ok(Answer::Unsupported),
                [reply, _] => streams::records(&reply).map(Answer::Log),
            },
            Call::AwaitLog { .. } if blocks_for(io, call).is_none() => Ok(Answer::Unsupported),
            Call::EndLease { .. }
            | Call::BeginLoad { .. }
            | Call::AbandonLoad { .. }
            | Call::AwaitLog { .. }
            | Call::RemoveLog(_) => {
                let [reply, _] = next();
                done(reply)
            }
            _ => Ok(Answer::Unsupported),
        }
    }
}

/// A blocked read would hold up everyone on a shared connection.
fn blocks_for(io: Io, call: &Call) -> Option<Duration> {
    match (io, call) {
        (Io::Blocking, Call::AwaitLog { wait, .. }) if *wait >= streams::SHORTEST_WAIT => {
            Some(streams::LONGEST_WAIT.min(*wait))
        }
        _ => None,
    }
}

fn set(name: &str, key: &str, bytes: &[u8], ttl: Ttl) -> Request {
    let millis = envelope::millis(ttl);
    let sealed = envelope::seal(key, bytes, millis);
    match millis {
        Some(0) => Request::new("UNLINK", name, &[]),
        Some(millis) => Request::new("SET", name, &[&sealed, b"PX", millis.to_string().as_bytes()]),
        None => Request::new("SET", name, &[&sealed]),
    }
}

/// Its reply tells an entry from mere tokens.
pub(crate) fn first_byte(name: &str) -> Request {
    Request::new("GETRANGE", name, &[b"0", b"0"])
}

pub(crate) fn is_only_tokens(first_byte: &Value) -> bool {
    matches!(first_byte, Value::BulkString(byte) if *byte == [envelope::WITHOUT_ENTRY])
}

pub(crate) fn unlink(name: &str) -> Request {
    first_byte(name).then("UNLINK", name, &[])
}

/// 1 if these replies to [`unlink`] show that it removed an entry, or else 0.
pub(crate) fn was_entry([first_byte, unlinked]: Replies) -> Result<usize> {
    Ok((checked(unlinked)? == Value::Int(1) && !is_only_tokens(&first_byte)).into())
}
