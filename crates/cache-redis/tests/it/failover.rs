//! Servers that are demoted or removed. The soak has the slow cases.

use cache_redis::Store;
use test_support::{Redis, eventually};

use crate::put;
use crate::sharing::{assert_follows, machine};

#[test]
fn calls_and_invalidations_follow_a_demoted_primary() {
    let Some((old, new)) = Redis::start().zip(Redis::start()) else { return };
    let (store, node) = (crate::open(old.url()), machine(&old));
    put(&store, "k");
    old.replicate(&new);
    put(&crate::open(new.url()), "only there");
    assert_eq!(store.clear(), Ok(1));
    put(&store, "k");
    assert!(new.ask::<bool>("EXISTS cache-stack:v:k"));
    eventually(|| node.remove("x").is_ok() && node.is_subscribed());
    assert_follows(&machine(&new), &node);
    assert_follows(&node, &machine(&new));
}

#[test]
fn a_replica_that_has_lost_its_primary_proves_nothing() {
    let Some((server, mut primary)) = Redis::start().zip(Redis::start()) else { return };
    let node = machine(&server);
    primary.stop();
    server.ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    assert!(node.clear().unwrap_err().to_string().contains("READONLY"));
    eventually(|| !node.is_subscribed());
}

#[test]
fn they_outlast_the_removal_of_the_first_seed() {
    let Some((nodes, seed)) = Redis::cluster().zip(Redis::node()) else { return };
    for node in &nodes {
        seed.meet(node);
    }
    eventually(|| seed.ask::<String>("CLUSTER INFO").contains("cluster_slots_ok:16384"));
    let (store, node) = (crate::open(seed.url()), machine(&seed));
    put(&store, "k");
    // What `redis-cli --cluster del-node` does.
    let id: String = seed.ask("CLUSTER MYID");
    eventually(|| nodes.iter().all(|it| it.ask::<String>("CLUSTER NODES").contains(&id)));
    for other in &nodes {
        // From Redis 7.2 on, a node may have been told already.
        _ = redis::cmd("CLUSTER").arg("FORGET").arg(&id).exec(&mut other.connect());
        assert!(!other.ask::<String>("CLUSTER NODES").contains(&id));
    }
    seed.ask::<()>("CLUSTER RESET SOFT");
    assert_follows(&machine(&nodes[1]), &node);
    assert_eq!((store.clear(), store.keys("").unwrap().len()), (Ok(1), 0));
}

#[test]
fn clear_reaches_a_node_that_is_taking_over_its_first_slot() {
    let Some((nodes, new)) = Redis::cluster().zip(Redis::node()) else { return };
    let store = crate::open(nodes[0].url());
    put(&store, "k");
    for node in &nodes {
        node.meet(&new);
    }
    let from = nodes.iter().find(|node| node.ask::<u32>("DBSIZE") == 1).unwrap();
    let new_id = new.node_id();
    eventually(|| {
        let knows = |node: &Redis| node.ask::<String>("CLUSTER NODES").contains(&new_id);
        nodes.iter().all(knows) && new.ask::<String>("CLUSTER INFO").contains("cluster_state:ok")
    });
    from.start_moving("cache-stack:v:k", &new);
    assert_eq!((store.clear(), store.get("k").unwrap()), (Ok(1), None));
}
