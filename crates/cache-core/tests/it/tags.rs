//! Invalidating entries by tag.

use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;

use cache_core::loading::Loader;
use cache_core::{Cache, Change, Loaded, LoadingCache, ManualClock, Policy, RemovalCause};
use test_support::{eventually, finishes, secs};

#[expect(clippy::unnecessary_wraps, reason = "it is what a loader returns")]
fn tagged(value: u32, tag: &str) -> Result<Loaded<u32>, ()> {
    Ok(Loaded::new(value).tagged([tag]))
}

#[test]
fn no_call_sees_an_entry_whose_tag_was_invalidated() {
    type IsSeen = fn(&Cache<u32, u32>) -> bool;
    let calls: [IsSeen; 14] = [
        |cache| cache.get(&1).is_some(),
        |cache| cache.peek(&1).is_some(),
        |cache| cache.contains_key(&1),
        |cache| cache.ttl_of(&1).is_some(),
        |cache| cache.is_expired(&1) == Some(false),
        |cache| cache.len() == 1,
        |cache| cache.keys() == [1],
        |cache| cache.get_many(|_: &u32| true).len() == 1,
        |cache| cache.export().count() == 1,
        |cache| cache.remove(&1).is_some(),
        |cache| cache.insert(1, 0).is_some(),
        |cache| !cache.add(1, 0),
        |cache| cache.pop().is_some(),
        |cache| cache.try_get_or_insert_with(1, || Err(())).is_ok(),
    ];
    for (index, is_seen) in calls.into_iter().enumerate() {
        for (invalidated, expected) in [("a", false), ("b", false), ("other", true)] {
            for &policy in Policy::ALL {
                let builder = Cache::builder().policy(policy).time_to_idle(secs(60));
                let cache = builder.stale_on_error(secs(60)).stale_while_refresh(secs(60)).build();
                cache.insert_tagged(1, 7, ["a", "b"]);
                assert_eq!(cache.get(&1), Some(7));
                cache.invalidate_tag(invalidated);
                assert_eq!(is_seen(&cache), expected, "call {index}, {invalidated}, {policy:?}");
            }
        }
    }
}

#[test]
fn a_hit_that_puts_off_the_idle_deadline_still_leaves_the_tags_checked() {
    let cache = Cache::builder().time_to_idle(secs(20)).build();
    cache.insert_tagged(1, 7, ["a"]);
    thread::sleep(secs(20) / 500);
    assert_eq!(cache.get(&1), Some(7));
    cache.invalidate_tag("a");
    assert_eq!(cache.get(&1), None);
}

#[test]
fn a_write_replaces_the_tags_an_update_keeps_them_and_a_tag_can_be_used_again() {
    let cache = Cache::new(10);
    (1..=3).for_each(|key| _ = cache.insert_tagged(key, 0, ["a"]));
    cache.insert(1, 1);
    cache.insert_tagged(2, 2, ["b"]);
    cache.update(3, |_| Change::Replace(3));
    cache.invalidate_tag("a");
    cache.insert_tagged(4, 4, ["a"]);
    assert_eq!([1, 2, 3, 4].map(|key| cache.get(&key)), [Some(1), Some(2), None, Some(4)]);
}

#[test]
fn tags_follow_their_entries_through_growth_splits_evictions_and_a_save() {
    let build = || Cache::builder().max_weight(20_000, |_, _| 1).build();
    let (cache, restored) = (build(), build());
    for key in 0..30_000_u32 {
        match key % 3 {
            0 => cache.insert(key, key),
            rest => cache.insert_tagged(key, key, [rest.to_string()]),
        };
    }
    let (about, saved) = (cache.export().about(), cache.export().collect::<Vec<_>>());
    assert_eq!(restored.import(&about, || saved.iter().cloned().map(Ok::<_, ()>)), Ok(20_000));
    for cache in [cache, restored] {
        let mut kept: Vec<_> = cache.keys().into_iter().filter(|key| key % 3 != 1).collect();
        cache.invalidate_tag("1");
        let found: Vec<_> = (0..30_000).filter(|key| cache.get(key).is_some()).collect();
        kept.sort_unstable();
        assert_eq!((cache.len(), found), (kept.len(), kept));
    }
}

#[test]
fn the_listener_hears_of_each_invalidated_entry_once() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let list = heard.clone();
    let cache = Cache::builder()
        .clock(ManualClock::new())
        .on_remove(move |&key, _, cause| list.lock().unwrap().push((key, cause)))
        .build();
    (0..3).for_each(|key| _ = cache.insert_tagged(key, 0, ["a"]));
    cache.invalidate_tag("a");
    assert_eq!((cache.get(&0), cache.insert(1, 1), cache.remove_expired()), (None, None, 1));
    assert_eq!(*heard.lock().unwrap(), [0, 1, 2].map(|key| (key, RemovalCause::Invalidated)));
}

#[test]
fn a_running_load_is_not_stored_if_its_tag_is_invalidated_or_may_have_been() {
    for (own, others, is_stored) in
        [(true, 0, false), (false, 20_000, true), (true, 20_000, false), (true, 100_000, false)]
    {
        let cache = Cache::new(10);
        let loader = || {
            cache.invalidate_tag(if own { "a" } else { "b" });
            (0..others).for_each(|other| cache.invalidate_tag(other.to_string()));
            tagged(1, "a")
        };
        assert_eq!((cache.load(0, loader), cache.contains_key(&0)), (Ok(1), is_stored));
        assert_eq!((cache.reload(0, || tagged(2, "a")), cache.get(&0)), (Ok(2), Some(2)));
    }
}

#[test]
fn a_caller_that_comes_after_the_invalidation_does_not_get_the_running_loads_value() {
    finishes(|| {
        let (cache, gate) = (Cache::builder().stats(true).build(), Barrier::new(2));
        thread::scope(|scope| {
            let first = scope.spawn(|| {
                cache.load(0, || {
                    gate.wait();
                    eventually(|| cache.stats().misses == 2);
                    tagged(1, "a")
                })
            });
            gate.wait();
            cache.invalidate_tag("a");
            assert_eq!((cache.load(0, || tagged(2, "a")), first.join().unwrap()), (Ok(2), Ok(1)));
        });
        assert_eq!(cache.get(&0), Some(2));
    });
}

#[test]
fn a_loading_cache_answers_even_if_every_load_is_invalidated() {
    finishes(|| {
        let (memory, (sender, loads)) = (Cache::new(10), mpsc::channel());
        let own = memory.clone();
        let loader = Loader::new(move |&key: &u32| {
            own.invalidate_tag("0");
            sender.send(()).unwrap();
            tagged(key, &key.to_string())
        });
        let cache = LoadingCache::builder(memory).build_with(loader);
        assert_eq!([0, 0, 1, 1].map(|key| cache.get(&key).unwrap()), [0, 0, 1, 1]);
        assert_eq!(loads.try_iter().count(), 3);
        cache.insert_tagged(2, 2, ["1"]).unwrap();
        cache.invalidate_tag("1").unwrap();
        assert!(cache.memory().is_empty());
    });
}
