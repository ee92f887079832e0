//! Servers that are down, silent, slow or new.

use std::time::Duration;

use cache_redis::{Cache, RedisError, RedisStore, Store, TierError, Tiered, Ttl};
use test_support::{Redis, eventually, finishes, listener, secs};

use crate::{put, text};

const BRIEF: Duration = Duration::from_millis(100);

fn assert_goes_on_without(url: &str) -> RedisStore {
    let store = RedisStore::builder(url)
        .timeout(BRIEF)
        .cooldown(secs(3600))
        .leases(secs(60))
        .open()
        .unwrap();
    let cache: Tiered<u8, u8> =
        Tiered::builder(Cache::new(10)).namespace("").store(store.clone()).build();
    assert_eq!((cache.get(&1), cache.stats()[1].stats.errors), (None, 1));
    assert_eq!(cache.get_or_insert_with(1, || 7), 7);
    for result in [cache.insert(2, 8), cache.remove(&1).map(drop)] {
        assert!(matches!(result, Err(TierError::Store { tier, .. }) if tier == "redis"));
    }
    assert_eq!((cache.get(&1), cache.get(&2), cache.clear().is_err()), (None, Some(8), true));
    store
}

#[test]
fn a_stopped_server_is_a_counted_miss_and_a_named_error() {
    let Some(mut server) = Redis::start() else { return };
    server.stop();
    let error = assert_goes_on_without(&server.url()).clear().unwrap_err();
    assert!(
        matches!(error, RedisError::Unreachable { address, .. } if server.url().ends_with(&address))
    );
}

#[test]
fn a_silent_server_costs_one_timeout() {
    for (credentials, database) in [("", ""), (":secret@", ""), ("", "/3")] {
        finishes(move || {
            let silent = listener();
            let url = format!("redis://{credentials}{}{database}", silent.local_addr().unwrap());
            let error = assert_goes_on_without(&url).clear().unwrap_err();
            assert!(matches!(error, RedisError::CircuitOpen { .. }), "{error}");
            silent.accept().unwrap();
            silent.set_nonblocking(true).unwrap();
            assert!(silent.accept().is_err(), "it connected more than once");
        });
    }
}

#[test]
fn it_recovers_from_a_late_start_a_restart_and_a_dropped_connection() {
    let Some(mut server) = Redis::start() else { return };
    server.stop();
    let store = crate::open(server.url());
    assert!(store.insert("k", b"", Ttl::Never).is_err());
    for _ in 0..2 {
        server.restart();
        put(&store, "k");
    }
    assert_eq!(server.ask::<u32>("CLIENT KILL TYPE normal"), 1);
    assert_eq!(text(&store, "k").unwrap(), "k");
}

#[test]
fn a_late_reply_never_answers_the_next_call() {
    let Some(server) = Redis::start() else { return };
    let store =
        RedisStore::builder(server.url()).timeout(BRIEF).cooldown(Duration::ZERO).open().unwrap();
    eventually(|| store.insert_many(&[("a", b"a", Ttl::Never), ("b", b"b", Ttl::Never)]).is_ok());
    eventually(|| {
        server.ask::<()>("CLIENT PAUSE 500 ALL");
        store.get("a").is_err()
    });
    eventually(|| store.get("b").map(|record| assert_eq!(record.unwrap().bytes, b"b")).is_ok());
}

#[test]
fn a_connection_to_a_demoted_server_is_replaced() {
    let Some((server, primary)) = Redis::start().zip(Redis::start()) else { return };
    let store = crate::open(server.url());
    crate::put(&store, "k");
    server.ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    let connections = || {
        let info: String = server.ask("INFO stats");
        info.lines()
            .find_map(|line| line.strip_prefix("total_connections_received:")?.parse::<u32>().ok())
            .unwrap()
    };
    let before = connections();
    assert!(store.remove("k").unwrap_err().to_string().contains("READONLY"));
    assert_eq!(connections(), before + 2, "one to count them, and one for the second try");
}
