//! The store's calls, as Redis commands.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cache_core::{Counter, Counters, StatsControl};
use cache_tier::store_kit::{unique, without_colons};
use cache_tier::{Hold, Lease, Notice};
use redis::{Value, cmd};

use crate::cluster::{Cluster, refusal};
use crate::error::Result;
use crate::request::Request;
use crate::{Record, Stats, Store, StoreError, Ttl, envelope, subscriber};

/// Ends a lease only for its owner.
const RELEASE: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end";

/// One Redis server or a Redis Cluster. Clones share their connections.
///
/// The server expires entries, to the millisecond. Values carry a checksum, and one that something
/// else has written is a miss. Batches are pipelined. Connections are made as needed and replaced
/// when they break, and one whose reply was late is never used again.
///
/// Its verbs are those of [`Store`]. Redis replicates asynchronously, so a failover can undo the
/// last writes and removals.
#[derive(Clone)]
pub struct RedisStore(Arc<Inner>);

struct Inner {
    cluster: Arc<Cluster>,
    prefix: String,
    lease: Option<Duration>,
    counters: Counters,
}

impl RedisStore {
    pub(crate) fn assemble(cluster: Cluster, prefix: &str, lease: Option<Duration>) -> Self {
        Self(Arc::new(Inner {
            cluster: cluster.into(),
            prefix: without_colons(prefix),
            lease,
            counters: Counters::new(),
        }))
    }

    /// Removes this prefix's entries and nothing else, with `SCAN`, and returns their number.
    ///
    /// # Errors
    ///
    /// If a server fails. Some entries may be left.
    pub fn clear(&self) -> Result<usize> {
        let mut count = 0;
        self.scan("", |keys| self.unlink(keys).map(|removed| count += removed))?;
        Ok(count)
    }

    /// Pauses, resumes and resets the [statistics](Self::stats), which start enabled.
    pub fn stats_control(&self) -> &StatsControl {
        self.0.counters.control()
    }

    /// The hits, misses, damaged values and errors of this store and its clones. `entries` is 0.
    pub fn stats(&self) -> Stats {
        self.0.counters.snapshot(0)
    }

    /// `kind` keeps values, leases and channels apart.
    fn name_of(&self, kind: &str, key: &str) -> String {
        [&self.0.prefix, ":", kind, ":", key].concat()
    }

    fn counting<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.0.counters.count(Counter::Errors))
    }

    /// Runs requests of one command each, none of which may be refused.
    fn run(&self, requests: &[Request]) -> Result<Vec<Value>> {
        let checked = |reply| {
            if let Value::ServerError(_) = reply { Err(refusal(&reply)) } else { Ok(reply) }
        };
        self.counting(
            self.0
                .cluster
                .run(requests)
                .and_then(|replies| replies.into_iter().flatten().map(checked).collect()),
        )
    }

    fn unlink(&self, keys: &[&str]) -> Result<usize> {
        let request = |key: &&str| Request::new("UNLINK", &self.name_of("v", key), &[]);
        Ok(self
            .run(&keys.iter().map(request).collect::<Vec<_>>())?
            .iter()
            .filter(|reply| **reply == Value::Int(1))
            .count())
    }

    fn record(&self, key: &str, replies: Vec<Value>) -> Result<Option<Record>> {
        let opened = match <[Value; 2]>::try_from(replies) {
            Ok([Value::Int(-2), _] | [_, Value::Nil]) => return Ok(None),
            // The two commands are not atomic, so the time left may be an earlier value's.
            Ok([Value::Int(left), Value::BulkString(sealed)]) => {
                envelope::open(key, sealed).map(|(bytes, written)| {
                    Record::new(
                        bytes,
                        u64::try_from(left).map_or(written, |left| {
                            written.min(Duration::from_millis(left).into())
                        }),
                    )
                })
            }
            Ok([_, Value::ServerError(error)]) if error.code() == "WRONGTYPE" => None,
            Ok([_, other]) => return Err(refusal(&other)),
            Err(_) => return Err(refusal(&Value::Nil)),
        };
        if opened.is_none() {
            self.0.counters.count(Counter::Damaged);
        }
        Ok(opened)
    }

    /// Visits the keys in batches. One may come twice.
    fn scan(&self, prefix: &str, mut visit: impl FnMut(&[&str]) -> Result<()>) -> Result<()> {
        // Redis matches long patterns slowly, so the rest is compared here.
        let start = self.name_of("v", "");
        let literal = start.chars().chain(prefix.chars().take(200));
        let pattern: String = literal
            .flat_map(|c| "\\*?[]".contains(c).then_some('\\').into_iter().chain([c]))
            .chain(['*'])
            .collect();
        for node in self.counting(self.0.cluster.masters())? {
            let mut cursor = 0_u64;
            loop {
                let command = cmd("SCAN")
                    .arg(cursor)
                    .arg("MATCH")
                    .arg(&pattern)
                    .arg("COUNT")
                    .arg(1_000)
                    .get_packed_command();
                let reply = self.counting(node.exchange(&command, 1))?.swap_remove(0);
                let names: Vec<Vec<u8>>;
                (cursor, names) = self
                    .counting(redis::from_redis_value_ref(&reply).map_err(|_| refusal(&reply)))?;
                let found =
                    names.iter().filter_map(|name| str::from_utf8(name).ok()?.strip_prefix(&start));
                visit(&found.filter(|key| key.starts_with(prefix)).collect::<Vec<_>>())?;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }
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
        Ok(self.unlink(&[key])? > 0)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let mut keys = BTreeSet::new();
        self.scan(prefix, |found| {
            keys.extend(found.iter().copied().map(String::from));
            Ok(())
        })?;
        Ok(keys.into_iter().collect())
    }

    fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Record>>, StoreError> {
        let request = |key: &&str| {
            let name = self.name_of("v", key);
            Request::new("PTTL", &name, &[]).then("GET", &name)
        };
        let replies =
            self.counting(self.0.cluster.run(&keys.iter().map(request).collect::<Vec<_>>()))?;
        let read = |(key, replies): (&&str, _)| {
            let record = self.counting(self.record(key, replies))?;
            self.0.counters.count(if record.is_some() { Counter::Hits } else { Counter::Misses });
            Ok(record)
        };
        keys.iter().zip(replies).map(read).collect()
    }

    fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), StoreError> {
        let request = |&(key, bytes, ttl): &(&str, &[u8], Ttl)| {
            let (name, millis) = (self.name_of("v", key), envelope::millis(ttl));
            let sealed = envelope::seal(key, bytes, millis);
            match millis {
                Some(0) => Request::new("UNLINK", &name, &[]),
                Some(millis) => {
                    Request::new("SET", &name, &[&sealed, b"PX", millis.to_string().as_bytes()])
                }
                None => Request::new("SET", &name, &[&sealed]),
            }
        };
        Ok(self.run(&entries.iter().map(request).collect::<Vec<_>>()).map(drop)?)
    }

    fn remove_many(&self, keys: &[&str]) -> Result<usize, StoreError> {
        Ok(self.unlink(keys)?)
    }

    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        let Some(longest) = self.0.lease else { return Ok(Lease::Unsupported) };
        let (name, owner) = (self.name_of("lease", key), unique().to_string());
        let millis = longest.as_millis().to_string();
        let take = Request::new("SET", &name, &[owner.as_bytes(), b"NX", b"PX", millis.as_bytes()]);
        // A `SET` whose reply was lost is repeated, and then finds the lease taken by this caller.
        Ok(match &self.run(&[take.then("GET", &name)])?[..] {
            [.., Value::BulkString(holder)] if holder == owner.as_bytes() => {
                Lease::Granted(Box::new(Granted { store: self.clone(), name, owner }))
            }
            _ => Lease::Taken,
        })
    }

    fn subscribe(&self, topic: &str, listener: Box<dyn Fn(Notice<'_>) + Send>) -> Option<Hold> {
        Some(subscriber::start(self.0.cluster.clone(), self.name_of("channel", topic), listener))
    }

    fn publish(&self, topic: &str, message: &[u8]) -> Result<(), StoreError> {
        let name = self.name_of("channel", topic);
        Ok(self.run(&[Request::new("PUBLISH", &name, &[message])]).map(drop)?)
    }
}

struct Granted {
    store: RedisStore,
    name: String,
    owner: String,
}

/// If this fails, the lease expires.
impl Drop for Granted {
    fn drop(&mut self) {
        let release = cmd("EVAL").arg(RELEASE).arg(1).arg(&self.name).arg(&self.owner).take();
        _ = self.store.run(&[Request::of(&self.name, release)]);
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> =
            self.0.cluster.nodes().iter().map(|node| node.address.clone()).collect();
        f.debug_struct("RedisStore")
            .field("nodes", &nodes)
            .field("prefix", &self.0.prefix)
            .finish_non_exhaustive()
    }
}
