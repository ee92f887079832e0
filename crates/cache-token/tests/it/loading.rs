//! Loading calls, and removal by prefix.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use cache_token::{Key, TokenCache, TokenError, Ttl};
use test_support::secs;

#[test]
fn threads_and_handles_that_miss_together_share_one_load() {
    let dir = tempfile::tempdir().unwrap();
    let open =
        || TokenCache::builder().path(dir.path().join("cache.db")).ttl(secs(60)).open().unwrap();
    let (caches, loads, key) =
        ([open(), open()], AtomicU32::new(0), Key::from_data(&["prompt"]).unwrap());
    let loader = || {
        std::thread::sleep(secs(1) / 20);
        loads.fetch_add(1, SeqCst) + 7
    };
    std::thread::scope(|scope| {
        for cache in caches.iter().cycle().take(6) {
            scope.spawn(|| assert_eq!(cache.get_or_insert_data_with(&key, loader).unwrap(), 7));
        }
    });
    assert_eq!((loads.into_inner(), caches[0].get_data(&key).unwrap()), (1, Some(7)));
    assert!(
        (Some(secs(1).into())..Some(Ttl::from(secs(61))))
            .contains(&caches[1].ttl_of(&key).unwrap())
    );
    assert_eq!(
        caches[0].get_or_insert_data_with(&key, || "another type".to_owned()).unwrap(),
        "another type"
    );
}

#[test]
fn a_failure_or_a_panic_is_counted_and_frees_the_key() {
    let cache = TokenCache::in_memory().unwrap();
    let failed = cache
        .try_get_or_insert_with("k", || Err::<&str, Box<dyn std::error::Error>>("down".into()));
    assert_eq!(failed.unwrap_err().to_string(), "down");
    let panicking = || cache.get_or_insert_with("k", || -> &str { panic!() });
    assert!(std::thread::scope(|scope| scope.spawn(panicking).join()).is_err());
    assert_eq!(cache.get_or_insert_with("k", || "v").unwrap(), b"v");
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (1, 2));
}

#[test]
fn a_change_during_a_load_wins() {
    let cache = TokenCache::in_memory().unwrap();
    cache.insert("other", "").unwrap();
    let changes: [(&dyn Fn(), _); 4] = [
        (&|| _ = cache.remove("k").unwrap(), None),
        (&|| assert_eq!(cache.remove_prefix("k").unwrap(), 0), None),
        (&|| assert_eq!(cache.remove_where(|_| true).unwrap(), 1), None),
        (&|| cache.insert("k", "new").unwrap(), Some(&b"new"[..])),
    ];
    for (change, expected) in changes {
        assert_eq!(cache.get_or_insert_with("k", || (change(), "old").1).unwrap(), b"old");
        assert_eq!(cache.get("k").unwrap().as_deref(), expected);
    }
}

#[test]
fn a_value_that_cannot_be_stored_is_returned_and_counted() {
    let dir = tempfile::tempdir().unwrap();
    let builder = || TokenCache::builder().path(dir.path().join("cache.db"));
    let cache = builder().max_bytes(1_000).open().unwrap();
    let noise: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(5_000).collect();
    assert_eq!(cache.get_or_insert_with("large", || noise.clone()).unwrap(), noise);
    assert_eq!(cache.get_or_insert_data_with("odd", || Some(None::<u8>)).unwrap(), Some(None));
    let failed = cache.try_get_or_insert_with("k", || Err::<Vec<u8>, _>(TokenError::Closed));
    let stats = cache.stats();
    assert_eq!((failed.is_err(), stats.rejections, stats.errors, stats.entries), (true, 1, 1, 0));
    let reader = builder().read_only(true).stats(false).open().unwrap();
    assert_eq!(
        (reader.get_or_insert_with("k", || "v").unwrap(), reader.stats().misses),
        (b"v".into(), 0)
    );
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn async_loads_can_be_spawned() {
    let cache = TokenCache::in_memory().unwrap();
    let calls = async move {
        assert_eq!(cache.get_or_insert_data_async("a", async { 1 }).await?, 1);
        assert_eq!(cache.get_or_insert_data_async("a", async { 2 }).await?, 1);
        assert_eq!(cache.get_or_insert_async("b", async { "v" }).await?, b"v");
        assert_eq!(
            (cache.ttl_of_async("b").await?, cache.remove_prefix_async("a").await?),
            (Some(Ttl::Never), 1)
        );
        cache.keys_async().await
    };
    assert_eq!(tokio::spawn(calls).await.unwrap().unwrap(), [Key::new("b")]);
}
