//! How long ago an entry was stored.

use std::time::Duration;

use cache_redis::store_kit::Call;
use cache_redis::{RedisStore, Store};
use test_support::{Redis, secs};

use crate::{begin, call, put};

const CENTURY: Duration = secs(100 * 365 * 86_400);

/// Alone, and in a batch.
fn ages(store: &RedisStore) -> [Option<Duration>; 2] {
    [store.get("k").unwrap(), store.get_many(&["k", "other"]).unwrap().remove(0)]
        .map(|it| it.unwrap().age)
}

#[test]
fn the_time_left_tells_the_age() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    store.insert("k", b"v", CENTURY.into()).unwrap();
    assert!(ages(&store).iter().all(|age| age.unwrap() < secs(60)));
    server.ask::<()>(&format!("EXPIRE cache-stack:v:k {}", CENTURY.as_secs() - 3_600));
    assert!(ages(&store).iter().all(|age| (secs(3_600)..secs(3_660)).contains(&age.unwrap())));
}

#[test]
fn no_deadline_or_one_that_was_put_off_tells_none() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    put(&store, "k");
    assert_eq!(ages(&store), [None; 2]);
    for change in ["EXPIRE cache-stack:v:k 7200", "PERSIST cache-stack:v:k"] {
        store.insert("k", b"v", secs(3_600).into()).unwrap();
        server.ask::<()>(change);
        assert_eq!(ages(&store), [None; 2]);
    }
}

#[test]
fn permits_that_come_and_go_do_not_move_the_deadline() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    store.insert("k", &vec![7; 200_000], CENTURY.into()).unwrap();
    let deadline = || server.ask::<u64>("PEXPIRETIME cache-stack:v:k");
    let first = deadline();
    for _ in 0..200 {
        call(&store, Call::AbandonLoad { key: "k".into(), token: begin(&store, "k", false) });
    }
    assert_eq!(deadline(), first);
}
