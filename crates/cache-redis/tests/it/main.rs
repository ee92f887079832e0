//! The store on real servers. Each test starts its own.

mod asynchronous;
mod cluster;
mod failover;
mod fleet;
mod outages;
mod processes;
mod security;
mod sharing;
mod single;

use cache_redis::{RedisStore, Store, Ttl};

/// A store that outwaits the stalls of a busy test machine.
fn open(url: impl Into<String>) -> RedisStore {
    RedisStore::builder(url.into()).timeout(test_support::secs(30)).open().unwrap()
}

fn put(store: &RedisStore, key: &str) {
    store.insert(key, key.as_bytes(), Ttl::Never).unwrap();
}

fn text(store: &RedisStore, key: &str) -> Option<String> {
    store.get(key).unwrap().map(|record| String::from_utf8(record.bytes).unwrap())
}
