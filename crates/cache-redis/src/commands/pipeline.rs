//! Calls on single keys, in one round trip unless the server wants one of them put another way.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::time::Duration;

use cache_tier::Lease;
use cache_tier::store_kit::{Answer, Call};
use redis::Value;

use super::logs::{self, Append};
use super::permits::{self, By, Finish, Permit};
use super::reads::batch_of;
use super::writes::{unlink, was_entry};
use super::{Commands, LEASE, LOG, VALUE, envelope, leases};
use crate::error::Result;
use crate::io::Io;
use crate::reply::{checked, has_code, is_denied, is_wrong_server, refusal};
use crate::request::{Replies, Request};

/// Another way to put a call, after the server has refused the usual one.
#[derive(Clone, Copy)]
enum Detour {
    /// A read of many keys.
    KeyByKey,
    /// An append to a full server.
    PastTheLimit,
    /// The expiry of a log, without a script. It has the server's time, in milliseconds.
    AtTime(u64),
}

enum Outcome {
    Answered(Answer),
    Again(Detour),
}

pub(super) struct Pipeline<'a> {
    commands: &'a Commands,
    io: Io,
    calls: &'a [Call],
    /// Those from `first_answer` on belong to `calls`.
    answers: &'a mut Vec<Answer>,
    first_answer: usize,
    /// By the position of the call.
    detours: BTreeMap<usize, Detour>,
    /// Requests that keep logs short, whose replies do not matter.
    trims: Vec<Request>,
}

impl Commands {
    pub(super) async fn pipeline(
        &self,
        io: Io,
        calls: &[Call],
        answers: &mut Vec<Answer>,
    ) -> Result<()> {
        Pipeline::new(self, io, calls, answers).run_after(Vec::new()).await.map(drop)
    }
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(
        commands: &'a Commands,
        io: Io,
        calls: &'a [Call],
        answers: &'a mut Vec<Answer>,
    ) -> Self {
        let first_answer = answers.len();
        Self {
            commands,
            io,
            calls,
            answers,
            first_answer,
            detours: BTreeMap::new(),
            trims: Vec::new(),
        }
    }

    /// Sends `leading` and then all the calls, and returns the replies to `leading`. A call that takes a detour is
    /// followed by the later ones again, so that they take effect in order.
    pub(super) async fn run_after(&mut self, leading: Vec<Request>) -> Result<Vec<Replies>> {
        let topology = &self.commands.topology;
        if self.calls.iter().any(|call| matches!(call, Call::ReadLog { .. })) {
            // How a log is read depends on the layout.
            topology.prepare(self.io).await?;
        }
        let (replies, mut again) = self.send(leading, 0).await?;
        while let Some(first) = again {
            again = Box::pin(self.send(Vec::new(), first)).await?.1;
        }
        if !self.trims.is_empty() {
            _ = Box::pin(topology.run(self.io, &std::mem::take(&mut self.trims), Duration::ZERO))
                .await;
        }
        Ok(replies)
    }

    /// Returns the replies to `requests`, and the first of the calls from `first` on that is to be sent again.
    async fn send(
        &mut self,
        mut requests: Vec<Request>,
        first: usize,
    ) -> Result<(Vec<Replies>, Option<usize>)> {
        let calls = &self.calls[first..];
        let leading = requests.len();
        let mut counts = Vec::with_capacity(calls.len());
        let mut kind = None;
        for (index, call) in (first..).zip(calls) {
            if batch_of(call).is_some() && !self.commands.has_mget() {
                self.detours.insert(index, Detour::KeyByKey);
            }
            let start = requests.len();
            self.request(call, self.detours.get(&index).copied(), &mut requests);
            counts.push(requests.len() - start);
            // Calls of one kind in a row are a batch, whose keys may go to their nodes in any order.
            if let Some(request) = requests.get_mut(start) {
                request.is_ordered = kind.replace(discriminant(call)) != kind;
            }
        }
        let waits = calls.iter().filter_map(|call| blocks_for(self.io, call));
        let wait = waits.map(|time| time + logs::SHORTEST_WAIT).sum();
        let mut replies = self.commands.topology.run(self.io, &requests, wait).await?.into_iter();
        let leading = replies.by_ref().take(leading).collect();
        let mut again = None;
        for ((index, call), count) in (first..).zip(calls).zip(counts) {
            let mut own = replies.by_ref().take(count);
            match self.answer(index, call, &mut own)? {
                Outcome::Answered(answer) => self.keep(index, answer),
                Outcome::Again(detour) => {
                    self.detours.insert(index, detour);
                    self.keep(index, Answer::Unsupported);
                    again.get_or_insert(index);
                }
            }
            own.for_each(drop);
        }
        Ok((leading, again))
    }

    /// A repeated call finds its entry removed or its permit used, so there the earlier answer stands.
    fn keep(&mut self, index: usize, answer: Answer) {
        match (self.answers.get_mut(self.first_answer + index), answer) {
            (None, answer) => self.answers.push(answer),
            (Some(Answer::Count(earlier)), Answer::Count(count)) => *earlier = count.max(*earlier),
            (Some(Answer::Flag(earlier)), Answer::Flag(flag)) => *earlier |= flag,
            (Some(earlier), answer) => *earlier = answer,
        }
    }

    fn request(&self, call: &Call, detour: Option<Detour>, requests: &mut Vec<Request>) {
        let commands = self.commands;
        let value = |key: &str| commands.name_of(VALUE, key);
        let lease = |key: &str| commands.name_of(LEASE, key);
        match call {
            Call::Get(keys) | Call::Peek(keys) => match batch_of(call).filter(|_| detour.is_none())
            {
                Some(keys) => commands.request_batch(keys, requests),
                None => requests.extend(keys.iter().map(|key| {
                    let name = value(key);
                    Request::new("PTTL", &name, &[]).then("GET", &name, &[])
                })),
            },
            Call::Remove(keys) => requests.extend(keys.iter().map(|key| unlink(&value(key)))),
            Call::Lease { key, token } => {
                requests.extend(commands.lease.map(|it| leases::take(&lease(key), *token, it)));
            }
            Call::RefreshLease { key, token } => {
                let longest = commands.lease.unwrap_or(leases::FOR_REFRESH);
                requests.push(leases::take(&lease(key), *token, longest));
            }
            Call::EndLease { key, token } => requests.push(leases::end(&lease(key), *token)),
            Call::BeginLoad { key, token, supersedes } => {
                requests.push(permits::begin_load(&value(key), *token, *supersedes));
            }
            Call::FinishLoad { key, token, value: entry, is_copy } => {
                let millis = entry.as_ref().and_then(|it| envelope::millis(it.1));
                let entry = entry.as_ref().filter(|_| millis != Some(0));
                let sealed = entry.map(|it| envelope::seal(key, &it.0, millis)).unwrap_or_default();
                let permit = commands.reissued.permit_of(*token);
                requests.push(permit.finish(&value(key), *is_copy, &sealed, millis, By::Source));
            }
            Call::AbandonLoad { key, token } => {
                requests.push(commands.reissued.permit_of(*token).abandon(&value(key)));
            }
            _ => {
                let start = requests.len();
                self.request_on_log(call, detour, requests);
                // A record that came before the change that it tells of would let others copy the old value again.
                for request in &mut requests[start..] {
                    request.must_follow = true;
                }
            }
        }
    }

    fn request_on_log(&self, call: &Call, detour: Option<Detour>, requests: &mut Vec<Request>) {
        let commands = self.commands;
        let name = |log: &str| commands.name_of(LOG, log);
        match call {
            Call::Append { log, messages, keep } => {
                let append = Append { name: name(log), messages, keep: *keep };
                append.request(detour.is_some(), commands.lifetimes.of(log), requests);
            }
            Call::ReadLog { log, from, most } => {
                let read = logs::read(&name(log), *from, *most);
                // A replica may lag or be cut off, so its log proves nothing. One in a cluster redirects the read.
                requests.push(if commands.topology.is_cluster() {
                    read
                } else {
                    read.then("PERSIST", &commands.unused_name(), &[])
                });
            }
            Call::LogEnd(log) => requests.push(logs::end(&name(log))),
            Call::AwaitLog { log, after, .. } => {
                requests
                    .extend(blocks_for(self.io, call).map(|it| logs::wait(&name(log), *after, it)));
            }
            Call::ExpireLog { log, after } => requests.extend(match detour {
                Some(Detour::AtTime(now)) => logs::expire_at(&name(log), *after, now),
                _ => logs::expire(&name(log), *after),
            }),
            Call::RemoveLog(log) => requests.push(Request::new("UNLINK", &name(log), &[])),
            _ => {}
        }
    }

    /// From the `replies` to the call's own requests.
    fn answer(
        &mut self,
        index: usize,
        call: &Call,
        replies: &mut impl Iterator<Item = Replies>,
    ) -> Result<Outcome> {
        let commands = self.commands;
        let is_usual = !self.detours.contains_key(&index);
        let was_counted =
            matches!(self.answers.get(self.first_answer + index), Some(Answer::Records(_)));
        let is_counted = matches!(call, Call::Get(_)) && !was_counted;
        let mut next = || replies.next().unwrap_or([Value::Nil, Value::Nil]);
        Ok(Outcome::Answered(match call {
            Call::Get(keys) | Call::Peek(keys) if is_usual && batch_of(call).is_some() => {
                match commands.answer_batch(keys, is_counted, replies)? {
                    Some(records) => Answer::Records(records),
                    None => return Ok(Outcome::Again(Detour::KeyByKey)),
                }
            }
            Call::Get(keys) | Call::Peek(keys) => {
                let records = keys.iter().map(|key| commands.record(key, next(), is_counted));
                Answer::Records(records.collect::<Result<_>>()?)
            }
            Call::Remove(_) => Answer::Count(replies.map(was_entry).sum::<Result<_>>()?),
            Call::Lease { .. } if commands.lease.is_none() => Answer::Lease(Lease::Unsupported),
            Call::Lease { token, .. } | Call::RefreshLease { token, .. } => {
                Answer::Flag(leases::is_granted(next(), *token)?)
            }
            Call::BeginLoad { token, .. } => match next() {
                [reply, _] if is_denied(&reply) => Answer::Unsupported,
                [reply, _] => {
                    commands.reissued.note(*token, Permit::granted(&reply)?);
                    Answer::Done
                }
            },
            Call::FinishLoad { token, .. } => {
                let finish = Finish::of(&next()[0])?;
                commands.reissued.forget(*token);
                Answer::Flag(finish == Finish::Stored)
            }
            Call::AbandonLoad { token, .. } => {
                commands.reissued.forget(*token);
                done(next())?
            }
            Call::EndLease { .. } => done(next())?,
            _ => return self.answer_on_log(call, is_usual, replies),
        }))
    }

    fn answer_on_log(
        &mut self,
        call: &Call,
        is_usual: bool,
        replies: &mut impl Iterator<Item = Replies>,
    ) -> Result<Outcome> {
        let mut next = || replies.next().unwrap_or([Value::Nil, Value::Nil]);
        Ok(Outcome::Answered(match call {
            Call::Append { log, messages, keep } => {
                let append =
                    Append { name: self.commands.name_of(LOG, log), messages, keep: *keep };
                for _ in 0..append.record_count() {
                    match next() {
                        [reply, _] if is_usual && has_code(&reply, "OOM") => {
                            return Ok(Outcome::Again(Detour::PastTheLimit));
                        }
                        [reply, _] if is_denied(&reply) && is_usual => {
                            return Ok(Outcome::Answered(Answer::Unsupported));
                        }
                        [reply, _] if is_denied(&reply) => return Err(logs::full_without_scripts()),
                        [reply, _] => _ = checked(reply)?,
                    }
                }
                self.trims.extend(replies.find_map(|[reply, _]| append.trim_to_fit(&reply)));
                Answer::Done
            }
            Call::ReadLog { .. } | Call::LogEnd(_) => match next() {
                [_, probe] if is_wrong_server(&probe) => return Err(refusal(&probe)),
                [reply, _] if is_denied(&reply) => Answer::Unsupported,
                [reply, _] => Answer::Log(logs::records(&reply)?),
            },
            Call::ExpireLog { log, after } => {
                let answer = done(next())?;
                if let Answer::Done = answer {
                    self.commands.lifetimes.note(log, *after);
                } else if let Some(now) = logs::time(&next()[0]).filter(|_| is_usual) {
                    return Ok(Outcome::Again(Detour::AtTime(now)));
                }
                answer
            }
            Call::AwaitLog { .. } if blocks_for(self.io, call).is_some() => done(next())?,
            Call::RemoveLog(_) => done(next())?,
            _ => Answer::Unsupported,
        }))
    }
}

fn done([reply, _]: Replies) -> Result<Answer> {
    if is_denied(&reply) { Ok(Answer::Unsupported) } else { checked(reply).map(|_| Answer::Done) }
}

/// A blocked read would hold up everyone on a shared connection.
fn blocks_for(io: Io, call: &Call) -> Option<Duration> {
    match (io, call) {
        (Io::Blocking, Call::AwaitLog { wait, .. }) if *wait >= logs::SHORTEST_WAIT => {
            Some(logs::LONGEST_WAIT.min(*wait))
        }
        _ => None,
    }
}
