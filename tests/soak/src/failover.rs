//! Sentinel, a cluster's own failover, and resharding. Each takes several seconds.

use std::process::{Command, Stdio};
use std::thread;

use cache_stack::{Cache, RedisBuilder, RedisStore, Store, Tiered, Ttl};
use test_support::{Redis, eventually};

type Node = Tiered<String, u32>;

fn node(store: RedisBuilder) -> Node {
    let node = Tiered::builder(Cache::new(100))
        .namespace("")
        .store(store.open().unwrap())
        .invalidate_others()
        .build();
    eventually(|| node.is_subscribed());
    node
}

/// Over enough keys to reach every node of a cluster.
fn assert_in_step(writer: &Node, reader: &Node) {
    let keys = || (0..20).map(|key| key.to_string());
    for value in [1, 2] {
        eventually(|| writer.insert_many(keys().map(|key| (key, value))).is_ok());
        eventually(|| {
            let is_current = keys().all(|key| reader.get(&key) == Some(value));
            is_current && reader.is_subscribed() && reader.memory().len() == 20
        });
    }
}

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn caches_follow_sentinel_through_a_planned_and_a_forced_failover() {
    let Some((mut first, second)) = Redis::start().zip(Redis::start()) else { return };
    second.replicate(&first);
    let sentinel = Redis::start_with(|| "--sentinel".into()).unwrap();
    sentinel.ask::<()>(&format!("SENTINEL MONITOR main 127.0.0.1 {} 1", first.port()));
    sentinel.ask::<()>("SENTINEL SET main down-after-milliseconds 1000 failover-timeout 3000");
    let mut gone = Redis::start().unwrap();
    gone.stop();
    let through = |name| RedisStore::builder(gone.url()).node(sentinel.url()).sentinel(name);
    let unknown = RedisStore::builder(sentinel.url()).sentinel("other").open().unwrap();
    assert!(unknown.get("k").unwrap_err().to_string().contains("no primary named \"other\""));
    let (writer, reader) = (node(through("main")), node(through("main")));
    assert_in_step(&writer, &reader);

    let reaches = |server: &Redis, key: &str| {
        let is_primary =
            server.try_ask("INFO replication").is_ok_and(|it: String| it.contains("role:master"));
        is_primary
            && writer.insert(key.into(), 0).is_ok()
            && server.try_ask(&format!("UNLINK cache-stack:v::0:={key}")).unwrap_or(false)
    };
    let has_replica = |port: u16| {
        let replicas: Vec<std::collections::HashMap<String, String>> =
            sentinel.ask("SENTINEL REPLICAS main");
        replicas.iter().any(|it| it["port"] == port.to_string() && it["master-link-status"] == "ok")
    };
    eventually(|| has_replica(second.port()));
    first.stop();
    eventually(|| reaches(&second, "forced"));
    assert_in_step(&writer, &reader);

    first.restart();
    first.replicate(&second);
    eventually(|| has_replica(first.port()));
    let failover = redis::cmd("SENTINEL").arg("FAILOVER").arg("main").take();
    eventually(|| failover.exec(&mut sentinel.connect()).is_ok());
    eventually(|| {
        let (_, port): (String, u16) = sentinel.ask("SENTINEL GET-MASTER-ADDR-BY-NAME main");
        port == first.port() && reaches(&first, "planned")
    });
    assert_in_step(&writer, &reader);
}

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn caches_follow_a_clusters_failover() {
    let Some((mut nodes, replica)) = Redis::cluster().zip(Redis::node()) else { return };
    for node in nodes.iter().chain([&replica]) {
        node.ask::<()>("CONFIG SET cluster-node-timeout 1000 repl-diskless-sync-delay 0");
        replica.meet(node);
    }
    let (writer, reader) =
        (node(RedisStore::builder(nodes[0].url())), node(RedisStore::builder(nodes[0].url())));
    assert_in_step(&writer, &reader);
    let log = "cache-stack:log::0:changes";
    let primary = nodes
        .iter()
        .position(|it| !it.ask::<Vec<String>>(&format!("KEYS {log}")).is_empty())
        .unwrap();
    let id: String = nodes[primary].ask("CLUSTER MYID");
    eventually(|| replica.ask::<String>("CLUSTER NODES").contains(&id));
    replica.ask::<()>(&format!("CLUSTER REPLICATE {id}"));
    eventually(|| {
        let is_known = nodes.iter().all(|it| it.ask::<String>("CLUSTER NODES").contains("slave"));
        is_known && replica.ask::<String>("INFO replication").contains("master_link_status:up")
    });
    assert_in_step(&writer, &reader);
    nodes[primary].stop();
    assert_in_step(&writer, &reader);
}

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn clear_misses_nothing_while_a_node_is_emptied_and_then_removed() {
    let Some(nodes) = Redis::cluster() else { return };
    let seed = || RedisStore::builder(nodes[0].url());
    let (writer, reader, store) =
        (node(seed()), node(seed()), seed().prefix("many").open().unwrap());
    let ids = nodes.each_ref().map(|node| node.ask::<String>("CLUSTER MYID"));
    let cli = |words: String| {
        let mut command = Command::new("redis-cli");
        command
            .arg("--cluster")
            .args(words.split(' '))
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    };
    let keys: Vec<_> = (0..3_000).map(|key| key.to_string()).collect();
    let (keys, address) = (
        keys.iter().map(String::as_str).collect::<Vec<_>>(),
        format!("127.0.0.1:{}", nodes[1].port()),
    );
    let entries: Vec<_> = keys.iter().map(|&key| (key, &b"old"[..], Ttl::Never)).collect();
    let mut clears = 0;
    thread::scope(|scope| {
        let moves =
            format!("--cluster-from {} --cluster-to {} --cluster-slots 5461", ids[0], ids[2]);
        let words = format!("reshard {address} {moves} --cluster-yes");
        let reshard = scope.spawn(|| cli(words));
        while !reshard.is_finished() {
            if store.insert_many(&entries).is_ok() && store.clear().is_ok() {
                clears += 1;
                assert_eq!(store.get_many(&keys).unwrap().into_iter().flatten().count(), 0);
            }
        }
    });
    println!("{clears} clears during a reshard");
    assert!(clears > 0 && nodes[0].ask::<u32>("DBSIZE") == 0);
    eventually(|| cli(format!("del-node {address} {}", ids[0])));
    assert_in_step(&writer, &reader);
}
