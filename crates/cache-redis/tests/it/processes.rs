//! One load among several processes.

use std::path::Path;

use cache_redis::{Cache, RedisStore, Tiered};
use test_support::{Child, Redis, child_role, eventually, listen, say, secs};

#[test]
#[ignore = "the other tests run it as their child process"]
fn child() {
    let Some((_, lease, url)) = child_role() else { return };
    let store = RedisStore::builder(url.to_str().unwrap())
        .timeout(secs(10))
        .leases(secs(lease))
        .open()
        .unwrap();
    let cache: Tiered<u8, u32> = Tiered::builder(Cache::new(10)).namespace("").store(store).build();
    say(cache.get_or_insert_with(1, || {
        say("loading");
        listen();
        std::process::id()
    }));
}

fn loader(server: &Redis, lease: u64) -> Child {
    Child::spawn(&format!("load {lease}"), Path::new(&server.url()))
}

#[test]
fn four_processes_that_miss_one_key_run_the_loader_once() {
    let Some(server) = Redis::start() else { return };
    let mut children = [(); 4].map(|()| loader(&server, 60));
    // No loader can finish before all four have missed and tried for the lease.
    eventually(|| server.ask::<String>("CLIENT LIST").lines().count() == 5);
    server.ask::<()>("CONFIG RESETSTAT");
    let tries = |info: String| {
        info.split_once("cmdstat_set:calls=")?.1.split_once(',')?.0.parse::<u32>().ok()
    };
    eventually(|| tries(server.ask("INFO commandstats")) >= Some(20));
    children.iter_mut().for_each(Child::tell);
    let mut loads = 0;
    let values = children.map(|mut child| match child.hear() {
        message if message == "loading" => (loads += 1, child.hear()).1,
        value => value,
    });
    assert_eq!((loads, values.iter().all(|value| *value == values[0])), (1, true));
}

#[test]
fn the_lease_of_a_killed_process_expires() {
    let Some(server) = Redis::start() else { return };
    for _ in 0..2 {
        assert_eq!(loader(&server, 1).hear(), "loading");
    }
}
