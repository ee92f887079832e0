//! Users who have only the permissions that the docs list.

use std::time::Duration;

use cache_redis::store_kit::{Answer, Call};
use cache_redis::{RedisBuilder, RedisStore, Store};
use test_support::{Redis, eventually, secs};

use crate::{append, call, holder_and_other, put, text};

/// What the docs of version 0.1.0 listed.
const EARLIER: &str = "+GET +SET +PTTL +UNLINK +SCAN +CLUSTER|SLOTS +EVAL +XADD +XRANGE +XREVRANGE +XREAD \
    +PERSIST +ROLE +CLUSTER|NODES +MGET +GETRANGE";

/// The commands in the second column of the table.
fn documented() -> String {
    let docs = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/redis.md"))
        .unwrap();
    let (_, section) = docs.split_once("## Permissions").unwrap();
    let cells = section
        .lines()
        .take_while(|it| !it.starts_with('#'))
        .filter_map(|row| row.split('|').nth(2));
    let commands = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    commands.map(|it| format!("+{}", it.replace(' ', "|"))).collect::<Vec<_>>().join(" ")
}

fn admit(server: &Redis, commands: &str) {
    server.ask::<()>(&format!(
        "ACL SETUSER app reset on >word resetchannels ~cache-stack:* {commands}"
    ));
}

fn as_user(url: &str) -> RedisBuilder {
    RedisStore::builder(url.replace("//", "//app:word@")).timeout(secs(30)).leases(secs(60))
}

fn assert_nothing_was_denied(server: &Redis) {
    assert_eq!(server.ask::<redis::Value>("ACL LOG"), redis::Value::Array(Vec::new()));
}

/// Makes every kind of call.
fn exercise(store: &RedisStore) {
    cache_tier::conformance::check(store, std::thread::sleep).unwrap();
    crate::begin(store, "k", false);
    let wait = Call::AwaitLog { log: "log".into(), after: 0, wait: Duration::from_millis(100) };
    for request in [append(&"x".repeat(5_000), 100), append("last", 1), wait] {
        assert!(matches!(call(store, request), Answer::Done));
    }
    for _ in 0..2 {
        assert!(matches!(store.lease("k").unwrap(), cache_redis::Lease::Granted(_)));
    }
    store.clear().unwrap();
}

fn expire_log(store: &RedisStore) -> Answer {
    call(store, Call::ExpireLog { log: "log".into(), after: secs(60) })
}

#[test]
fn they_suffice_in_database_1_also_when_it_is_full() {
    let Some(server) = Redis::start() else { return };
    admit(&server, &documented());
    let store = as_user(&format!("{}/1", server.url())).open().unwrap();
    exercise(&store);
    server.ask::<()>("CONFIG SET maxmemory 1");
    assert!(matches!(expire_log(&store), Answer::Done));
    assert!(matches!(call(&store, append(&"x".repeat(5_000), 100)), Answer::Done));
    assert!(server.ask::<String>("INFO keyspace").contains("db1:keys=1,expires=1"));
    assert_nothing_was_denied(&server);
}

#[test]
fn they_suffice_under_sentinel() {
    let Some(server) = Redis::start() else { return };
    let sentinel = Redis::start_with(|| "--sentinel".into()).unwrap();
    sentinel.ask::<()>(&format!("SENTINEL MONITOR main 127.0.0.1 {} 1", server.port()));
    admit(&server, &documented());
    let store = as_user(&format!("{}/1", sentinel.url())).sentinel("main").open().unwrap();
    exercise(&store);
    assert_nothing_was_denied(&server);
    // Asking the sentinel again is no interruption.
    let before = store.interruptions();
    let searches = server.calls("role");
    eventually(|| store.get("k").is_ok() && server.calls("role") > searches);
    assert_eq!(store.interruptions(), before);
}

#[test]
fn they_suffice_during_a_reshard() {
    let Some(nodes) = Redis::cluster() else { return };
    for node in &nodes {
        admit(node, &documented());
    }
    let store = as_user(&nodes[0].url()).open().unwrap();
    put(&store, "k");
    call(&store, append("first", 100));
    for name in ["cache-stack:v:k", crate::LOG] {
        let (from, to) = holder_and_other(&nodes, name);
        from.start_moving(name, to);
    }
    assert_eq!(text(&store, "k").unwrap(), "k");
    assert!(matches!(expire_log(&store), Answer::Done));
    store.clear().unwrap();
    exercise(&store);
    nodes.iter().for_each(assert_nothing_was_denied);
}

#[test]
fn those_that_the_docs_once_listed_do_all_but_expire_logs() {
    let Some((server, nodes)) = Redis::start().zip(Redis::cluster()) else { return };
    for server in nodes.iter().chain([&server]) {
        admit(server, EARLIER);
    }
    for url in [server.url(), nodes[0].url()] {
        let store = as_user(&url).open().unwrap();
        assert!(matches!(expire_log(&store), Answer::Unsupported));
        exercise(&store);
    }
}
