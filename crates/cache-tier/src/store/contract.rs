//! The contract of a place that keeps bytes.

use std::error::Error;
use std::time::Duration;

use cache_core::Ttl;

use super::call::{Answer, Answers, Call, basic_answer};
use super::read_group::ReadGroup;

/// Why a [`Store`] could not carry out a call. Downcast it to get the store's own error.
pub type StoreError = Box<dyn Error + Send + Sync>;

/// What a [`Store`] holds under a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The bytes that were inserted.
    pub bytes: Vec<u8>,
    /// The time until their deadline.
    pub ttl: Ttl,
    /// The time since they were inserted, by the store's own clock, if it can tell.
    pub age: Option<Duration>,
}

impl Record {
    /// `bytes` with `ttl` left to live.
    pub fn new(bytes: Vec<u8>, ttl: Ttl) -> Self {
        Self { bytes, ttl, age: None }
    }

    /// Says how long ago the bytes were inserted.
    #[must_use]
    pub fn aged(self, age: Duration) -> Self {
        Self { age: Some(age), ..self }
    }
}

/// Counts the events after which a store may have lost changes that it had acknowledged, as a server does that
/// restarts from a snapshot. Caches that remember those changes then make them again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interruptions {
    /// After one of these, the store's logs show whether it has lost anything.
    pub reconnections: u64,
    /// Those of them after which another process is known to answer.
    pub restarts: u64,
    /// After one of these, it may have lost changes of entries although its logs are whole.
    pub partial_losses: u64,
}

impl Interruptions {
    /// The counts so far.
    pub fn new(reconnections: u64, restarts: u64, partial_losses: u64) -> Self {
        Self { reconnections, restarts, partial_losses }
    }
}

/// Keeps a lease going. Dropping it ends that.
pub type Hold = Box<dyn Send + Sync>;

/// The answer to [`Store::lease`].
#[non_exhaustive]
pub enum Lease {
    /// This store gives none.
    Unsupported,
    /// The caller has it, until it is dropped or expires.
    Granted(Hold),
    /// Someone else has it.
    Taken,
}

impl std::fmt::Debug for Lease {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Unsupported => "Unsupported",
            Self::Granted(_) => "Granted",
            Self::Taken => "Taken",
        })
    }
}

/// Keeps bytes under text keys until a deadline.
///
/// An implementer owes these, and [`conformance::check`](crate::conformance::check) tests them:
///
/// - **Whole values.** A read gives exactly the bytes of one write to that key, or nothing. Damage
///   that the store can detect is a miss.
/// - **Order.** Once a write or removal has returned, no later read gives what it replaced. A write
///   that has failed, as by a timeout, must not take effect after such a change.
/// - **Deadlines.** An entry is invisible to every call from its deadline on. A zero TTL is already
///   dead, and one too long to represent never ends. An entry may be evicted sooner.
/// - **Keys are text, not patterns or paths.** Any key of up to 10,000 bytes works, the empty one
///   too, and keys that differ in any way stay apart.
/// - **Calls end**, with an error if need be, and do not panic. They may block meanwhile, and may
///   come from many threads.
///
/// Five methods are enough for a working tier. [`store_kit`](crate::store_kit) shows how to add async
/// calls, load permits and logs. Methods added in later releases will have defaults.
pub trait Store: Send + Sync + 'static {
    /// A short name for errors and statistics, such as `"disk"`. It must hold no secret.
    fn name(&self) -> &str;

    /// The live entry of `key`, with no more time left than it really has.
    ///
    /// # Errors
    ///
    /// If the store cannot tell.
    fn get(&self, key: &str) -> Result<Option<Record>, StoreError>;

    /// Replaces the entry of `key`, and its deadline.
    ///
    /// # Errors
    ///
    /// If it may not have been stored. The key then has its old entry, the new one or none.
    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError>;

    /// Removes the entry of `key`, and says whether it was alive.
    ///
    /// # Errors
    ///
    /// If it may still be there.
    fn remove(&self, key: &str) -> Result<bool, StoreError>;

    /// The live keys that start with `prefix`, each once, in any order.
    ///
    /// # Errors
    ///
    /// If the store cannot list them all.
    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError>;

    /// One answer for each key, in order. Override it where a batch is cheaper.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get).
    fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Record>>, StoreError> {
        keys.iter().map(|key| self.get(key)).collect()
    }

    /// Inserts each in order. Override it where a batch is cheaper.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert). Some may have been stored.
    fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), StoreError> {
        entries.iter().try_for_each(|&(key, bytes, ttl)| self.insert(key, bytes, ttl))
    }

    /// Removes each, and returns how many were alive. Override it where a batch is cheaper.
    ///
    /// # Errors
    ///
    /// As for [`remove`](Self::remove). Some may have been removed.
    fn remove_many(&self, keys: &[&str]) -> Result<usize, StoreError> {
        keys.iter().map(|key| self.remove(key).map(usize::from)).sum()
    }

    /// Tries for the sole right to load `key`, among all who share the store. It must expire by
    /// itself, and dropping it must never end a later holder's. It does not wait.
    ///
    /// # Errors
    ///
    /// If the store cannot tell.
    fn lease(&self, _key: &str) -> Result<Lease, StoreError> {
        Ok(Lease::Unsupported)
    }

    /// The longest that the store's own settings let any entry live. [`Tiered`](crate::Tiered) keeps no
    /// copy for longer.
    fn longest_ttl(&self) -> Ttl {
        Ttl::Never
    }

    /// The most bytes in a key, which must be 10,000 or more. [`Tiered`](crate::Tiered) shortens longer ones.
    fn longest_key(&self) -> usize {
        usize::MAX
    }

    /// Whether every record has its [`age`](Record::age). If not, [`Tiered`](crate::Tiered) works ages out from
    /// the time left, and so gives a lifetime of a century to an entry that would have none.
    fn tells_ages(&self) -> bool {
        false
    }

    /// The interruptions so far. One must be counted before any call returns what the store has held since.
    fn interruptions(&self) -> Interruptions {
        Interruptions::default()
    }

    /// Whether [`execute`](Self::execute) answers the calls on [logs](crate::store_kit#logs).
    fn has_logs(&self) -> bool {
        false
    }

    /// Carries out `calls` in order, and gives one answer to each. `Tiered` reaches a store only through
    /// this and its async form. Override it to answer more kinds of call, or several in one round trip,
    /// and pass the others to [`basic_answer`].
    ///
    /// # Errors
    ///
    /// If a call fails. Any of them may have taken effect.
    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        calls.iter().map(|call| basic_answer(self, call)).collect()
    }

    /// As [`execute`](Self::execute), without blocking a thread. With `None`, the default, `Tiered` runs
    /// `execute` on a [bounded number](crate::TieredBuilder::blocking_threads) of tokio's blocking threads.
    fn execute_async<'a>(&'a self, _calls: &'a [Call]) -> Option<Answers<'a>> {
        None
    }

    /// Lets `Tiered` send the async reads that many tasks make at the same moment as one [`Call::Get`], which
    /// may have up to 256 keys, repeat some, and be followed by a [`Call::ReadLog`]. Reads of one group may go
    /// together, and then they also wait and fail together. With `None`, the default, the read goes alone.
    ///
    /// It runs on the reader's task, so it must not block. A store that wraps another should pass it on.
    fn read_group(&self, _key: &str) -> Option<ReadGroup> {
        None
    }
}
