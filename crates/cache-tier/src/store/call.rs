//! What a cache asks of a store, as values that can be pipelined or sent to another thread.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use cache_core::Ttl;

use super::contract::{Lease, Record, Store, StoreError};
use super::names::unique;
use crate::record::position::Position;

/// One call in [`Store::execute`]. A store may answer [`Answer::Unsupported`] to those on
/// [load permits](super#load-permits) and [logs](super#logs). A call that names no answer gets [`Answer::Done`].
#[derive(Clone, Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Call {
    /// [`Store::get_many`]. Answer [`Answer::Records`].
    Get(Vec<Arc<str>>),
    /// As `Get`, but the store's statistics should not count it.
    Peek(Vec<Arc<str>>),
    /// [`Store::insert_many`], which also cancels the keys' permits.
    Insert(Vec<(Arc<str>, Arc<[u8]>, Ttl)>),
    /// [`Store::remove_many`], which also cancels the keys' permits. Answer [`Answer::Count`].
    Remove(Vec<Arc<str>>),
    /// [`Store::keys`] with this prefix. Answer [`Answer::Keys`].
    Keys(String),
    /// Remove the matching keys' entries, and cancel their permits, whether they have entries or not. Answer
    /// [`Answer::Count`].
    RemoveMatching(KeyFilter),
    /// [`Store::lease`], for the load that has `token`. Answer [`Answer::Lease`]; or else [`Answer::Flag`],
    /// with true for a lease that `EndLease` is to end.
    Lease { key: Arc<str>, token: LoadToken },
    /// As `Lease`, for a refresh. Nobody waits for its holder, so a store should give it even where leases on
    /// missing keys are turned off.
    RefreshLease { key: Arc<str>, token: LoadToken },
    /// End the key's lease, if `token` holds it.
    EndLease { key: Arc<str>, token: LoadToken },
    /// Make `token` live for `key`. If it `supersedes`, cancel the key's other permits and any write that has
    /// timed out. The entry stays.
    BeginLoad { key: Arc<str>, token: LoadToken, supersedes: bool },
    /// If `token` is live, store `value`, or remove the entry if there is none, with no write between the
    /// check and the change. That cancels the key's other permits too, unless the value `is_copy` of a lower
    /// tier's. The permit ends either way. Answer [`Answer::Flag`], with whether it was live.
    FinishLoad { key: Arc<str>, token: LoadToken, value: Option<(Arc<[u8]>, Ttl)>, is_copy: bool },
    /// End `token`, and change nothing else.
    AbandonLoad { key: Arc<str>, token: LoadToken },
    /// Add `messages` to the end of `log`, which is made if it is missing. Then drop old records, so that
    /// about `keep` are left, or fewer if they would take too much of the store's room, and at least the last.
    /// It should work in a store that is full.
    Append { log: Arc<str>, messages: Vec<Arc<[u8]>>, keep: usize },
    /// The first records of `log` whose index is `from` or higher: `most` of them, or all if they are fewer.
    /// Answer [`Answer::Log`].
    ReadLog { log: Arc<str>, from: u128, most: usize },
    /// The last record of this log, if it has any. Answer [`Answer::Log`].
    LogEnd(Arc<str>),
    /// Return once `log` has a record whose index is above `after`, or when `wait` has passed. A store that
    /// answers `Unsupported` to this call alone is polled.
    AwaitLog { log: Arc<str>, after: u128, wait: Duration },
    /// Drop the records of `log` that were appended more than `after` ago. The whole log may go if nothing is
    /// appended for that long.
    ExpireLog { log: Arc<str>, after: Duration },
    /// Remove this log.
    RemoveLog(Arc<str>),
}

/// The result of a [`Call`], which names the one that it expects.
#[derive(Debug)]
#[non_exhaustive]
pub enum Answer {
    /// The call has taken effect, and has no result.
    Done,
    /// The store does not have this call, or this user may not make it.
    Unsupported,
    /// One for each key, in order.
    Records(Vec<Option<Record>>),
    /// How many live entries were removed.
    Count(usize),
    /// Live keys.
    Keys(Vec<String>),
    /// Whether the lease was granted.
    Lease(Lease),
    /// Yes or no.
    Flag(bool),
    /// Records of a log, the oldest first.
    Log(Vec<LogRecord>),
}

/// The future of [`Store::execute_async`].
pub type Answers<'a> = Pin<Box<dyn Future<Output = Result<Vec<Answer>, StoreError>> + Send + 'a>>;

/// Names one load, among all that any process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LoadToken([u8; 16]);

impl LoadToken {
    /// A token that no other load has.
    pub fn random() -> Self {
        Self(unique().to_le_bytes())
    }

    /// The form in which to store it.
    pub fn to_bytes(self) -> [u8; 16] {
        self.0
    }
}

/// A message in a log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogRecord {
    /// Its place. The store chooses it, and gives each later record of the log a higher one. So it should
    /// after the log was removed and made again, or caches take the new log for an old state of the first.
    pub index: u128,
    /// The bytes that were appended.
    pub message: Vec<u8>,
}

impl LogRecord {
    /// `message` at `index`.
    pub fn new(index: u128, message: Vec<u8>) -> Self {
        Self { index, message }
    }

    pub(crate) fn position(&self) -> Position {
        Position::new(self.index, &self.message)
    }
}

/// Some of the keys that share a prefix.
#[derive(Clone)]
pub struct KeyFilter {
    prefix: String,
    rest_matches: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

impl KeyFilter {
    /// The keys that start with `prefix`, and for whose rest `rest_matches` is true.
    pub fn new(
        prefix: impl Into<String>,
        rest_matches: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { prefix: prefix.into(), rest_matches: Arc::new(rest_matches) }
    }

    /// What every matching key starts with, to narrow a search.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Whether `key` is one of them.
    pub fn matches(&self, key: &str) -> bool {
        key.strip_prefix(&self.prefix).is_some_and(&*self.rest_matches)
    }
}

impl fmt::Debug for KeyFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyFilter").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}

/// Answers `call` through the other methods of `store`, or with [`Answer::Unsupported`] if none can.
///
/// # Errors
///
/// Those of the method.
pub fn basic_answer<S: Store + ?Sized>(store: &S, call: &Call) -> Result<Answer, StoreError> {
    fn borrowed(keys: &[Arc<str>]) -> Vec<&str> {
        keys.iter().map(|key| &**key).collect()
    }
    Ok(match call {
        Call::Get(keys) | Call::Peek(keys) => Answer::Records(store.get_many(&borrowed(keys))?),
        Call::Insert(entries) => {
            let entries = entries.iter().map(|(key, bytes, ttl)| (&**key, &**bytes, *ttl));
            store.insert_many(&entries.collect::<Vec<_>>())?;
            Answer::Done
        }
        Call::Remove(keys) => Answer::Count(store.remove_many(&borrowed(keys))?),
        Call::Keys(prefix) => Answer::Keys(store.keys(prefix)?),
        Call::RemoveMatching(filter) => {
            let keys = store.keys(filter.prefix())?;
            let wanted = keys.iter().map(String::as_str).filter(|key| filter.matches(key));
            Answer::Count(store.remove_many(&wanted.collect::<Vec<_>>())?)
        }
        // A load can do without its lease, and must still store its value.
        Call::Lease { key, .. } => Answer::Lease(store.lease(key).unwrap_or_else(|error| {
            tracing::warn!(tier = store.name(), %error, "a lease could not be taken");
            Lease::Unsupported
        })),
        Call::RefreshLease { key, token } => {
            let lease = [Call::Lease { key: key.clone(), token: *token }];
            store.execute(&lease)?.pop().unwrap_or(Answer::Unsupported)
        }
        _ => Answer::Unsupported,
    })
}
