//! Round trips, silent connections and restricted users.

use std::time::Duration;

use cache_redis::{Cache, Loaded, RedisStore, Tiered};
use test_support::{Proxy, Redis, eventually, secs};

use crate::sharing::{assert_follows, machine};

#[test]
fn a_tagged_read_is_one_round_trip_and_a_load_two_more() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = RedisStore::builder(proxy.url()).timeout(secs(30)).leases(secs(60)).open().unwrap();
    let cache: Tiered<u8, u8> = Tiered::builder(Cache::new(0))
        .namespace("")
        .max_staleness(secs(3_600))
        .store(store)
        .build();
    cache.insert(9, 9).unwrap();
    let load = |key| {
        assert_eq!(cache.load(key, || Ok::<_, ()>(Loaded::new(key).tagged(["a", "b"]))), Ok(key));
    };
    load(0);
    load(0);
    cache.invalidate_tag("other").unwrap();
    let trips = [
        proxy.round_trips(|| assert_eq!(cache.get(&0), Some(0))),
        proxy.round_trips(|| load(1)),
        proxy.round_trips(|| {
            _ = cache.get_or_insert_many_with(10..30, |keys| keys.into_iter().zip(0..));
        }),
        proxy.round_trips(|| cache.invalidate_tag("a").unwrap()),
        proxy.round_trips(|| cache.insert(1, 1).unwrap()),
    ];
    assert_eq!(trips, [1, 3, 3, 2, 2]);
}

#[test]
fn a_lost_tag_log_revives_nothing_and_a_long_one_is_capped() {
    let Some(server) = Redis::start() else { return };
    let open = |length| {
        Tiered::<u8, u8>::builder(Cache::new(0))
            .namespace("")
            .log_length(length)
            .store(crate::open(server.url()))
            .build()
    };
    let (cache, log) = (open(1_000), "cache-stack:log::0:tags");
    cache.insert_tagged(1, 1, ["a"]).unwrap();
    assert_eq!(cache.get(&1), Some(1));
    open(1_000).invalidate_tag("a").unwrap();
    assert_eq!(server.ask::<u8>(&format!("DEL {log}")), 1);
    cache.insert_tagged(2, 2, ["a"]).unwrap();
    cache.insert_tagged(3, 3, ["b"]).unwrap();
    // More than one read fetches along with its entry.
    (0..500).for_each(|tag| cache.invalidate_tag(tag.to_string()).unwrap());
    cache.invalidate_tag("b").unwrap();
    assert_eq!([1, 2, 3].map(|key| open(1_000).get(&key)), [None, Some(2), None]);
    open(10).invalidate_tag("c").unwrap();
    assert!(server.ask::<u32>(&format!("XLEN {log}")) < 200);
    assert_eq!([1, 2, 3].map(|key| open(10).get(&key)), [None; 3]);
}

#[test]
fn a_node_notices_silence_stops_serving_and_then_keeps_what_has_not_changed() {
    let Some(server) = Redis::start() else { return };
    let (proxy, writer) = (Proxy::to(&server), machine(&server));
    writer.insert_many([("kept".into(), 1), ("changed".into(), 1)]).unwrap();
    let [careful, available] = [false, true].map(|serves| {
        let store = RedisStore::builder(proxy.url())
            .timeout(Duration::from_millis(300))
            .cooldown(Duration::from_millis(50));
        let tiers = Tiered::<String, u8>::builder(Cache::new(10))
            .namespace("")
            .store(store.open().unwrap());
        tiers
            .invalidate_others()
            .max_staleness(Duration::from_millis(500))
            .serve_when_cut_off(serves)
            .build()
    });
    for node in [&careful, &available] {
        eventually(|| {
            node.is_subscribed() && node.get_many(["kept".into(), "changed".into()]).len() == 2
        });
    }
    proxy.cut();
    // A reply from before the cut, however late it is handled, proves nothing for longer than this.
    std::thread::sleep(Duration::from_millis(500));
    eventually(|| !careful.is_subscribed() && !available.is_subscribed());
    writer.insert("changed".into(), 2).unwrap();
    assert_eq!([&careful, &available].map(|node| node.get("changed")), [None, Some(1)]);
    proxy.forget_connections();
    for node in [&careful, &available] {
        eventually(|| node.is_subscribed() && node.get("changed") == Some(2));
        assert_eq!(node.memory().peek("kept"), Some(1));
    }
}

#[test]
fn a_user_without_scripts_still_loads_and_invalidates() {
    let Some(server) = Redis::start() else { return };
    server.ask::<()>("ACL SETUSER default -@scripting -getrange -persist -role");
    let (one, other) = (machine(&server), machine(&server));
    assert_follows(&one, &other);
    assert_eq!((one.get_or_insert_with("new".into(), || 7), other.get("new")), (7, Some(7)));
}

#[test]
fn a_user_without_streams_has_no_tags() {
    let Some(server) = Redis::start() else { return };
    server.ask::<()>("ACL SETUSER default -@stream");
    let store = crate::open(server.url());
    let cache: Tiered<u8, u8> = Tiered::builder(Cache::new(10)).namespace("").store(store).build();
    assert!(cache.invalidate_tag("a").unwrap_err().to_string().contains("logs"));
    assert!(cache.insert_tagged(1, 1, ["a"]).unwrap_err().to_string().contains("logs"));
}
