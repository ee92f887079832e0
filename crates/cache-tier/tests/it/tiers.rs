//! Promotion, writes, removals and outages, one call at a time.

use cache_tier::{Cache, Loaded, TierError, Tiered, Ttl};
use test_support::secs;

use crate::harness::{Rig, over};

type Read = fn(&Tiered<String, u32>) -> Option<u32>;

/// Each way to read `"k"` that promotes it.
pub(crate) const READS: &[Read] = &[
    |cache| cache.get("k"),
    |cache| cache.get_many(["k".into()]).pop().map(|entry| entry.1),
    |cache| cache.try_get_or_insert_with("k".into(), || Err(())).ok(),
    #[cfg(feature = "tokio")]
    |cache| futures_lite::future::block_on(cache.get_async("k")),
    #[cfg(feature = "tokio")]
    |cache| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(cache.try_get_or_insert_async("k".into(), async { Err(()) })).ok()
    },
];

#[test]
fn a_promoted_copy_has_the_time_left_but_no_more_than_the_memorys_ttl() {
    for read in READS {
        for (left, wait, expected) in
            [(30, 30, [None; 3]), (3600, 59, [Some(7); 3]), (3600, 60, [None, Some(7), Some(7)])]
        {
            let rig = Rig::new();
            rig.seed("k", 7, secs(left));
            assert_eq!((read(&rig.cache), rig.copies("k")), (Some(7), [Some(7); 3]));
            rig.clock.advance(secs(wait));
            assert_eq!(rig.copies("k"), expected);
        }
    }
}

#[test]
fn writes_loads_and_removals_reach_every_tier() {
    let rig @ Rig { cache, .. } = &Rig::new();
    cache.insert_many((0..200).map(|value| (value.to_string(), value))).unwrap();
    assert_eq!((rig.copies("199"), cache.len().unwrap()), ([Some(199); 3], 200));
    assert_eq!((cache.get_or_insert_with("k".into(), || 1), rig.copies("k")), (1, [Some(1); 3]));
    assert_eq!(
        (cache.reload("k".into(), || Ok::<_, ()>(Loaded::new(2))), rig.copies("k")),
        (Ok(2), [Some(2); 3])
    );
    assert_eq!(
        [cache.remove("k").unwrap(), cache.remove("k").unwrap(), cache.contains_key("k")],
        [true, false, false]
    );
    assert_eq!(
        (cache.load("k".into(), || Ok::<_, ()>(Loaded::uncached(3))), rig.copies("k")),
        (Ok(3), [None; 3])
    );
    cache.clear().unwrap();
    assert!(cache.is_empty().unwrap() && rig.lower.entries.is_empty());
}

#[cfg(feature = "glob")]
#[test]
fn a_prefix_or_glob_leaves_every_tier() {
    let rig @ Rig { cache, .. } = &Rig::new();
    cache
        .insert_many(["user:1", "user:2", "use", "a*b", "ab", "x.tmp"].map(|key| (key.into(), 1)))
        .unwrap();
    rig.seed("user:3", 1, Ttl::Never);
    for prefix in ["user:", "a*"] {
        cache.remove_prefix(prefix).unwrap();
    }
    cache.remove_many(&cache_tier::Glob::new("*.tmp").unwrap()).unwrap();
    assert_eq!(cache.keys().unwrap(), ["ab", "use"]);
    assert_eq!((rig.copies("ab"), rig.copies("use")), ([Some(1); 3], [Some(1); 3]));
}

#[test]
fn namespaces_and_versions_never_mix() {
    let shelf = Rig::new().lower;
    let names = [("a", 0), ("a", 1), ("a", 10), ("a:1", 0), ("a%3A1", 0), ("", 0)];
    let open = |(namespace, version): (&str, u32)| -> Tiered<String, usize> {
        Tiered::builder(Cache::new(10))
            .namespace(namespace)
            .version(version)
            .store(shelf.clone())
            .build()
    };
    for (index, name) in names.into_iter().enumerate() {
        open(name).insert("k".into(), index).unwrap();
    }
    for (index, cache) in names.map(open).iter().enumerate() {
        assert_eq!((cache.get("k"), cache.len().unwrap()), (Some(index), 1));
        cache.clear().unwrap();
    }
}

#[test]
fn each_store_counts_its_own_hits_misses_and_errors() {
    let rig = Rig::new();
    rig.seed("k", 1, Ttl::Never);
    assert_eq!(
        [rig.cache.get("k"), rig.cache.get("k"), rig.cache.get("absent")],
        [Some(1), Some(1), None]
    );
    rig.upper.set_down(true);
    rig.cache.get("absent");
    let counts: Vec<_> = rig
        .cache
        .stats()
        .into_iter()
        .map(|cache_tier::TierStats { name, stats, .. }| {
            (name, stats.hits, stats.misses, stats.errors)
        })
        .collect();
    assert_eq!(counts[1..], [("upper".into(), 0, 3, 1), ("lower".into(), 1, 2, 0)]);
}

#[test]
fn a_tier_that_missed_a_write_is_named_and_its_old_value_is_never_read() {
    let rig @ Rig { cache, upper, .. } = &Rig::new();
    cache.insert_many([("k".into(), 1), ("gone".into(), 1)]).unwrap();
    upper.set_down(true);
    for error in [cache.insert("k".into(), 2).unwrap_err(), cache.remove("gone").unwrap_err()] {
        assert_eq!(error.to_string(), "the tier \"upper\" failed: it is down");
    }
    upper.set_down(false);
    assert_eq!(
        (rig.copies("k"), rig.copies("gone")),
        ([Some(2), Some(1), Some(2)], [None, Some(1), None])
    );
    cache.memory().clear();
    assert_eq!((cache.get("k"), cache.get("gone"), rig.copies("k")), (Some(2), None, [Some(2); 3]));
    assert_eq!(rig.copies("gone"), [None; 3]);
}

#[test]
fn a_value_that_cannot_be_encoded_is_reported() {
    let cache = over(&Rig::new().lower);
    let early = std::time::UNIX_EPOCH - test_support::secs(1);
    assert!(matches!(cache.insert(1_u8, early), Err(TierError::Codec(_))));
    assert_eq!((cache.get(&1), cache.get_or_insert_with(1, || early)), (None, early));
    assert_eq!(cache.stats()[1].stats.errors, 1);
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn async_writes_reach_every_tier() {
    let rig @ Rig { cache, .. } = &Rig::new();
    let clone = cache.clone();
    let task = tokio::spawn(async move {
        clone.insert_async("a".into(), 1).await.unwrap();
        clone.get_or_insert_async("b".into(), async { 2 }).await
    });
    assert_eq!(
        (task.await.unwrap(), rig.copies("a"), rig.copies("b")),
        (2, [Some(1); 3], [Some(2); 3])
    );
    assert_eq!((cache.remove_async("a").await.unwrap(), rig.copies("a")), (true, [None; 3]));
    cache.clear_async().await.unwrap();
    assert_eq!(rig.copies("b"), [None; 3]);
}

#[test]
fn over_a_basic_store_a_removal_shows_within_the_bound_and_leaves_nothing_stale() {
    let Rig { lower, clock, .. } = Rig::new();
    let memory = Cache::builder().stale_on_error(secs(3_600)).clock(clock.clone()).build();
    let cache =
        cache_tier::Tiered::<u8, u8>::builder(memory).namespace("").store(lower.clone()).build();
    cache.insert_many([(1, 1), (2, 2), (3, 3)]).unwrap();
    for key in [1, 2] {
        over::<u8, u8>(&lower).remove(&key).unwrap();
    }
    clock.advance(secs(2));
    assert_eq!(
        (cache.try_get_or_insert_with(1, || Err(())), cache.get_aged(&2).is_none()),
        (Err(()), true)
    );
    lower.set_down(true);
    assert_eq!((cache.get(&3), cache.try_get_or_insert_with(3, || Err(()))), (None, Ok(3)));
}
