//! The store.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use cache_core::{Counter, Counters, StatsControl};
use cache_tier::store_kit::{Answer, Call, KeyFilter, LoadToken, without_colons};

use crate::error::Result;
use crate::io::{Io, blocking};
use crate::topology::Topology;
use crate::{Lease, Record, Stats, Store, StoreError, Ttl};

// What keeps the names of different things apart.
pub(crate) const VALUE: &str = "v";
pub(crate) const LEASE: &str = "lease";
pub(crate) const LOG: &str = "log";

/// One Redis or Valkey server, a primary that Sentinel watches, or a cluster. Clones share their connections.
///
/// The server expires entries, to the millisecond. Values carry a checksum, and one that something
/// else has written is a miss. Batches are pipelined. Blocking calls take a connection each from a pool,
/// and the async calls of a tokio runtime share one for each server. A connection that breaks or times out
/// is replaced, and the call is tried once more.
///
/// Its verbs are those of [`Store`]. It has [load tokens](cache_tier::store_kit#load-tokens) if its user may
/// run `EVAL`, and [logs](cache_tier::store_kit#logs) if it may use streams. Redis replicates asynchronously,
/// so a failover can undo the last writes and removals.
#[derive(Clone)]
pub struct RedisStore(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) topology: Topology,
    prefix: String,
    pub(crate) lease: Option<Duration>,
    pub(crate) counters: Counters,
    pub(crate) lacks_mget: AtomicBool,
}

impl RedisStore {
    pub(crate) fn assemble(topology: Topology, prefix: &str, lease: Option<Duration>) -> Self {
        Self(Arc::new(Inner {
            topology,
            prefix: without_colons(prefix),
            lease,
            counters: Counters::new(),
            lacks_mget: false.into(),
        }))
    }

    /// Removes this prefix's entries and logs and nothing else, with `SCAN`, and returns the number of entries.
    ///
    /// # Errors
    ///
    /// If a server fails. Some entries may be left.
    pub fn clear(&self) -> Result<usize> {
        let all = KeyFilter::new("", |_| true);
        self.counting(blocking(async {
            let count = self.remove_named(Io::Blocking, VALUE, &all).await?;
            // Caches that follow a log drop their copies when it goes, so the entries go first.
            self.remove_named(Io::Blocking, LOG, &all).await.map(|_| count)
        }))
    }

    /// Pauses, resumes and resets the [statistics](Self::stats), which start enabled.
    pub fn stats_control(&self) -> &StatsControl {
        self.0.counters.control()
    }

    /// The hits, misses, damaged values and errors of this store and its clones. `entries` is 0.
    pub fn stats(&self) -> Stats {
        self.0.counters.snapshot(0)
    }

    pub(crate) fn name_of(&self, kind: &str, key: &str) -> String {
        [&self.0.prefix, ":", kind, ":", key].concat()
    }

    fn counting<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.0.counters.count(Counter::Errors))
    }

    /// The caller's tokio runtime, unless async calls have to use blocking connections.
    #[cfg(feature = "tokio")]
    fn runtime(&self) -> Option<tokio::runtime::Id> {
        let must_block =
            self.0.topology.settings().must_block.load(std::sync::atomic::Ordering::Relaxed);
        Some(tokio::runtime::Handle::try_current().ok().filter(|_| !must_block)?.id())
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
        Ok(self.counting(blocking(self.list(Io::Blocking, prefix)))?)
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
        let (key, token) = (Arc::<str>::from(key), LoadToken::random());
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

    fn has_logs(&self) -> bool {
        true
    }

    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        Ok(self.counting(blocking(self.answer_all(Io::Blocking, calls)))?)
    }

    #[cfg(feature = "tokio")]
    fn execute_async<'a>(
        &'a self,
        calls: &'a [Call],
    ) -> Option<cache_tier::store_kit::Answers<'a>> {
        self.runtime()?;
        Some(Box::pin(
            async move { Ok(self.counting(self.answer_all(Io::Multiplexed, calls).await)?) },
        ))
    }

    #[cfg(feature = "tokio")]
    fn read_group(&self, key: &str) -> Option<cache_tier::store_kit::ReadGroup> {
        // Each node of a cluster has its own group, so one that is down fails only its keys.
        let topology = &self.0.topology;
        let slot =
            topology.is_cluster().then(|| crate::request::slot_of(&self.name_of(VALUE, key)));
        let node = slot.map(|slot| Arc::as_ptr(&topology.owner(slot)));
        Some(cache_tier::store_kit::ReadGroup::new(self.runtime()?, node))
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
