//! One server that works.

use cache_redis::store_kit::Call;
use cache_redis::{RedisStore, Store, Ttl};
use test_support::{Redis, secs};

use crate::{put, text};

#[test]
fn it_conforms() {
    let Some(server) = Redis::start() else { return };
    cache_tier::conformance::check(&crate::open(server.url()), std::thread::sleep).unwrap();
}

#[test]
fn the_server_holds_the_deadline() {
    let Some(server) = Redis::start() else { return };
    crate::open(server.url()).insert("k", b"", secs(3600).into()).unwrap();
    assert!((3_000..=3_600).contains(&server.ask::<i64>("TTL cache-stack:v:k")));
}

#[test]
fn clearing_takes_only_its_own_keys_and_no_prefix_is_a_pattern() {
    let Some(server) = Redis::start() else { return };
    let prefixes = ["*", "a?", "[a]", "\\", "a", "a:v", "a%3Av", "ab", ""];
    let stores =
        prefixes.map(|prefix| RedisStore::builder(server.url()).prefix(prefix).open().unwrap());
    server.ask::<()>("SET unrelated 1");
    for store in &stores {
        put(store, "k");
        put(store, "v:k");
    }
    for (index, store) in stores.iter().enumerate() {
        assert_eq!(store.clear(), Ok(2));
        assert_eq!(server.ask::<usize>("DBSIZE"), 2 * (stores.len() - index - 1) + 1);
    }
    let commands: String = server.ask("INFO commandstats");
    assert!(!commands.contains("cmdstat_flush") && !commands.contains("cmdstat_keys"));
}

#[test]
fn a_value_that_is_damaged_or_foreign_is_a_counted_miss() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    put(&store, "other");
    let changes = [
        "SET @ 1",
        "APPEND @ x",
        "SETRANGE @ 12 x",
        "COPY cache-stack:v:other @ REPLACE",
        "DEL @;LPUSH @ 1",
    ];
    for (index, change) in changes.into_iter().enumerate() {
        put(&store, "k");
        assert_eq!(text(&store, "k").unwrap(), "k");
        change.replace('@', "cache-stack:v:k").split(';').for_each(|command| server.ask(command));
        assert_eq!(
            (text(&store, "k"), store.stats().damaged),
            (None, index as u64 + 1),
            "{change}"
        );
    }
}

#[test]
fn a_full_server_names_the_cause() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    put(&store, "old");
    server.ask::<()>("CONFIG SET maxmemory 1");
    assert!(store.insert("new", b"", Ttl::Never).unwrap_err().to_string().contains("maxmemory"));
    assert_eq!(text(&store, "old").unwrap(), "old");
}

#[test]
fn a_batch_takes_few_round_trips() {
    let Some(server) = Redis::start() else { return };
    let proxy = test_support::Proxy::to(&server);
    let store = crate::open(proxy.url());
    put(&store, "0");
    let write = [crate::insert("0", "new"), Call::Remove(vec!["1".into()]), crate::append("0", 9)];
    assert_eq!(proxy.round_trips(|| _ = store.execute(&write).unwrap()), 2);
    // The proxy counts a long pipeline as several if replies overlap it.
    assert!(proxy.round_trips(|| crate::fill(&store, 2_000)) < 400);
    assert_eq!(store.keys("").unwrap().len(), 2_000);
}

/// One timeout covers a whole round trip, so none may be long.
#[test]
fn a_large_read_is_split_into_round_trips_of_512_keys() {
    let Some(server) = Redis::start() else { return };
    let proxy = test_support::Proxy::to(&server);
    let (store, keys) = (crate::open(proxy.url()), vec!["k"; 5_120]);
    put(&store, "k");
    let read = || assert_eq!(store.get_many(&keys).unwrap().iter().flatten().count(), keys.len());
    assert!(proxy.round_trips(read) >= 10);
}
