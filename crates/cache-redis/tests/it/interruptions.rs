//! Counting the events after which changes may be lost.

use cache_redis::store_kit::Call;
use cache_redis::{RedisStore, Store};
use test_support::{Proxy, Redis, eventually};

use crate::{both_ways, holder_and_other, put, text};

const KEY: &str = "cache-stack:v:k";

/// Whether reconnections and partial losses rise with `event`, by the time that a read succeeds.
fn rises(store: &RedisStore, event: impl FnOnce()) -> (bool, bool) {
    let before = store.interruptions();
    event();
    eventually(|| store.get("k").is_ok());
    let after = store.interruptions();
    (after.reconnections > before.reconnections, after.partial_losses > before.partial_losses)
}

#[test]
fn each_connection_to_one_server_is_a_reconnection_and_no_partial_loss() {
    let Some(mut server) = Redis::start() else { return };
    for execute in both_ways() {
        let store = crate::open(server.url());
        let counts = || {
            execute(&store, &[Call::Get(vec!["k".into()]), Call::Keys(String::new())]).unwrap();
            store.interruptions()
        };
        let first = counts();
        assert_eq!(counts(), first);
        server.restart();
        let second = counts();
        assert_eq!((second.reconnections, second.partial_losses), (first.reconnections + 1, 0));
    }
}

#[test]
fn connections_to_a_server_that_has_lost_its_address_are_given_up() {
    let Some((old, new)) = Redis::start().zip(Redis::start()) else { return };
    let proxy = Proxy::to(&old);
    let store = crate::open(proxy.url());
    put(&store, "k");
    let held = proxy.hold("slow", test_support::Fate::Pass);
    std::thread::scope(|scope| {
        scope.spawn(|| store.get("slow").unwrap());
        held.wait();
        proxy.move_to(&new);
        assert_eq!(text(&store, "k"), None);
        held.release();
    });
    assert_eq!(text(&store, "k"), None);
}

#[test]
fn a_node_that_restarts_is_a_partial_loss_and_a_reshard_or_a_reconnection_is_not() {
    let Some(mut nodes) = Redis::cluster() else { return };
    let store = crate::open(nodes[0].url());
    put(&store, "k");
    store.keys("").unwrap();
    assert_eq!(store.interruptions().partial_losses, 0);
    let (from, to) = holder_and_other(&nodes, KEY);
    assert_eq!(rises(&store, || from.ask("CLIENT KILL TYPE normal")), (true, false));
    assert_eq!(rises(&store, || from.finish_moving(from.start_moving(KEY, to), to)), (true, false));

    // This one knows the layout, but has never spoken to the key's node.
    let stranger = crate::open(from.url());
    let elsewhere =
        |key: &String| from.try_ask::<bool>(&format!("EXISTS cache-stack:v:{key}")).is_ok();
    stranger.get(&(0..100).map(|key| key.to_string()).find(elsewhere).unwrap()).unwrap();
    let port = to.port();
    let holder = nodes.iter_mut().find(|it| it.port() == port).unwrap();
    assert_eq!(rises(&store, || holder.restart()), (true, true));
    assert_eq!(rises(&stranger, || ()), (true, true));

    holder.ask::<()>("ACL SETUSER default -info");
    assert_eq!(rises(&store, || holder.ask("CLIENT KILL TYPE normal")), (true, true));
}

#[test]
fn a_replica_that_takes_over_is_a_partial_loss() {
    let Some((nodes, replica)) = Redis::cluster().zip(Redis::node()) else { return };
    let store = crate::open(nodes[0].url());
    put(&store, "k");
    let (primary, _) = holder_and_other(&nodes, KEY);
    primary.ask::<()>("CONFIG SET repl-diskless-sync-delay 0");
    for node in &nodes {
        replica.meet(node);
    }
    eventually(|| {
        replica.try_ask::<()>(&format!("CLUSTER REPLICATE {}", primary.node_id())).is_ok()
    });
    eventually(|| {
        replica.ask::<u32>("DBSIZE") == 1
            && replica.ask::<String>("CLUSTER INFO").contains("cluster_state:ok")
    });
    let failover = || {
        replica.ask::<()>("CLUSTER FAILOVER TAKEOVER");
        eventually(|| primary.ask::<String>("INFO replication").contains("role:slave"));
    };
    assert_eq!(rises(&store, failover), (true, true));
    assert_eq!(text(&store, "k").unwrap(), "k");
}
