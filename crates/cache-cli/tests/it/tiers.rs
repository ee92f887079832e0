//! What tiered caches have stored, with their tags, and saved memory caches.

use cache_stack::{Cache, DiskCache, Persist, RedisStore, Tiered, TieredBuilder, TokenCache};
use serde_json::{Value, json};
use test_support::{Redis, eventually, secs};

use crate::harness::Rig;

fn keys(listing: &Value) -> Vec<&str> {
    listing.as_array().unwrap().iter().map(|item| item["key"].as_str().unwrap()).collect()
}

/// The running cache has each entry in memory, and must hear of each removal.
fn check_tags(
    rig: &Rig,
    target: &str,
    over: impl FnOnce(TieredBuilder<String, u8>) -> TieredBuilder<String, u8>,
) {
    let cache = over(Tiered::builder(Cache::new(10)).namespace(""))
        .namespace("a:b")
        .version(2)
        .invalidate_others()
        .build();
    for (key, tag) in [("one", "user:7"), ("two", "user:7"), ("three", "user:8"), ("dead", "old")] {
        cache.insert_tagged(key.into(), 1, [tag]).unwrap();
    }
    cache.insert("plain".into(), 2).and_then(|()| cache.invalidate_tag("old")).unwrap();
    let stats = rig.json(&format!("stats {target}"));
    assert_eq!([&stats["entries"], &stats["tagged"], &stats["invalidated"]], [4, 3, 1], "{target}");
    assert_eq!(
        keys(&rig.json(&format!("list {target} --tag user:7"))),
        ["a%3Ab:2:=one", "a%3Ab:2:=two"]
    );
    let found = rig.json(&format!("get {target} a%3Ab:2:=three"));
    assert_eq!(json!([found["value"], found["tags"]]), json!([1, ["user:8"]]));
    rig.run(&format!("get {target} a%3Ab:2:=dead")).fails(3, "invalidated");

    assert_eq!(rig.json(&format!("remove {target} --tag user:7"))["removed"], 2);
    assert_eq!(rig.json(&format!("remove {target} a%3Ab:2:=plain"))["removed"], 1);
    eventually(|| ["one", "two", "plain"].iter().all(|key| cache.get(*key).is_none()));
    eventually(|| cache.get("three") == Some(1));
    assert_eq!(keys(&rig.json(&format!("list {target}"))), ["a%3Ab:2:=three"]);
    let exported = format!("out-{}", &target[..3]);
    rig.run(&format!("export {target} {exported}")).text();
    rig.run(&format!("set {target} a%3Ab:2:=three 7 --data")).text();
    eventually(|| cache.get("three") == Some(7));
    rig.run(&format!("import {target} {exported}")).text();
    eventually(|| cache.get("three") == Some(1));
    rig.run(&format!("clear {target}")).text();
    eventually(|| cache.is_subscribed() && cache.get("three").is_none());
}

#[test]
fn tags_are_known_and_running_caches_hear_of_removals() {
    let rig = Rig::new();
    check_tags(&rig, "files", |it| it.store(DiskCache::open(rig.path("files")).unwrap()));
    check_tags(&rig, "tiers.db", |it| it.store(TokenCache::open(rig.path("tiers.db")).unwrap()));
    let Some(server) = Redis::start() else { return };
    let store = RedisStore::builder(server.url())
        .prefix("shop")
        .timeout(test_support::secs(30))
        .open()
        .unwrap();
    check_tags(&rig, &format!("{}?prefix=shop", server.url()), |it| it.store(store));
}

#[test]
fn redis_is_written_moved_and_verified() {
    let (rig, Some(mut server)) = (Rig::new(), Redis::start()) else { return };
    let url = server.url();
    server.ask::<()>("SET another program");
    rig.write("single.json", "[1]");
    rig.run(&format!("import {url} single.json")).text();
    rig.run(&format!("set {url} raw text --ttl 1h")).text();
    rig.run(&format!("export {url} out")).text();
    rig.run("import copy.db out").text();
    for target in [&*url, "copy.db"] {
        let values = ["single", "raw"].map(|key| rig.run(&format!("get {target} {key}")).text());
        assert_eq!(values, ["[\n  1\n]\n", "text"]);
    }
    server.ask::<u32>("APPEND cache-stack:v:raw x");
    let verified = rig.run(&format!("verify {url}"));
    assert!(
        verified.code == 4 && verified.out.starts_with(b"damaged: raw\n1 entry whole"),
        "{verified:?}"
    );
    rig.run(&format!("prune {url}")).fails(1, "maxmemory");
    rig.run(&format!("clear {url}")).text();
    assert_eq!(server.ask::<Vec<String>>("KEYS *"), ["another"]);
    server.stop();
    let down = rig.run(&format!("stats {}", url.replace("://", "://:secret@")));
    assert!(
        down.code == 1 && down.err.contains("127.0.0.1") && !down.err.contains("secret"),
        "{down:?}"
    );
}

#[test]
fn a_saved_cache_is_read_and_thinned_without_its_types() {
    let (rig, cache) = (Rig::new(), Cache::<(u8, String), Vec<u8>>::new(10));
    cache.insert_tagged((1, "a".into()), vec![7; 2_000], ["big"]);
    cache.insert_with_ttl((2, "b".into()), vec![2], secs(3_600));
    cache.insert((3, "c".into()), vec![3]);
    cache.save(rig.path("saved")).unwrap();
    let stats = rig.json("stats saved");
    assert_eq!(
        json!([stats["entries"], stats["tagged"], stats["types"]]),
        json!([3, 1, "(u8, String) -> Vec<u8>"])
    );
    assert_eq!(keys(&rig.json("list saved --tag big")), [r#"[1,"a"]"#]);
    let found = rig.json(r#"get saved [2,"b"]"#);
    assert!(
        found["value"] == json!([2]) && found["ttl_seconds"].as_f64() > Some(3_000.0),
        "{found}"
    );
    assert_eq!(rig.run(r#"get saved [1,"a"]"#).out, [7; 2_000]);
    assert_eq!(rig.json("export saved out")["exported"], 3);
    assert_eq!(rig.json("remove saved --tag big")["removed"], 1);
    rig.run(r#"remove saved [3,"c"] nobody"#).fails(3, "nobody");
    cache.clear();
    assert_eq!((cache.restore(rig.path("saved")).unwrap(), cache.values()), (1, vec![vec![2]]));
    rig.run("set saved k v").fails(1, "only its program writes");

    let whole = std::fs::read(rig.path("saved")).unwrap();
    for length in [30, whole.len() - 1] {
        rig.write("cut", &whole[..length]);
        assert_eq!(rig.run("verify cut").code, 4);
        rig.run("clear cut").fails(1, "cut short");
    }
    assert_eq!(
        (rig.json("clear saved")["removed"].take(), rig.json("verify saved")["whole"].take()),
        (json!(1), json!(0))
    );
}

#[test]
fn what_a_tiered_cache_stored_in_a_directory_moves_to_a_database() {
    fn over(store: impl cache_stack::Store) -> Tiered<u8, String> {
        Tiered::builder(Cache::new(10)).namespace("n").store(store).build()
    }
    let rig = Rig::new();
    over(DiskCache::open(rig.path("files")).unwrap()).insert(1, "one".into()).unwrap();
    rig.run("export files out").text();
    rig.run("import moved.db out").text();
    assert_eq!(over(TokenCache::open(rig.path("moved.db")).unwrap()).get(&1), Some("one".into()));
}
