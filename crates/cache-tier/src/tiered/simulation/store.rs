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
use crate::store_kit::{Answer, Answers, Call, Interruptions, LoadToken, LogRecord};
use crate::{Record, Store, StoreError};

/// Lets other tasks run for `turns` of this one's turns.
pub(crate) async fn delay(mut turns: usize) {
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
pub(crate) fn some_turns(rng: &mut Rng) -> usize {
    if rng.u8(..20) == 0 { rng.usize(..40) } else { rng.usize(..2) }
}

#[derive(Clone, Default)]
pub(crate) struct Log {
    pub(crate) records: Vec<LogRecord>,
    /// How many of them have been dropped.
    trimmed: usize,
}

#[derive(Clone, Default)]
pub(crate) struct Data {
    pub(crate) entries: BTreeMap<Arc<str>, Arc<[u8]>>,
    pub(crate) permits: HashSet<(Arc<str>, LoadToken)>,
    pub(crate) logs: BTreeMap<Arc<str>, Log>,
    /// Writes that have timed out, and are still on their way. A change of the key fences them off.
    pub(crate) late_writes: Vec<(Arc<str>, Arc<[u8]>)>,
    pub(crate) restarts: u64,
    /// What this store is to do wrong, to show that the checker notices.
    pub(crate) without: Option<Safeguard>,
}

impl Data {
    fn set(&mut self, key: &Arc<str>, bytes: Option<&Arc<[u8]>>, cancels: bool) -> usize {
        self.permits.retain(|it| !cancels || it.0 != *key);
        self.fence(|it| it == &**key);
        match bytes {
            Some(bytes) => self.entries.insert(key.clone(), bytes.clone()),
            None => self.entries.remove(key),
        }
        .is_some()
        .into()
    }

    fn fence(&mut self, is_changed: impl Fn(&str) -> bool) {
        let is_fenced = self.without != Some(Safeguard::FencedWrites);
        self.late_writes.retain(|it| !is_fenced || !is_changed(&it.0));
    }

    pub(crate) fn deliver_late_write(&mut self) {
        if let Some((key, bytes)) = self.late_writes.pop() {
            self.set(&key, Some(&bytes), true);
        }
    }

    pub(crate) fn length_of(&self, log: &str) -> usize {
        self.logs.get(log).map_or(0, |log| log.records.len() - log.trimmed)
    }

    pub(crate) fn append(&mut self, log: &Arc<str>, message: &[u8], keep: usize) {
        let keep = if self.without == Some(Safeguard::BoundedLog) { usize::MAX } else { keep };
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
                let spares_permits = self.without == Some(Safeguard::CancellingByPattern);
                self.permits.retain(|it| spares_permits || !filter.matches(&it.0));
                self.entries.retain(|key, _| !filter.matches(key));
                self.fence(|key| filter.matches(key));
            }
            Call::BeginLoad { key, token, supersedes } => {
                self.permits.retain(|it| !supersedes || it.0 != *key);
                self.fence(|it| *supersedes && it == &**key);
                self.permits.insert((key.clone(), *token));
            }
            Call::FinishLoad { key, token, value, is_copy } => {
                let is_live = self.permits.remove(&(key.clone(), *token))
                    || matches!(
                        self.without,
                        Some(Safeguard::SharedPermits | Safeguard::DiskPermits)
                    );
                return Answer::Flag(
                    is_live
                        .then(|| self.set(key, value.as_ref().map(|it| &it.0), !is_copy))
                        .is_some(),
                );
            }
            Call::Keys(prefix) => {
                let keys = self.entries.keys().filter(|key| key.starts_with(prefix));
                return Answer::Keys(keys.map(ToString::to_string).collect());
            }
            Call::AbandonLoad { key, token } => _ = self.permits.remove(&(key.clone(), *token)),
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
pub(crate) struct Link {
    pub(crate) data: Arc<Mutex<Data>>,
    pub(crate) rng: Mutex<Rng>,
    pub(crate) is_cut: Arc<AtomicBool>,
    /// Only over a network can a call take effect after it has failed.
    pub(crate) is_remote: bool,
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

    fn interruptions(&self) -> Interruptions {
        let restarts = self.data.lock().restarts;
        Interruptions::new(restarts, restarts, 0)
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
            let (mut answers, restarts) = (Vec::new(), self.interruptions());
            for call in calls {
                let travelled = self.travel().await;
                if self.interruptions() != restarts {
                    return Err("the server has restarted".into());
                }
                if let (Err(_), Call::Insert(entries), true) = (&travelled, call, self.is_remote) {
                    self.data
                        .lock()
                        .late_writes
                        .extend(entries.iter().map(|it| (it.0.clone(), it.1.clone())));
                }
                travelled?;
                answers.push(self.data.lock().answer(call));
            }
            self.travel().await.map(|()| answers)
        }))
    }
}
