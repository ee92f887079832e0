//! A store in memory whose calls are delayed and lost as the seed decides.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use cache_core::Ttl;
use fastrand::Rng;
use parking_lot::Mutex;

use super::Safeguard;
use crate::store_kit::{Answer, Answers, Call, LoadToken, LogRecord};
use crate::{Record, Store, StoreError};

/// Lets other tasks run for `turns` of this one's turns.
pub(super) async fn delay(mut turns: usize) {
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        turns.checked_sub(1).map_or(Poll::Ready(()), |left| {
            turns = left;
            Poll::Pending
        })
    })
    .await;
}

/// Mostly short.
pub(super) fn some_turns(rng: &mut Rng) -> usize {
    if rng.u8(..20) == 0 { rng.usize(..40) } else { rng.usize(..2) }
}

#[derive(Default)]
pub(super) struct Log {
    pub(super) records: Vec<LogRecord>,
    /// How many of them have been dropped.
    trimmed: usize,
}

#[derive(Default)]
pub(super) struct Data {
    pub(super) entries: BTreeMap<Arc<str>, Arc<[u8]>>,
    pub(super) tokens: HashSet<(Arc<str>, LoadToken)>,
    pub(super) logs: BTreeMap<Arc<str>, Log>,
    /// What this store is to do wrong, to show that the checker notices.
    pub(super) without: Option<Safeguard>,
}

impl Data {
    fn set(&mut self, key: &Arc<str>, bytes: Option<&Arc<[u8]>>, cancels: bool) -> usize {
        self.tokens.retain(|it| !cancels || it.0 != *key);
        match bytes {
            Some(bytes) => self.entries.insert(key.clone(), bytes.clone()),
            None => self.entries.remove(key),
        }
        .is_some()
        .into()
    }

    pub(super) fn append(&mut self, log: &Arc<str>, message: &[u8], keep: usize) {
        let log = self.logs.entry(log.clone()).or_default();
        log.records.push(LogRecord::new(log.records.len() as u128, message.into()));
        log.trimmed = log.trimmed.max(log.records.len().saturating_sub(keep));
    }

    fn read(&self, log: &str, from: u128, most: usize) -> Vec<LogRecord> {
        let Some(log) = self.logs.get(log) else { return Vec::new() };
        let hides_gaps = self.without == Some(Safeguard::GapCheck);
        let is_kept =
            |it: &&LogRecord| it.index >= log.trimmed as u128 || (hides_gaps && it.index == from);
        log.records.iter().skip(from as usize).filter(is_kept).take(most).cloned().collect()
    }

    fn answer(&mut self, call: &Call) -> Answer {
        match call {
            Call::Get(keys) | Call::Peek(keys) => {
                let record =
                    |key| self.entries.get(key).map(|it| Record::new(it.to_vec(), Ttl::Never));
                return Answer::Records(keys.iter().map(record).collect());
            }
            Call::Insert(entries) => {
                for (key, bytes, _) in entries {
                    self.set(key, Some(bytes), true);
                }
            }
            Call::Remove(keys) => {
                return Answer::Count(keys.iter().map(|key| self.set(key, None, true)).sum());
            }
            Call::RemoveMatching(filter) => {
                let spares_tokens = self.without == Some(Safeguard::CancellingByPattern);
                self.tokens.retain(|it| spares_tokens || !filter.matches(&it.0));
                self.entries.retain(|key, _| !filter.matches(key));
            }
            Call::BeginLoad { key, token, supersedes } => {
                self.tokens.retain(|it| !supersedes || it.0 != *key);
                self.tokens.insert((key.clone(), *token));
            }
            Call::FinishLoad { key, token, value, is_copy } => {
                let is_live = self.tokens.remove(&(key.clone(), *token))
                    || matches!(
                        self.without,
                        Some(Safeguard::SharedTokens | Safeguard::DiskTokens)
                    );
                return Answer::Flag(
                    is_live
                        .then(|| self.set(key, value.as_ref().map(|it| &it.0), !is_copy))
                        .is_some(),
                );
            }
            Call::AbandonLoad { key, token } => _ = self.tokens.remove(&(key.clone(), *token)),
            Call::Append { log, messages, keep } => {
                let is_dropped = match self.without {
                    Some(Safeguard::TagLog) => log.ends_with("tags"),
                    Some(Safeguard::ChangeLog) => log.ends_with("changes"),
                    _ => false,
                };
                // A log's first record says nothing.
                let messages = messages.iter().filter(|it| !is_dropped || it.len() == 8);
                messages.for_each(|message| self.append(log, message, *keep));
            }
            Call::ReadLog { log, from, most } => return Answer::Log(self.read(log, *from, *most)),
            Call::LogEnd(log) => {
                return Answer::Log(
                    self.logs
                        .get(log)
                        .and_then(|it| it.records.last().cloned())
                        .into_iter()
                        .collect(),
                );
            }
            Call::RemoveLog(log) => _ = self.logs.remove(log),
            _ => return Answer::Unsupported,
        }
        Answer::Done
    }
}

/// One node's way to a store. Blocking calls take effect at once.
pub(super) struct Link {
    pub(super) data: Arc<Mutex<Data>>,
    pub(super) rng: Mutex<Rng>,
    pub(super) is_cut: Arc<AtomicBool>,
}

impl Link {
    async fn travel(&self) -> Result<(), StoreError> {
        let turns = some_turns(&mut self.rng.lock());
        delay(turns).await;
        let is_lost = self.rng.lock().u16(..400) == 0;
        if is_lost || self.is_cut.load(SeqCst) { Err("a message was lost".into()) } else { Ok(()) }
    }
}

impl Store for Link {
    fn name(&self) -> &'static str {
        "scripted"
    }

    fn get(&self, _: &str) -> Result<Option<Record>, StoreError> {
        unreachable!("a tiered cache calls `execute`")
    }

    fn insert(&self, _: &str, _: &[u8], _: Ttl) -> Result<(), StoreError> {
        unreachable!("a tiered cache calls `execute`")
    }

    fn remove(&self, _: &str) -> Result<bool, StoreError> {
        unreachable!("a tiered cache calls `execute`")
    }

    fn keys(&self, _: &str) -> Result<Vec<String>, StoreError> {
        unreachable!("a tiered cache calls `execute`")
    }

    fn has_logs(&self) -> bool {
        true
    }

    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        Ok(calls.iter().map(|call| self.data.lock().answer(call)).collect())
    }

    /// Others' calls come between those of one pipeline, and it may break off after any of them.
    fn execute_async<'a>(&'a self, calls: &'a [Call]) -> Option<Answers<'a>> {
        Some(Box::pin(async move {
            let mut answers = Vec::new();
            for call in calls {
                self.travel().await?;
                answers.push(self.data.lock().answer(call));
            }
            self.travel().await.map(|()| answers)
        }))
    }
}
