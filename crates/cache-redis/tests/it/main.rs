//! The store on real servers. Each test starts its own.

mod ages;
mod asynchronous;
mod beliefs;
mod cluster;
mod failover;
mod fleet;
mod interruptions;
mod logs;
mod outages;
mod permissions;
mod processes;
mod scans;
mod security;
mod sharing;
mod single;
mod writes;

use std::sync::Arc;

use cache_redis::store_kit::{Answer, Call, LoadToken, LogRecord};
use cache_redis::{RedisError, RedisStore, Store, StoreError, Ttl};
use test_support::Redis;

#[test]
fn no_modules_form_a_cycle() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}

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

type Execute = Box<dyn Fn(&RedisStore, &[Call]) -> Result<Vec<Answer>, StoreError> + Send + Sync>;

/// The blocking and the async way to make calls.
fn both_ways() -> Vec<Execute> {
    let blocking: Execute = Box::new(RedisStore::execute);
    #[cfg(not(feature = "tokio"))]
    return vec![blocking];
    #[cfg(feature = "tokio")]
    {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let multiplexed: Execute = Box::new(move |store, calls| {
            runtime.block_on(async { store.execute_async(calls).unwrap().await })
        });
        vec![blocking, multiplexed]
    }
}

#[track_caller]
fn call(store: &RedisStore, call: Call) -> Answer {
    store.execute(&[call]).unwrap().pop().unwrap()
}

fn cause(error: StoreError) -> RedisError {
    *error.downcast().unwrap()
}

fn insert(key: &str, value: &str) -> Call {
    Call::Insert(vec![(key.into(), value.as_bytes().into(), Ttl::Never)])
}

fn begin(store: &RedisStore, key: &str, supersedes: bool) -> LoadToken {
    let token = LoadToken::random();
    assert!(matches!(
        call(store, Call::BeginLoad { key: key.into(), token, supersedes }),
        Answer::Done
    ));
    token
}

/// Whether the value was stored.
fn finish(store: &RedisStore, key: &str, token: LoadToken, value: &str) -> bool {
    let value = Some((value.as_bytes().into(), Ttl::Never));
    let finish = Call::FinishLoad { key: key.into(), token, value, is_copy: false };
    matches!(call(store, finish), Answer::Flag(true))
}

const LOG: &str = "cache-stack:log:log";

fn append(message: &str, keep: usize) -> Call {
    Call::Append { log: "log".into(), messages: vec![Arc::from(message.as_bytes())], keep }
}

fn read_log() -> Call {
    Call::ReadLog { log: "log".into(), from: 0, most: usize::MAX }
}

fn records(store: &RedisStore) -> Vec<LogRecord> {
    let Answer::Log(records) = call(store, read_log()) else { panic!("it has no logs") };
    records
}

fn messages(store: &RedisStore) -> Vec<String> {
    records(store).into_iter().map(|it| String::from_utf8(it.message).unwrap()).collect()
}

/// Stores the keys `0` to `count - 1`.
fn fill(store: &RedisStore, count: usize) {
    let entries = (0..count).map(|key| (key.to_string().into(), b"v"[..].into(), Ttl::Never));
    call(store, Call::Insert(entries.collect()));
}

/// The node that has the Redis key `name`, and another.
fn holder_and_other<'a>(nodes: &'a [Redis; 3], name: &str) -> (&'a Redis, &'a Redis) {
    let has = |node: &Redis| node.try_ask(&format!("EXISTS {name}")).is_ok_and(|it: bool| it);
    let holder = nodes.iter().position(has).unwrap();
    (&nodes[holder], &nodes[(holder + 1) % 3])
}
