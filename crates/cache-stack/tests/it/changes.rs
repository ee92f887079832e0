//! A change holds everywhere, with no option set.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, mpsc};

use cache_stack::{
    Cache, LoadError, Loaded, LoadingCache, ManualClock, Persist, RedisStore, Tiered, Ttl,
};
use test_support::{Proxy, Redis, eventually, secs};

use crate::ages::Machine;
use crate::stores::{in_each_place, on, over};

#[test]
fn a_removal_reaches_another_cache_within_the_bound_and_spares_its_other_copies() {
    in_each_place(|place| {
        let clock = ManualClock::new();
        let node = || on::<u8, u8>(Cache::builder().clock(clock.clone()).build(), place);
        let (writer, reader, unbounded) =
            (node().build(), node().build(), node().max_staleness(Ttl::Never).build());
        writer.insert_many([(1, 1), (2, 2)]).unwrap();
        assert_eq!((reader.get_many([1, 2]).len(), unbounded.get(&1)), (2, Some(1)));
        writer.remove(&1).unwrap();
        clock.advance(secs(2));
        assert_eq!((reader.get(&1), reader.get(&2), unbounded.get(&1)), (None, Some(2), Some(1)));
        assert_eq!(reader.stats()[1].stats.hits, 2);
    });
}

#[test]
fn a_loading_cache_hears_of_a_removal() {
    Machine::each(|machine| {
        let loads = AtomicU32::new(0);
        let loading = LoadingCache::builder(machine.start(Cache::builder()))
            .build(move |_| Ok::<_, ()>(loads.fetch_add(1, SeqCst)));
        assert_eq!([1, 2].map(|key| loading.get(&key)), [Ok(0), Ok(1)]);
        machine.start(Cache::builder()).remove(&1).unwrap();
        machine.clock.advance(secs(2));
        assert_eq!([1, 2].map(|key| loading.get(&key)), [Ok(2), Ok(1)]);
    });
}

#[test]
fn a_restore_brings_back_nothing_that_has_changed_since_the_save() {
    in_each_place(|place| {
        let dir = tempfile::tempdir().unwrap();
        let (path, keys) =
            (dir.path().join("saved"), || ["removed", "tagged", "kept"].map(String::from));
        let first = over::<u8>(place).build();
        for key in keys() {
            first.load(key.clone(), || Ok::<_, ()>(Loaded::new(1).tagged([key]))).unwrap();
        }
        first.memory().save(&path).unwrap();
        drop(first);
        let other = over::<u8>(place).build();
        other.remove("removed").and_then(|_| other.invalidate_tag("tagged")).unwrap();

        let (after, memory) = (over::<u8>(place).build(), Cache::new(10));
        assert_eq!(
            (after.memory().restore(&path).unwrap(), memory.restore(&path).unwrap()),
            (3, 3)
        );
        for cache in [after, on(memory, place).build()] {
            assert_eq!(cache.get_many(keys()), [("kept".into(), 1)]);
            assert_eq!(cache.stats()[1].stats.hits, 0);
        }
    });
}

#[test]
fn a_store_that_is_down_costs_one_load_for_each_key_and_bound() {
    let Some(mut server) = Redis::start() else { return };
    let clock = ManualClock::new();
    let cache =
        on::<u8, u32>(Cache::builder().clock(clock.clone()).build(), server.url().as_ref()).build();
    cache.insert(1, 0).unwrap();
    server.stop();
    let loads = AtomicU32::new(0);
    for round in 1..=3 {
        clock.advance(secs(2));
        for _ in 0..20 {
            assert_eq!(cache.get_or_insert_with(1, || loads.fetch_add(1, SeqCst) + 1), round);
        }
    }
}

#[test]
fn a_reload_that_the_store_misses_fails_and_is_completed_later() {
    let Some(server) = Redis::start() else { return };
    let url = server.url();
    let (cache, other) = (over::<u8>(url.as_ref()).build(), || over::<u8>(url.as_ref()).build());
    cache.insert("k".into(), 1).unwrap();
    server.ask::<()>("CONFIG SET min-replicas-to-write 1");
    let reloaded = cache.reload("k".into(), || Ok::<_, ()>(Loaded::new(2)));
    assert!(matches!(reloaded, Err(LoadError::NotStored(_))), "{reloaded:?}");
    assert_ne!(cache.get("k"), Some(1));
    server.ask::<()>("CONFIG SET min-replicas-to-write 0");
    eventually(|| other().get("k") != Some(1));
}

#[test]
fn a_refresh_during_a_load_loads_again() {
    let ((started, starts), (finish, finishes)) = (mpsc::channel(), mpsc::channel::<u8>());
    let finishes = Mutex::new(finishes);
    let cache = LoadingCache::builder(Cache::new(10)).build(move |_: &u8| {
        started.send(()).unwrap();
        finishes.lock().unwrap().recv()
    });
    cache.refresh(1);
    starts.recv().unwrap();
    cache.refresh(1);
    finish.send(1).unwrap();
    starts.recv_timeout(secs(30)).unwrap();
    finish.send(2).unwrap();
    eventually(|| cache.memory().get(&1) == Some(2));
}

fn changes_hold_after(losses: usize, mut lose: impl FnMut(), url: &str, prepare: impl Fn()) {
    for is_maker_alive in [true, false] {
        let clock = ManualClock::new();
        let node = || {
            let store =
                RedisStore::builder(url).timeout(secs(30)).cooldown(secs(0)).open().unwrap();
            Tiered::<u8, u8>::builder(Cache::builder().clock(clock.clone()).build())
                .namespace("")
                .store(store)
                .build()
        };
        let (maker, listener) = (node(), node());
        maker.insert(1, 1).and_then(|()| maker.insert_tagged(2, 2, ["t"])).unwrap();
        assert_eq!(listener.get_many([1, 2]).len(), 2);
        prepare();
        maker.remove(&1).and_then(|_| maker.invalidate_tag("t")).unwrap();
        clock.advance(secs(2));
        assert_eq!(listener.get_many([1, 2]), []);
        let survivor = if is_maker_alive { maker } else { listener };
        for _ in 0..losses {
            lose();
            for _ in 0..3 {
                assert_eq!(survivor.get_many([1, 2]), []);
            }
            assert_eq!(node().get_many([1, 2]), []);
        }
    }
}

#[test]
fn changes_hold_after_a_restart_from_a_snapshot() {
    let Some(server) = Redis::start().map(Mutex::new) else { return };
    let url = server.lock().unwrap().url();
    changes_hold_after(
        2,
        || server.lock().unwrap().restart(),
        &url,
        || server.lock().unwrap().ask("SAVE"),
    );
}

#[test]
fn changes_hold_after_a_failover_to_a_replica_that_lags() {
    let Some((first, second)) = Redis::start().zip(Redis::start()) else { return };
    let (proxy, servers) = (Proxy::to(&first), Mutex::new([&first, &second]));
    let detach = || {
        let [primary, replica] = *servers.lock().unwrap();
        replica.replicate(primary);
        replica.ask::<()>("REPLICAOF NO ONE");
    };
    let fail_over = || {
        let mut servers = servers.lock().unwrap();
        servers.reverse();
        proxy.move_to(servers[0]);
        servers[1].ask::<()>("CLIENT KILL TYPE normal");
    };
    changes_hold_after(1, fail_over, &proxy.url(), detach);
}

#[test]
fn the_log_in_redis_has_no_key_and_an_end() {
    let Some(server) = Redis::start() else { return };
    let (cache, log) = (over::<u8>(server.url().as_ref()).build(), "cache-stack:log::0:changes");
    let has_secret = || {
        format!(
            "{:?}",
            server
                .ask::<Vec<(String, Vec<Vec<u8>>)>>(&format!("XRANGE {log} - +"))
                .iter()
                .flat_map(|it| &it.1)
                .map(|it| String::from_utf8_lossy(it))
                .collect::<Vec<_>>()
        )
        .contains("secret")
    };
    cache.insert("secret".into(), 1).and_then(|()| cache.remove("secret")).unwrap();
    assert!(!has_secret());
    cache.remove_prefix("secret").unwrap();
    assert!(has_secret());
    cache.clear().unwrap();
    assert!(!has_secret() && server.ask::<i64>(&format!("TTL {log}")) > 0);
}

#[test]
fn a_small_server_takes_changes_for_ever() {
    let options = || "--maxmemory 3mb\n--maxmemory-policy volatile-lru".into();
    let Some(server) = Redis::start_with(options) else { return };
    let dir = tempfile::tempdir().unwrap();
    // An upper store makes it log the keys in full.
    let tiers = Tiered::builder(Cache::new(0))
        .namespace("")
        .store(cache_stack::TokenCache::open(dir.path().join("db")).unwrap());
    let cache =
        tiers.store(RedisStore::builder(server.url()).timeout(secs(30)).open().unwrap()).build();
    for round in 0..40_u8 {
        cache.insert_many((0..100).map(|key| (format!("{key:900}"), round))).unwrap();
    }
    assert!(server.ask::<u64>("MEMORY USAGE cache-stack:log::0:changes SAMPLES 0") < 1 << 20);
}

#[test]
fn a_reader_that_may_not_write_follows_changes_and_tags() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let (directory, file) = (dir.path().join("disk"), dir.path().join("cache.db"));
    for place in [&directory, &file] {
        let writer = on::<u8, u8>(Cache::new(10), place).build();
        writer.insert(1, 1).and_then(|()| writer.insert_tagged(2, 2, ["t"])).unwrap();
        let tiers =
            Tiered::<u8, u8>::builder(Cache::builder().clock(clock.clone()).build()).namespace("");
        let reader = if place == &file {
            tiers.store(
                cache_stack::TokenCache::builder().path(place).read_only(true).open().unwrap(),
            )
        } else {
            tiers
                .store(cache_stack::DiskCache::builder().dir(place).read_only(true).open().unwrap())
        }
        .build();
        assert_eq!(reader.get_many([1, 2]).len(), 2);
        writer.invalidate_tag("t").unwrap();
        clock.advance(secs(2));
        assert_eq!((reader.get_many([1, 2]), reader.stats()[1].stats.hits), (vec![(1, 1)], 2));
    }
}

#[test]
fn a_snapshot_without_a_log_undoes_no_change_and_the_repair_spares_the_rest() {
    let Some(mut server) = Redis::start() else { return };
    let url = server.url();
    let node = || {
        let store = RedisStore::builder(&url).timeout(secs(30)).cooldown(secs(0)).open().unwrap();
        Tiered::<u8, u8>::builder(Cache::new(0)).namespace("").store(store).build()
    };
    node().insert_many([(1, 1), (2, 2), (3, 3)]).unwrap();
    server.ask::<()>("DEL cache-stack:log::0:changes");
    server.ask::<()>("SAVE");
    let maker = node();
    maker.remove(&1).and_then(|_| maker.remove(&2)).unwrap();
    maker.clone().insert_many((10..100).map(|key| (key, 0))).unwrap();
    server.restart();
    node().insert(2, 22).unwrap();
    eventually(|| maker.get(&3).is_some());
    assert_eq!(maker.get_many([1, 2, 3]), [(2, 22), (3, 3)]);
}

#[test]
fn a_memory_that_is_saved_again_before_it_has_caught_up_stays_right() {
    in_each_place(|place| {
        let dir = tempfile::tempdir().unwrap();
        let (path, start) =
            (dir.path().join("saved"), || on::<u8, u8>(Cache::new(10), place).build());
        let first = start();
        assert_eq!([1, 2].map(|key| first.get_or_insert_with(key, || key)), [1, 2]);
        first.memory().save(&path).unwrap();
        start().remove(&1).unwrap();
        for has_read_the_log in [true, false] {
            let next = start();
            assert_eq!(has_read_the_log.then(|| next.get(&9)).flatten(), None);
            next.memory().restore(&path).and_then(|_| next.memory().save(&path)).unwrap();
        }
        let last = start();
        last.memory().restore(&path).unwrap();
        assert_eq!((last.get_many([1, 2]), last.stats()[1].stats.hits), (vec![(2, 2)], 0));
    });
}

#[test]
fn copies_end_when_the_shared_store_cannot_be_opened() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let tiers = || {
        let disk = cache_stack::DiskCache::builder().dir(dir.path()).clock(clock.clone());
        Tiered::<u8, u8>::builder(Cache::builder().clock(clock.clone()).build())
            .namespace("")
            .store(disk.open().unwrap())
    };
    tiers().store(cache_stack::TokenCache::in_memory().unwrap()).build().insert(1, 1).unwrap();
    clock.advance(secs(2));
    assert_eq!(tiers().store_if_open(RedisStore::open("no url")).build().get(&1), None);
}

#[test]
fn a_store_keeps_its_entries_when_another_is_added_below_it() {
    let dir = tempfile::tempdir().unwrap();
    let shared = cache_stack::TokenCache::in_memory().unwrap();
    on::<u8, u8>(Cache::new(10), dir.path()).build().insert_many([(1, 1), (2, 2)]).unwrap();
    let fleet =
        Tiered::<u8, u8>::builder(Cache::new(10)).namespace("").store(shared.clone()).build();
    fleet.insert(2, 22).unwrap();
    let joined = on::<u8, u8>(Cache::new(10), dir.path()).store(shared).build();
    assert_eq!(joined.get_many([1, 2]), [(1, 1), (2, 22)]);
}

#[test]
fn a_runtime_that_falls_idle_holds_up_no_other_caller() {
    let Some(server) = Redis::start() else { return };
    let clock = ManualClock::new();
    let tiers = on::<u8, u8>(Cache::builder().clock(clock.clone()).build(), server.url().as_ref());
    let cache = LoadingCache::builder(tiers.build())
        .timeout(secs(20))
        .build_async(|key| async move { Ok::<_, ()>(key) });
    let runtimes = [(); 3]
        .map(|()| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());
    for (runtime, millis) in runtimes.iter().zip([1_500, 3_000, 0]) {
        assert_eq!(runtime.block_on(cache.get_async(&1)), Ok(1));
        clock.advance(std::time::Duration::from_millis(millis));
    }
}

#[test]
fn a_refresh_that_the_shared_store_misses_still_reaches_the_others() {
    let Some(server) = Redis::start() else { return };
    let (dir, origin) = (tempfile::tempdir().unwrap(), std::sync::Arc::new(AtomicU32::new(0)));
    let [refresher, other] = ["first", "second"].map(|name| {
        let tiers = on::<u8, u32>(Cache::new(10), &dir.path().join(name))
            .store(RedisStore::open(server.url()).unwrap());
        let origin = origin.clone();
        LoadingCache::builder(tiers.build()).build(move |_| Ok::<_, ()>(origin.load(SeqCst)))
    });
    assert_eq!((refresher.get(&1), other.get(&1)), (Ok(0), Ok(0)));
    server.ask::<()>("CONFIG SET min-replicas-to-write 1");
    origin.store(1, SeqCst);
    refresher.refresh(1);
    eventually(|| refresher.get(&1) == Ok(1));
    server.ask::<()>("CONFIG SET min-replicas-to-write 0");
    eventually(|| other.get(&1) == Ok(1));
}
