//! Leases, and invalidation of other caches.

use std::time::Duration;

use cache_redis::{Cache, RedisStore, Store, Tiered};
use cache_tier::Lease;
use cache_tier::store_kit::{Answer, Call, LoadToken};
use test_support::{Redis, eventually, secs};

#[test]
fn a_lease_expires_and_only_its_owner_ends_it() {
    let Some(server) = Redis::start() else { return };
    let open = |longest| RedisStore::builder(server.url()).leases(longest).open().unwrap();
    let (brief, patient) = (open(Duration::from_millis(50)), open(secs(3600)));
    let (expired, mut current) = (brief.lease("k").unwrap(), Lease::Taken);
    assert!(matches!(expired, Lease::Granted(_)));
    eventually(|| {
        current = patient.lease("k").unwrap();
        matches!(current, Lease::Granted(_))
    });
    drop(expired);
    assert!(matches!(patient.lease("k").unwrap(), Lease::Taken));
    drop(current);
    assert!(matches!(patient.lease("k").unwrap(), Lease::Granted(_)));
}

#[test]
fn a_refresh_gets_the_keys_lease_even_where_misses_get_none() {
    let Some(server) = Redis::start() else { return };
    let plain = crate::open(server.url());
    let leasing = RedisStore::builder(server.url()).leases(secs(3600)).open().unwrap();
    let is_granted = |store, token| {
        matches!(
            crate::call(store, Call::RefreshLease { key: "k".into(), token }),
            Answer::Flag(true)
        )
    };
    let seconds_left = || server.ask::<i64>("TTL cache-stack:lease:k");
    let [first, second] = [(); 2].map(|()| LoadToken::random());
    assert!(is_granted(&plain, first) && !is_granted(&plain, second));
    assert!((1..=30).contains(&seconds_left()));
    assert!(matches!(plain.lease("k").unwrap(), Lease::Unsupported));
    assert!(matches!(leasing.lease("k").unwrap(), Lease::Taken));
    crate::call(&plain, Call::EndLease { key: "k".into(), token: first });
    assert!(is_granted(&leasing, second) && seconds_left() > 30);
}

pub(crate) fn machine(server: &Redis) -> Tiered<String, u8> {
    let cache = Tiered::builder(Cache::new(10))
        .namespace("")
        .store(crate::open(server.url()))
        .invalidate_others()
        .build();
    eventually(|| cache.is_subscribed());
    cache
}

pub(crate) fn assert_follows(writer: &Tiered<String, u8>, reader: &Tiered<String, u8>) {
    let changes: [(&dyn Fn(), _); 4] = [
        (&|| writer.insert("k".into(), 2).unwrap(), Some(2)),
        (&|| _ = writer.remove("k").unwrap(), None),
        (&|| writer.remove_prefix("k").unwrap(), None),
        (&|| writer.clear().unwrap(), None),
    ];
    for (change, expected) in changes {
        writer.insert("k".into(), 1).unwrap();
        eventually(|| reader.get("k") == Some(1) && reader.memory().contains_key("k"));
        change();
        eventually(|| reader.get("k") == expected);
    }
}

#[test]
fn a_write_reaches_other_machines_memory() {
    let Some(server) = Redis::start() else { return };
    assert_follows(&machine(&server), &machine(&server));
}

#[test]
fn a_write_reaches_machines_on_other_nodes() {
    let Some(nodes) = Redis::cluster() else { return };
    assert_follows(&machine(&nodes[0]), &machine(&nodes[2]));
}

#[test]
fn copies_are_dropped_when_the_server_is_lost_and_when_it_is_back() {
    let Some(mut server) = Redis::start() else { return };
    let cache = machine(&server);
    cache.insert("k".into(), 1).unwrap();
    server.stop();
    eventually(|| !cache.is_subscribed());
    assert_eq!((cache.get("k"), cache.get_or_insert_with("k".into(), || 2)), (None, 2));
    server.restart();
    eventually(|| cache.is_subscribed());
    assert_eq!(cache.get("k"), None);
    assert_follows(&machine(&server), &cache);
}

#[test]
fn a_loader_does_not_wait_for_its_own_lease() {
    let Some(server) = Redis::start() else { return };
    let store = RedisStore::builder(server.url()).leases(secs(3600)).open().unwrap();
    let cache =
        Tiered::builder(Cache::new(10)).namespace("").store(store).lease_wait(secs(3600)).build();
    test_support::finishes(move || {
        assert_eq!(cache.get_or_insert_with(1, || cache.get_or_insert_with(1, || 2) + 1), 3);
        assert_eq!(cache.get(&1), Some(3));
    });
}

#[test]
fn only_a_change_of_its_own_key_undoes_a_reload() {
    let Some(server) = Redis::start() else { return };
    let (cache, other) = (machine(&server), machine(&server));
    let changes: [(&dyn Fn(), _); 2] =
        [(&|| other.remove_prefix("z").unwrap(), 2), (&|| other.insert("k".into(), 3).unwrap(), 3)];
    for (change, expected) in changes {
        cache.insert("k".into(), 1).unwrap();
        let reloaded = cache.reload("k".into(), || {
            change();
            Ok::<_, ()>(cache_redis::Loaded::new(2))
        });
        assert_eq!((reloaded, machine(&server).get("k")), (Ok(2), Some(expected)));
        eventually(|| cache.get("k") == Some(expected));
    }
}
