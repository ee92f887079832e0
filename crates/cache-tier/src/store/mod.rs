//! The kit for writing a [`Store`](crate::Store).
//!
//! Implement the five required methods, and run [`conformance::check`] in a test. That store works under
//! [`Tiered`](crate::Tiered), with tags and async calls. Three additions make it safe or fast when several
//! processes share it. Each is an answer to some of the [`Call`]s that [`execute`](crate::Store::execute)
//! gets, and the conformance suite tests those that you answer.
//!
//! ```
//! use std::collections::{HashMap, HashSet};
//! use std::sync::Mutex;
//! use cache_tier::store_kit::{Answer, Call, LoadToken, basic_answer};
//! use cache_tier::{Cache, Record, Store, StoreError, Ttl, conformance};
//!
//! /// A store in memory, with load permits.
//! struct Shared {
//!     entries: Cache<String, Vec<u8>>,
//!     tokens: Mutex<HashMap<String, HashSet<LoadToken>>>,
//! }
//!
//! impl Store for Shared {
//!     fn name(&self) -> &str {
//!         "shared"
//!     }
//!     fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
//!         Ok(self.entries.get(key).zip(self.entries.ttl_of(key)).map(|it| Record::new(it.0, it.1)))
//!     }
//!     fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
//!         self.tokens.lock().unwrap().remove(key);
//!         self.entries.insert_with_ttl(key.into(), bytes.into(), ttl);
//!         Ok(())
//!     }
//!     fn remove(&self, key: &str) -> Result<bool, StoreError> {
//!         self.tokens.lock().unwrap().remove(key);
//!         Ok(self.entries.remove(key).is_some())
//!     }
//!     fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
//!         Ok(self.entries.keys().into_iter().filter(|key| key.starts_with(prefix)).collect())
//!     }
//!     fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
//!         calls.iter().map(|call| self.answer(call)).collect()
//!     }
//! }
//!
//! impl Shared {
//!     fn answer(&self, call: &Call) -> Result<Answer, StoreError> {
//!         let mut all = self.tokens.lock().unwrap();
//!         match call {
//!             Call::BeginLoad { key, token, supersedes } => {
//!                 let tokens = all.entry(key.to_string()).or_default();
//!                 tokens.retain(|_| !supersedes);
//!                 tokens.insert(*token);
//!                 Ok(Answer::Done)
//!             }
//!             Call::FinishLoad { key, token, value, is_copy } => {
//!                 let is_live = all.get_mut(&**key).is_some_and(|tokens| tokens.remove(token));
//!                 all.retain(|other, tokens| !tokens.is_empty() && (**other != **key || *is_copy || !is_live));
//!                 match value {
//!                     _ if !is_live => None,
//!                     Some((bytes, ttl)) => self.entries.insert_with_ttl(key.to_string(), bytes.to_vec(), *ttl),
//!                     None => self.entries.remove(&**key),
//!                 };
//!                 Ok(Answer::Flag(is_live))
//!             }
//!             Call::AbandonLoad { token, .. } => {
//!                 all.retain(|_, tokens| (tokens.remove(token), !tokens.is_empty()).1);
//!                 Ok(Answer::Done)
//!             }
//!             _ => {
//!                 if let Call::RemoveMatching(filter) = call {
//!                     all.retain(|key, _| !filter.matches(key));
//!                 }
//!                 drop(all);
//!                 basic_answer(self, call)
//!             }
//!         }
//!     }
//! }
//!
//! let store = Shared { entries: Cache::new(1_000), tokens: Mutex::default() };
//! conformance::check(&store, std::thread::sleep)?;
//! # Ok::<(), conformance::Violation>(())
//! ```
//!
//! # Load permits
//!
//! Before a loader runs, [`Call::BeginLoad`] gives the store a permit for the key. Every write and removal of
//! that key cancels its permits, and [`Call::FinishLoad`] stores the value only if its permit is still live.
//! So a slow load in one process cannot undo another's removal. A store may lose a permit at any time, which
//! costs a miss. Without permits, a load is protected only from changes made through its own cache.
//!
//! # Logs
//!
//! A log is a named list of short messages, of which the oldest are dropped. Logs are no entries: no call on
//! keys sees them. `Tiered` records in them which tags were invalidated, and which keys have changed. A
//! store may lose the start of a log, or all of it, but never a record from the middle. Say that you keep
//! logs with [`has_logs`](crate::Store::has_logs).
//!
//! Without logs, a cache hears of no other's changes, so it reads each key again after
//! [`max_staleness`](crate::TieredBuilder::max_staleness). Each tag then has a version that is stored as an entry, and a
//! running load is protected only from its own cache's invalidations.
//!
//! # Async calls
//!
//! If your client is async, implement [`execute_async`](crate::Store::execute_async). Its future may be
//! dropped at any point, so a connection must not be left with a reply that the next call would take.
//! [`conformance::check_async`] tests it. If a batch of reads is much cheaper than its reads one by one, implement
//! [`read_group`](crate::Store::read_group), with or without async calls.
//!
//! ```
//! use cache_tier::store_kit::{Answers, Call, ReadGroup};
//! use cache_tier::{Cache, Record, Store, StoreError, Ttl, conformance};
//! use tokio::runtime::{Handle, Runtime};
//!
//! struct Remote(Cache<String, Vec<u8>>);
//!
//! impl Store for Remote {
//!     fn execute_async<'a>(&'a self, calls: &'a [Call]) -> Option<Answers<'a>> {
//!         // Outside tokio, `execute` is called instead.
//!         Handle::try_current().ok()?;
//!         Some(Box::pin(async move {
//!             tokio::task::yield_now().await; // A real store awaits its client here.
//!             self.execute(calls)
//!         }))
//!     }
//!     fn read_group(&self, _key: &str) -> Option<ReadGroup> {
//!         Some(ReadGroup::new(Handle::try_current().ok()?.id(), "the only server"))
//!     }
//!     // And the five required methods, as above.
//! #   fn name(&self) -> &str { "remote" }
//! #   fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
//! #       Ok(self.0.get(key).zip(self.0.ttl_of(key)).map(|it| Record::new(it.0, it.1)))
//! #   }
//! #   fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
//! #       Ok(drop(self.0.insert_with_ttl(key.into(), bytes.into(), ttl)))
//! #   }
//! #   fn remove(&self, key: &str) -> Result<bool, StoreError> { Ok(self.0.remove(key).is_some()) }
//! #   fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
//! #       Ok(self.0.keys().into_iter().filter(|key| key.starts_with(prefix)).collect())
//! #   }
//! }
//!
//! let (store, runtime) = (Remote(Cache::new(1_000)), Runtime::new()?);
//! conformance::check_async(store, std::thread::sleep, move |calls| runtime.block_on(calls))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod adapter;
mod blocking;
mod call;
pub mod conformance;
pub(crate) mod contract;
pub(crate) mod io;
mod load_count;
mod lock_file;
mod names;
mod opening;
mod read_group;
mod timestamp;

pub(crate) use blocking::BlockingPool;
pub use blocking::NoRuntime;
#[cfg(feature = "tokio")]
pub use blocking::{unblock, unblock_briefly};
pub use cache_core::{Counter, Counters};
pub use call::{Answer, Answers, Call, KeyFilter, LoadToken, LogRecord, basic_answer};
pub use contract::Interruptions;
pub use load_count::LoadCount;
pub use lock_file::LockFile;
pub(crate) use names::nonce;
pub use names::{entry_id, unique, without_colons};
pub use opening::IntoStore;
pub(crate) use opening::Unopened;
pub use read_group::ReadGroup;
pub use timestamp::Timestamp;
