//! The store.

use std::fmt;
use std::sync::Arc;

use cache_core::{Counter, Stats, StatsControl, Ttl};
use cache_tier::store_kit::{Answer, Call, Interruptions, LoadToken};
use cache_tier::{Lease, Record, Store, StoreError};

use crate::commands::Commands;
use crate::error::Result;
use crate::io::{Io, blocking};

/// One Redis or Valkey server, a primary that Sentinel watches, or a cluster. Clones share their connections.
///
/// The server expires entries, to the millisecond. Values carry a checksum, and one that something
/// else has written is a miss. Batches are pipelined. Blocking calls take a connection each from a pool,
/// and the async calls of a tokio runtime share one for each server. A connection that breaks or times out
/// is replaced, and the call is tried once more.
///
/// Its verbs are those of [`Store`]. It has [logs](cache_tier::store_kit#logs) if its user may use streams. If the
/// user may run `EVAL`, neither a slow load nor a write that has timed out can undo a later change; for that, an insert
/// takes two round trips.
///
/// A server that restarts from a snapshot or fails over can lose its last changes. The store
/// [counts](Store::interruptions) such events, so that caches can make those changes again.
#[derive(Clone)]
pub struct RedisStore(pub(crate) Arc<Commands>);

impl RedisStore {
    /// Removes this prefix's entries and logs and nothing else, with `SCAN`, and returns the number of entries.
    ///
    /// # Errors
    ///
    /// If a server fails. Some entries may be left.
    pub fn clear(&self) -> Result<usize> {
        self.counting(blocking(self.0.clear(Io::Blocking)))
    }

    /// Pauses, resumes and resets the [statistics](Self::stats), which start enabled.
    pub fn stats_control(&self) -> &StatsControl {
        self.0.counters.control()
    }

    /// The hits, misses, damaged values and errors of this store and its clones. `entries` is 0.
    pub fn stats(&self) -> Stats {
        self.0.counters.snapshot(0)
    }

    fn counting<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.0.counters.count(Counter::Errors))
    }

    /// The caller's tokio runtime, unless async calls have to use blocking connections.
    #[cfg(feature = "tokio")]
    fn runtime(&self) -> Option<tokio::runtime::Id> {
        let runtime = tokio::runtime::Handle::try_current().ok()?.id();
        (!self.0.topology.shared.bare_runtimes.contains(runtime)).then_some(runtime)
    }

    fn call(&self, call: Call) -> Result<Answer, StoreError> {
        Ok(self.execute(&[call])?.pop().unwrap_or(Answer::Unsupported))
    }
}

fn shared(keys: &[&str]) -> Vec<Arc<str>> {
    keys.iter().map(|&key| key.into()).collect()
}

impl Store for RedisStore {
    fn name(&self) -> &'static str {
        "redis"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.get_many(&[key])?.pop().flatten())
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        self.insert_many(&[(key, bytes, ttl)])
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.remove_many(&[key])? > 0)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.counting(blocking(self.0.list(Io::Blocking, prefix)))?)
    }

    fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Record>>, StoreError> {
        Ok(if let Answer::Records(records) = self.call(Call::Get(shared(keys)))? {
            records
        } else {
            Vec::new()
        })
    }

    fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), StoreError> {
        let entries = entries.iter().map(|&(key, bytes, ttl)| (key.into(), bytes.into(), ttl));
        self.call(Call::Insert(entries.collect())).map(drop)
    }

    fn remove_many(&self, keys: &[&str]) -> Result<usize, StoreError> {
        Ok(if let Answer::Count(count) = self.call(Call::Remove(shared(keys)))? {
            count
        } else {
            0
        })
    }

    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        let key = Arc::<str>::from(key);
        let token = LoadToken::random();
        Ok(match self.call(Call::Lease { key: key.clone(), token })? {
            Answer::Flag(true) => Lease::Granted(Box::new(Granted {
                store: self.clone(),
                key,
                token,
                process: std::process::id(),
            })),
            Answer::Flag(false) => Lease::Taken,
            _ => Lease::Unsupported,
        })
    }

    fn interruptions(&self) -> Interruptions {
        self.0.topology.shared.events.interruptions()
    }

    fn has_logs(&self) -> bool {
        true
    }

    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        Ok(self.counting(blocking(self.0.answer_all(Io::Blocking, calls)))?)
    }

    #[cfg(feature = "tokio")]
    fn execute_async<'a>(
        &'a self,
        calls: &'a [Call],
    ) -> Option<cache_tier::store_kit::Answers<'a>> {
        self.runtime()?;
        Some(Box::pin(async move {
            Ok(self.counting(self.0.answer_all(Io::Multiplexed, calls).await)?)
        }))
    }

    #[cfg(feature = "tokio")]
    fn read_group(&self, key: &str) -> Option<cache_tier::store_kit::ReadGroup> {
        // Each node of a cluster has its own group, so one that is down fails only its keys.
        Some(cache_tier::store_kit::ReadGroup::new(self.runtime()?, self.0.node_of(key)))
    }
}

struct Granted {
    store: RedisStore,
    key: Arc<str>,
    token: LoadToken,
    /// A child that was forked does not end its parent's lease.
    process: u32,
}

/// If this fails, the lease expires.
impl Drop for Granted {
    fn drop(&mut self) {
        if self.process == std::process::id() {
            _ = self.store.call(Call::EndLease { key: self.key.clone(), token: self.token });
        }
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> = self.0.topology.servers().iter().map(|it| it.address.clone()).collect();
        f.debug_struct("RedisStore")
            .field("nodes", &nodes)
            .field("prefix", &self.0.prefix)
            .finish_non_exhaustive()
    }
}
