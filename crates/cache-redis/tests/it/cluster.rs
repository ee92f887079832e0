//! Three nodes.

use cache_redis::store_kit::Call;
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
    let (from, to) = crate::holder_and_other(&nodes, "cache-stack:v:k");
    let slot = from.start_moving("cache-stack:v:k", to);
    assert_eq!(text(&store, "k").unwrap(), "k");
    from.finish_moving(slot, to);
    assert!(store.remove("k").unwrap());
    assert_eq!(to.ask::<u32>("DBSIZE"), 0);
}

#[test]
fn a_record_follows_the_redirected_change_that_it_tells_of() {
    let Some(nodes) = Redis::cluster() else { return };
    let store = crate::open(nodes[0].url());
    crate::call(&store, crate::append("first", 100));
    let (with_log, other) = crate::holder_and_other(&nodes, crate::LOG);
    let is_on = |node: &Redis, key: &String| {
        node.try_ask::<bool>(&format!("EXISTS cache-stack:v:{key}")).is_ok()
    };
    let third =
        nodes.iter().find(|it| ![with_log.port(), other.port()].contains(&it.port())).unwrap();
    for from in [with_log, other] {
        let key = (0..100).map(|key| key.to_string()).find(|key| is_on(from, key)).unwrap();
        put(&store, &key);
        from.start_moving(&format!("cache-stack:v:{key}"), third);
        // The removal has to wait there, while the log's node is free.
        let (seconds, micros): (u128, u128) = with_log.ask("TIME");
        third.ask::<()>("CLIENT PAUSE 300 WRITE");
        store
            .execute(&[Call::Remove(vec![key.as_str().into()]), crate::append(&key, 100)])
            .unwrap();
        let appended = crate::records(&store).pop().unwrap().index >> 64;
        assert!(appended >= seconds * 1_000 + micros / 1_000 + 299);
    }
}
