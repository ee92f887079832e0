//! Any store as one that has all the calls.
//!
//! A store needs only five methods. For one that lacks load permits or logs, the adapter keeps them in this
//! process, where they cover the changes that are made through one cache.

mod long_keys;
mod permits;
mod tags;

use std::sync::Arc;

use super::blocking::BlockingPool;
use super::call::{Answer, Call, LoadToken};
use super::contract::{Store, StoreError};
use super::io::Io;
pub(crate) use long_keys::is_shortened;
use permits::{Finish, LocalPermits};
use tags::LocalLogs;
pub(crate) use tags::{TagNames, invalidated_tag};

pub(crate) struct Adapter {
    store: Arc<dyn Store>,
    pool: Arc<BlockingPool>,
    permits: LocalPermits,
    /// `None` if the store has its own.
    logs: Option<LocalLogs>,
    tag_names: TagNames,
}

/// What is left to do for a call once the store has answered.
enum Sent {
    /// Nothing was sent.
    Answered(Answer),
    AsItIs,
    /// A read, with the places of the keys whose values must not be used.
    Read(Vec<usize>),
    /// The write or removal that stands for a `FinishLoad`.
    Finish(Finish),
}

impl Adapter {
    pub(crate) fn new(store: Arc<dyn Store>, pool: Arc<BlockingPool>, tag_names: TagNames) -> Self {
        let logs = (!store.has_logs()).then(LocalLogs::default);
        Self { store, pool, permits: LocalPermits::default(), logs, tag_names }
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub(crate) fn pool(&self) -> &BlockingPool {
        &self.pool
    }

    /// For a permit that will be neither finished nor abandoned.
    pub(crate) fn forget(&self, key: &str, token: LoadToken) {
        self.permits.end(key, token);
    }

    /// One answer for each call. A `FinishLoad` must be [run to its end](Io::complete).
    pub(crate) async fn run(
        &self,
        io: Io,
        mut calls: Vec<Call>,
    ) -> Result<Vec<Answer>, StoreError> {
        let longest = self.store.longest_key();
        if longest < usize::MAX {
            for call in &mut calls {
                long_keys::shorten(call, longest);
            }
        }
        let is_read =
            |call: &Call| matches!(call, Call::Get(_) | Call::Peek(_) | Call::ReadLog { .. });
        if self.logs.is_none() && !self.permits.may_hide_keys() && calls.iter().all(is_read) {
            return self.send(io, calls).await.1;
        }
        Box::pin(self.run_adapted(io, calls)).await
    }

    async fn run_adapted(&self, io: Io, mut calls: Vec<Call>) -> Result<Vec<Answer>, StoreError> {
        let log_end = self.stamp_with_versions(io, &mut calls).await;
        let log_end =
            log_end.inspect_err(|_| calls.iter().for_each(|call| self.permits.give_up(call)))?;
        let mut plan = Vec::with_capacity(calls.len());
        calls.retain_mut(|call| {
            plan.push(self.prepare(call));
            !matches!(plan.last(), Some(Sent::Answered(_)))
        });
        let (calls, result) = self.send(io, calls).await;
        let (mut sent, error) = match result {
            Ok(answers) => (answers.into_iter(), None),
            Err(error) => (Vec::new().into_iter(), Some(error)),
        };

        let (mut answers, mut overtaken, mut calls) = (Vec::new(), Vec::new(), calls.iter());
        for step in plan {
            if let Sent::Answered(answer) = step {
                answers.push(answer);
                continue;
            }
            let (Some(call), mut answer) = (calls.next(), sent.next()) else { break };
            match (step, &mut answer) {
                (Sent::Finish(finish), answer) => {
                    let is_wanted = self.permits.end_writing(&finish, answer.is_some());
                    overtaken.extend((!is_wanted).then_some(finish));
                    *answer = Some(Answer::Flag(is_wanted));
                }
                (Sent::Read(hidden), Some(Answer::Records(records))) => {
                    hidden
                        .into_iter()
                        .filter_map(|at| records.get_mut(at).map(Option::take))
                        .for_each(drop);
                }
                _ => self.permits.after(call, &mut answer),
            }
            answers.extend(answer);
        }
        if !overtaken.is_empty() {
            let removal = Call::Remove(overtaken.iter().map(|it| it.key.clone()).collect());
            let removed = self.send(io, vec![removal]).await.1;
            for finish in &overtaken {
                self.permits.end_overtaken(finish, removed.is_ok());
            }
            removed?;
        }
        error.map_or(Ok(()), Err)?;
        if let Some(log_end) = log_end {
            self.stamp_with_position(io, &mut answers, log_end).await?;
        }
        Ok(answers)
    }

    fn prepare(&self, call: &mut Call) -> Sent {
        if let Some(answer) = self.logs.as_ref().and_then(|logs| logs.answer(call)) {
            return Sent::Answered(answer);
        }
        match call {
            Call::Get(keys) | Call::Peek(keys) => Sent::Read(self.permits.hidden(keys)),
            Call::AbandonLoad { key, token } if self.permits.end(key, *token) => {
                Sent::Answered(Answer::Done)
            }
            Call::FinishLoad { key, token, value, is_copy } => {
                let finish = Finish { key: key.clone(), token: *token, is_copy: *is_copy };
                match self.permits.start_writing(&finish) {
                    None => Sent::AsItIs,
                    Some(false) => Sent::Answered(Answer::Flag(false)),
                    Some(true) => {
                        *call = match value.take() {
                            Some((bytes, ttl)) => Call::Insert(vec![(key.clone(), bytes, ttl)]),
                            None => Call::Remove(vec![key.clone()]),
                        };
                        Sent::Finish(finish)
                    }
                }
            }
            _ => {
                self.permits.before(call);
                Sent::AsItIs
            }
        }
    }

    /// Hands `calls` back too.
    async fn send(
        &self,
        io: Io,
        calls: Vec<Call>,
    ) -> (Arc<Vec<Call>>, Result<Vec<Answer>, StoreError>) {
        let calls = Arc::new(calls);
        let answers = match io {
            _ if calls.is_empty() => Ok(Vec::new()),
            Io::Blocking => self.store.execute(&calls),
            Io::Async => self.send_async(&calls).await,
        };
        let counted = answers.and_then(|answers| match (answers.len(), calls.len()) {
            (given, asked) if given == asked => Ok(answers),
            (given, asked) => Err(format!("it gave {given} answers to {asked} calls").into()),
        });
        (calls, counted)
    }

    async fn send_async(&self, calls: &Arc<Vec<Call>>) -> Result<Vec<Answer>, StoreError> {
        if let Some(answers) = self.store.execute_async(calls) {
            return answers.await;
        }
        let (store, calls) = (self.store.clone(), calls.clone());
        Box::pin(self.pool.run(move || store.execute(&calls))).await?
    }
}
