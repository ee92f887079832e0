//! Several caches over each real store.

use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};

use cache_stack::loading::Loader;
use cache_stack::{
    Cache, DiskCache, Glob, Loaded, LoadingCache, ManualClock, RedisStore, Store, Tiered,
    TokenCache, memoize,
};
use test_support::{Redis, eventually, secs};

use crate::stores::{in_each_place, over};

type Node = Tiered<String, u32>;
type Change = fn(&Node);

fn node(place: &Path) -> Node {
    let node = over(place).invalidate_others().build();
    eventually(|| node.is_subscribed());
    node
}

/// Returns once `reader` has applied all that `writer` has done.
pub(crate) fn settle(writer: &Node, reader: &Node) {
    reader.memory().insert("sign".into(), 0);
    writer.remove("sign").unwrap();
    eventually(|| reader.is_subscribed() && !reader.memory().contains_key("sign"));
}

/// Each with what it leaves under `"k"`.
const CHANGES: [(Change, Option<u32>); 7] = [
    (|node| node.insert("k".into(), 9).unwrap(), Some(9)),
    (|node| _ = node.reload("k".into(), || Ok::<_, ()>(Loaded::new(9))), Some(9)),
    (|node| _ = node.remove("k").unwrap(), None),
    (|node| node.remove_prefix("k").unwrap(), None),
    (|node| node.remove_many(&Glob::new("?").unwrap()).unwrap(), None),
    (|node| node.invalidate_tag("t").unwrap(), None),
    (|node| node.clear().unwrap(), None),
];

#[test]
fn a_slow_load_never_undoes_another_nodes_change() {
    in_each_place(|place| {
        let (slow, other) = (node(place), node(place));
        for (is_reload, (change, expected)) in
            [false, true].into_iter().flat_map(|it| CHANGES.map(|change| (it, change)))
        {
            slow.clear().unwrap();
            let loader = || {
                change(&other);
                Ok::<_, ()>(Loaded::new(1).tagged(["t"]))
            };
            assert_eq!(
                if is_reload {
                    slow.reload("k".into(), loader).map_err(drop)
                } else {
                    slow.load("k".into(), loader)
                },
                Ok(1)
            );
            assert_eq!(
                (slow.get("k"), over(place).build().get("k")),
                (expected, expected),
                "{place:?}"
            );
        }
    });
}

#[test]
fn a_change_drops_other_nodes_copies_of_its_own_keys_only() {
    in_each_place(|place| {
        let (writer, reader) = (node(place), node(place));
        let stranger: Node = over(place).namespace("other").invalidate_others().build();
        eventually(|| stranger.is_subscribed());
        stranger.insert_tagged("k".into(), 5, ["t"]).unwrap();
        for (index, (change, expected)) in CHANGES.into_iter().enumerate() {
            reader.insert_tagged("k".into(), 1, ["t"]).unwrap();
            reader.insert_tagged("other".into(), 2, ["u"]).unwrap();
            change(&writer);
            settle(&writer, &reader);
            let is_clear = index + 1 == CHANGES.len();
            assert_eq!(
                (reader.get("k"), reader.memory().contains_key("other")),
                (expected, !is_clear)
            );
        }
        assert_eq!(stranger.memory().peek("k"), Some(5));
        stranger.memory().clear();
        assert_eq!(stranger.get("k"), Some(5));
    });
}

pub(crate) fn with_disk(dir: &Path, url: &str, log_length: usize) -> Node {
    let node = Tiered::builder(Cache::new(1_000))
        .namespace("")
        .store(DiskCache::open(dir).unwrap())
        .store(RedisStore::open(url).unwrap())
        .invalidate_others()
        .log_length(log_length)
        .build();
    eventually(|| node.is_subscribed());
    node
}

#[test]
fn a_restart_keeps_the_disk_less_what_has_changed_unless_the_log_has_moved_on() {
    let (Some(server), dir) = (Redis::start(), tempfile::tempdir().unwrap()) else { return };
    let on_disk = || over::<u32>(dir.path()).build().keys().unwrap();
    let start = || with_disk(dir.path(), &server.url(), 1_000);
    let other: Node = over(Path::new(&server.url())).invalidate_others().log_length(10).build();
    let first = start();
    first.insert_many(["a1", "b", "c"].map(|key| (key.into(), 1))).unwrap();
    first.insert_tagged("d".into(), 1, ["t"]).unwrap();
    settle(&other, &first);
    drop(first);

    other
        .remove_prefix("a")
        .and(other.insert("b".into(), 2))
        .and(other.invalidate_tag("t"))
        .unwrap();
    let second = start();
    assert_eq!((on_disk(), second.get("b")), (vec!["c".to_owned()], Some(2)));
    drop(second);
    other.insert_many((0..300).map(|key| (key.to_string(), 0))).unwrap();
    assert_eq!((start().is_subscribed(), on_disk()), (true, vec![]));
}

#[test]
fn caches_that_share_a_directory_keep_each_others_writes() {
    let (Some(server), dir) = (Redis::start(), tempfile::tempdir().unwrap()) else { return };
    let [one, other] = [(); 2].map(|()| with_disk(dir.path(), &server.url(), 1_000));
    for value in 0..20 {
        let (writer, reader) = if value % 2 == 0 { (&one, &other) } else { (&other, &one) };
        writer.insert("k".into(), value).unwrap();
        settle(writer, reader);
        assert_eq!(
            (over(dir.path()).build().get("k"), reader.get("k")),
            (Some(value), Some(value))
        );
    }
}

#[test]
fn no_copy_outlives_the_ttl_of_a_store() {
    let clock = ManualClock::new();
    let disk = DiskCache::builder().clock(clock.clone());
    let check = |cache: Node| {
        cache.insert("written".into(), 1).unwrap();
        cache.get_or_insert_with("loaded".into(), || 1);
        assert_eq!(cache.len().unwrap(), 2);
        clock.advance(secs(61));
        assert_eq!((cache.get("written"), cache.get("loaded")), (None, None));
    };
    let memory = || Tiered::builder(Cache::builder().clock(clock.clone()).build()).namespace("");
    let database = TokenCache::builder().ttl(secs(60)).clock(clock.clone()).open().unwrap();
    check(memory().store(disk.open().unwrap()).store(database).build());
    check(
        memory()
            .store(DiskCache::builder().max_age(secs(60)).clock(clock.clone()).open().unwrap())
            .build(),
    );
}

#[test]
fn waiting_for_a_lease_is_one_miss() {
    let disk = DiskCache::builder().open().unwrap();
    let _lease = disk.lease(":0:=k").unwrap();
    let cache: Node = Tiered::builder(Cache::new(1))
        .namespace("")
        .store(disk.clone())
        .lease_wait(secs(1) / 4)
        .build();
    assert_eq!(cache.get_or_insert_with("k".into(), || 1), 1);
    assert_eq!((cache.stats()[1].stats.misses, disk.stats().misses), (1, 1));
}

#[test]
fn old_versions_can_be_removed_and_no_others() {
    in_each_place(|place| {
        let open =
            |(namespace, version)| over::<u32>(place).namespace(namespace).version(version).build();
        let all = [("a", 1), ("a", 9), ("a", 10), ("a", 11), ("a:1", 1), ("b", 1)];
        for it in all {
            open(it).insert_tagged("k".into(), 1, ["t"]).unwrap();
        }
        assert_eq!(open(all[2]).remove_old_versions().unwrap(), 2);
        assert_eq!(
            all.map(|it| open(it).get("k").is_some()),
            [false, false, true, true, true, true]
        );
    });
}

#[test]
fn a_memoized_functions_tags_reach_its_store() {
    #[memoize(store = TokenCache::in_memory(), tags = [format!("user:{id}")])]
    fn page(id: u8) -> u8 {
        id
    }
    assert_eq!([page(1), page(2)], [1, 2]);
    page::invalidate_tag("user:1").unwrap();
    page::cache().memory().clear();
    assert_eq!([1, 2].map(|id| page::cache().get(&page::cache_key(id))), [None, Some(2)]);
}

#[test]
fn a_reload_that_another_supersedes_still_ends_the_old_value() {
    in_each_place(|place| {
        let (first, second): (Node, Node) = (over(place).build(), over(place).build());
        for later in [Err(()), Ok(3)] {
            first.insert("k".into(), 1).unwrap();
            let ((began, has_begun), (end, has_ended)) = (mpsc::channel(), mpsc::channel::<()>());
            let loader = move || {
                began.send(()).unwrap();
                _ = has_ended.recv();
                later.map(Loaded::new)
            };
            std::thread::scope(|scope| {
                let reloaded = first.reload("k".into(), || {
                    scope.spawn(|| second.reload("k".into(), loader));
                    has_begun.recv().map(|()| Loaded::new(2))
                });
                assert_eq!((reloaded, first.get("k")), (Ok(2), None));
                drop(end);
            });
            assert_eq!(first.get("k"), later.ok());
        }
    });
}

#[test]
fn a_listener_that_panics_stops_no_change_from_being_told_or_heard() {
    let disk = DiskCache::builder().open().unwrap();
    let [writer, reader] = [(); 2].map(|()| {
        let memory = Cache::builder().on_remove(|key: &String, _, _| assert!(key != "k")).build();
        let node: Node =
            Tiered::builder(memory).namespace("").store(disk.clone()).invalidate_others().build();
        eventually(|| node.is_subscribed());
        node
    });
    writer.insert("k".into(), 1).unwrap();
    settle(&writer, &reader);
    assert_eq!(reader.get("k"), Some(1));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| writer.remove("k"))).is_err());
    settle(&writer, &reader);
    assert_eq!(reader.get("k"), None);
}

#[test]
fn callers_of_a_key_that_changes_during_every_load_still_share_loads() {
    const CALLERS: u32 = 24;
    let disk = DiskCache::builder().open().unwrap();
    let open = || {
        Tiered::builder(Cache::new(10))
            .namespace("")
            .store(disk.clone())
            .invalidate_others()
            .build()
    };
    let (cache, other): (Node, Node) = (open(), open());
    eventually(|| cache.is_subscribed());
    let changes: [Change; 2] =
        [|node| _ = node.remove("k").unwrap(), |node| node.invalidate_tag("t").unwrap()];
    for (node, change) in
        [&cache, &other].into_iter().flat_map(|it| changes.map(|change| (it, change)))
    {
        let (node, counts) = (node.clone(), Arc::<[AtomicU32; 2]>::default());
        let (shared, [arrived, loads]) = (counts.clone(), &*counts);
        let loader = move |_: &String| {
            shared[1].fetch_add(1, SeqCst);
            eventually(|| shared[0].load(SeqCst) % CALLERS == 0);
            std::thread::sleep(secs(1) / 20);
            change(&node);
            std::thread::sleep(secs(1) / 20);
            Ok::<_, ()>(Loaded::new(1).tagged(["t"]))
        };
        let background = LoadingCache::builder(cache.clone())
            .timeout(secs(30))
            .build_with(Loader::new(loader.clone()));
        let calls: [&(dyn Fn() -> Option<u32> + Sync); 2] =
            [&|| cache.load("k".into(), || loader(&String::new())).ok(), &|| {
                background.get("k").ok()
            }];
        for call in calls {
            std::thread::scope(|scope| {
                for _ in 0..CALLERS {
                    scope.spawn(|| {
                        arrived.fetch_add(1, SeqCst);
                        assert_eq!(call(), Some(1));
                    });
                }
            });
            let loads = loads.swap(0, SeqCst);
            assert!(loads <= CALLERS / 3, "{loads} loads");
        }
    }
}
