//! An error that passes must leave no wrong idea of the server.

use std::time::Duration;

use cache_redis::{RedisError, RedisStore, Store};
use test_support::{Fate, Proxy, Redis, eventually};

use crate::{both_ways, cause, fill, insert, put, text};

fn disturb(proxy: &Proxy, commands: &'static [&str], fate: Fate) {
    proxy.on_request(move |request| {
        if commands.iter().any(|it| request.contains(it)) { fate } else { Fate::Pass }
    });
}

#[test]
fn a_node_is_not_taken_for_a_lone_server() {
    let Some(nodes) = Redis::cluster() else { return };
    let keys: Vec<_> = (0..100).map(|key| key.to_string()).collect();
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let errors = [
        "-ERR try later",
        "-ERR max number of clients reached",
        "-LOADING wait",
        "-BUSY wait",
        "-NOPERM no",
    ];
    fill(&crate::open(nodes[0].url()), keys.len());
    for fate in errors.map(Fate::Answer).into_iter().chain([Fate::HangUp]) {
        for commands in [&["SLOTS"][..], &["SLOTS", "HELLO"]] {
            let after_the_trouble = || {
                let proxy = Proxy::to(&nodes[0]);
                let store = crate::open(proxy.url());
                disturb(&proxy, commands, fate);
                // This connects, and asks for no key that could be redirected.
                let listed = store.keys("");
                assert!(commands.len() == 2 || listed.is_err(), "{fate:?}");
                proxy.pass_all();
                store
            };
            assert_eq!(after_the_trouble().keys("").unwrap().len(), keys.len(), "{fate:?}");
            assert_eq!(
                after_the_trouble().get_many(&keys).unwrap().iter().flatten().count(),
                keys.len()
            );
        }
    }
}

#[test]
fn a_proxy_that_hangs_up_on_unknown_commands_is_one_server() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    disturb(&proxy, &["CLUSTER", "HELLO", "INFO"], Fate::HangUp);
    for execute in both_ways() {
        let store = crate::open(proxy.url());
        execute(&store, &[insert("k", "v")]).unwrap();
        assert_eq!((text(&store, "k").unwrap(), store.clear()), ("v".into(), Ok(1)));
    }
}

#[test]
fn a_cluster_can_give_way_to_one_server() {
    let Some((mut nodes, server)) = Redis::cluster().zip(Redis::start()) else { return };
    let proxy = Proxy::to(&nodes[0]);
    let store = crate::open(proxy.url());
    put(&store, "k");
    proxy.move_to(&server);
    nodes.iter_mut().for_each(Redis::stop);
    eventually(|| store.get("k").is_ok());
    put(&store, "k");
    assert_eq!(store.clear(), Ok(1));
}

#[test]
fn a_server_that_cannot_tell_its_role_is_not_taken_for_the_primary() {
    let Some((seed, mut primary)) = Redis::start().zip(Redis::start()) else { return };
    let proxy = Proxy::to(&seed);
    let store = RedisStore::builder(proxy.url()).cooldown(Duration::ZERO).open().unwrap();
    seed.replicate(&primary);
    put(&store, "k");
    eventually(|| seed.ask::<u32>("DBSIZE") == 1);
    // Each failure sets off a search, which asks the seed first.
    disturb(&proxy, &["ROLE"], Fate::Answer("-BUSY wait"));
    primary.stop();
    for _ in 0..20 {
        assert!(matches!(cause(store.get("k").unwrap_err()), RedisError::Unreachable { .. }));
    }
}

#[test]
fn a_permission_that_is_granted_later_is_used() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    server.ask::<()>("ACL SETUSER default -mget -eval");
    put(&store, "k");
    let read = || assert_eq!(store.get_many(&["k", "other"]).unwrap().iter().flatten().count(), 1);
    read();
    read();
    assert_eq!((store.stats().hits, store.stats().misses), (2, 2));
    server.ask::<()>("ACL SETUSER default +mget +eval");
    put(&store, "k");
    assert_eq!(server.calls("eval"), 2);
    eventually(|| {
        read();
        server.calls("mget") > 0
    });
}

#[test]
fn a_server_with_too_many_clients_says_so() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = crate::open(proxy.url());
    disturb(&proxy, &["INFO"], Fate::Answer("-ERR max number of clients reached"));
    let error = cause(store.get("k").unwrap_err());
    assert!(
        matches!(&error, RedisError::Unreachable { cause, .. } if cause.contains("maxclients")),
        "{error}"
    );
    proxy.pass_all();
    put(&store, "k");
}
