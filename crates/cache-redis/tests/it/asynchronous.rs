//! Async calls, over multiplexed connections.

#![cfg(feature = "tokio")]

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cache_redis::{Cache, Loaded, RedisStore, Tiered};
use test_support::{Proxy, Redis, finishes, secs};
use tokio::runtime::Builder;

fn over(url: String, timeout: Duration) -> Tiered<u32, u32> {
    let store = RedisStore::builder(url).timeout(timeout).leases(secs(60)).open().unwrap();
    Tiered::builder(Cache::new(0)).namespace("").ttl(secs(3_600)).store(store).build()
}

/// Reads the keys 0 to 999 at once.
async fn burst(cache: &Tiered<u32, u32>) -> Vec<Option<u32>> {
    let read = |key| {
        let cache = cache.clone();
        tokio::spawn(async move { cache.get_async(&key).await })
    };
    let mut values = Vec::new();
    for task in (0..1_000).map(read).collect::<Vec<_>>() {
        values.push(task.await.unwrap());
    }
    values
}

#[test]
fn bursts_of_reads_all_hit_on_one_connection_and_no_extra_thread() {
    let Some(server) = Redis::start_with(|| "--maxclients 100".into()) else { return };
    let (cache, threads) = (over(server.url(), secs(30)), Arc::new(AtomicUsize::new(0)));
    cache.insert_many((0..1_000).map(|key| (key, key + 1))).unwrap();
    let (started, before) = (threads.clone(), server.statistic("total_connections_received"));
    let mut builder = Builder::new_multi_thread();
    builder
        .worker_threads(2)
        .enable_all()
        .on_thread_start(move || _ = started.fetch_add(1, SeqCst));
    builder.build().unwrap().block_on(async {
        for _ in 0..5 {
            assert_eq!(burst(&cache).await, (1..=1_000).map(Some).collect::<Vec<_>>());
        }
        assert_eq!(cache.get_or_insert_async(5_000, async { 1 }).await, 1);
        assert!(cache.remove_async(&5_000).await.unwrap());
    });
    // One more is the connection that asks.
    assert_eq!(
        (server.statistic("total_connections_received") - before, threads.load(SeqCst)),
        (2, 2)
    );
    assert_eq!((cache.stats()[1].stats.hits, cache.stats()[1].stats.errors), (5_000, 0));
}

#[tokio::test]
async fn merged_reads_keep_their_tags_apart_also_without_mget() {
    let Some(server) = Redis::start() else { return };
    let cache = over(server.url(), secs(30));
    for key in 0..900 {
        cache.insert_tagged_async(key, key, [(key % 3).to_string()]).await.unwrap();
    }
    cache.invalidate_tag_async("1").await.unwrap();
    let expected: Vec<_> =
        (0..1_000).map(|key| (key < 900 && key % 3 != 1).then_some(key)).collect();
    assert_eq!(burst(&cache).await, expected);
    server.ask::<()>("ACL SETUSER default -mget");
    assert_eq!(burst(&cache).await, expected);
}

#[tokio::test]
async fn a_node_that_is_down_costs_only_its_keys() {
    let Some(mut nodes) = Redis::cluster() else { return };
    let cache = over(nodes[0].url(), secs(30));
    cache.insert_many_async((0..1_000).map(|key| (key, key))).await.unwrap();
    let lost = nodes[1].ask::<Vec<String>>("KEYS cache-stack:v:*").len();
    nodes[1].stop();
    assert_eq!(burst(&cache).await.into_iter().flatten().count(), 1_000 - lost);
    assert!(lost > 0);
}

#[test]
fn it_works_from_an_idle_a_later_and_a_bare_runtime() {
    let Some(server) = Redis::start() else { return };
    let cache = over(server.url(), secs(3_600));
    finishes(move || {
        let full = || Builder::new_current_thread().enable_all().build().unwrap();
        let (idle, bare) = (full(), Builder::new_current_thread().build().unwrap());
        idle.block_on(cache.insert_async(1, 1)).unwrap();
        for runtime in [&full(), &full(), &bare, &bare, &idle] {
            assert_eq!(runtime.block_on(cache.get_async(&1)), Some(1));
        }
    });
}

#[tokio::test]
async fn a_dead_connection_costs_one_retry() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let cache = over(proxy.url(), secs(1));
    cache.insert(1, 1).unwrap();
    assert_eq!(cache.get_async(&1).await, Some(1));
    proxy.forget_connections();
    assert_eq!((cache.get_async(&1).await, cache.get(&1)), (Some(1), Some(1)));
}

#[tokio::test]
async fn a_cancelled_load_leaves_no_lease_and_no_permit() {
    let Some(server) = Redis::start() else { return };
    let (cache, (began, has_begun)) =
        (over(server.url(), secs(30)), tokio::sync::oneshot::channel());
    let load = cache.load_async(1, async {
        began.send(()).unwrap();
        std::future::pending::<Result<Loaded<u32>, ()>>().await
    });
    tokio::select! { _ = load => unreachable!(), _ = has_begun => {} }
    let left = || server.ask::<Vec<String>>("KEYS *#1");
    let gone = async {
        while !left().is_empty() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(secs(30), gone).await.unwrap();
}

#[test]
fn it_conforms_on_one_server_and_in_a_cluster() {
    let Some((server, nodes)) = Redis::start().zip(Redis::cluster()) else { return };
    for url in [server.url(), nodes[0].url()] {
        let store = RedisStore::builder(url).timeout(secs(30)).leases(secs(60)).open().unwrap();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        cache_tier::conformance::check_async(store, std::thread::sleep, move |it| {
            runtime.block_on(it)
        })
        .unwrap();
    }
}

#[test]
fn a_bare_runtime_does_not_make_the_others_block() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    let read = [cache_redis::store_kit::Call::Get(vec!["k".into()])];
    let is_async = || async {
        let Some(answers) = cache_redis::Store::execute_async(&store, &read) else { return false };
        answers.await.is_ok()
    };
    let bare = Builder::new_current_thread().build().unwrap();
    assert_eq!([bare.block_on(is_async()), bare.block_on(is_async())], [true, false]);
    assert!(Builder::new_current_thread().enable_all().build().unwrap().block_on(is_async()));
}
