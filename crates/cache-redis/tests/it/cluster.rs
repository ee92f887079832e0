//! Three nodes.

use cache_redis::{RedisStore, Store, Ttl};
use test_support::Redis;

use crate::{put, text};

#[test]
fn it_conforms() {
    let Some(nodes) = Redis::cluster() else { return };
    cache_tier::conformance::check(&crate::open(nodes[0].url()), std::thread::sleep).unwrap();
}

#[test]
fn batches_and_listings_span_the_nodes_and_one_that_is_down_costs_only_its_keys() {
    let Some(mut nodes) = Redis::cluster() else { return };
    let open = |nodes: &[Redis; 3]| {
        RedisStore::builder(nodes[0].url()).node(nodes[1].url()).open().unwrap()
    };
    let keys: Vec<String> = (0..3_000).map(|index| index.to_string()).collect();
    let entries: Vec<_> = keys.iter().map(|key| (&**key, key.as_bytes(), Ttl::Never)).collect();
    open(&nodes).insert_many(&entries).unwrap();
    let sizes = nodes.each_ref().map(|node| node.ask::<usize>("DBSIZE"));
    assert!(sizes.iter().all(|&size| size > 500));
    assert_eq!(open(&nodes).keys("").unwrap().len(), 3_000);

    nodes[0].stop();
    let store = open(&nodes);
    let is_served =
        |key: &&String| store.get(key).is_ok_and(|record| record.unwrap().bytes == key.as_bytes());
    assert_eq!(keys.iter().filter(is_served).count(), sizes[1] + sizes[2]);
    assert!(store.clear().is_err());
}

#[test]
fn a_key_is_found_during_and_after_the_move_of_its_slot() {
    let Some(nodes) = Redis::cluster() else { return };
    let store = crate::open(nodes[0].url());
    put(&store, "k");
    let from = nodes.iter().position(|node| node.ask::<u32>("DBSIZE") == 1).unwrap();
    let (from, to) = (&nodes[from], &nodes[(from + 1) % 3]);
    let slot: u16 = from.ask("CLUSTER KEYSLOT cache-stack:v:k");
    let [from_id, to_id] = [from, to].map(|node| node.ask::<String>("CLUSTER MYID"));
    to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    from.ask::<()>(&format!("MIGRATE 127.0.0.1 {} cache-stack:v:k 0 5000", to.port()));
    assert_eq!(text(&store, "k").unwrap(), "k");
    for node in [to, from] {
        node.ask::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert!(store.remove("k").unwrap());
    assert_eq!(to.ask::<u32>("DBSIZE"), 0);
}
