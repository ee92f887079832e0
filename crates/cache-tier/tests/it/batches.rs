//! Batch loads, lifetimes, and the async form of each call.

use cache_tier::{Cache, Loaded, ManualClock, Tiered, Ttl};
use test_support::secs;

use crate::harness::{Rig, Shelf};

fn keys<const N: usize>(names: [&str; N]) -> [String; N] {
    names.map(String::from)
}

#[test]
fn a_batch_loads_only_what_no_tier_has_and_not_what_was_removed_meanwhile() {
    let rig = Rig::new();
    rig.cache.insert("memory".into(), 1).unwrap();
    rig.seed("lower", 2, Ttl::Never);
    let found = rig.cache.get_or_insert_many_with(
        keys(["new", "lower", "absent", "memory", "removed"]),
        |missing| {
            assert_eq!(missing, ["new", "absent", "removed"]);
            rig.cache.remove("removed").unwrap();
            keys(["removed", "new"]).into_iter().zip([4, 3])
        },
    );
    assert_eq!(
        found,
        keys(["new", "lower", "memory", "removed"])
            .into_iter()
            .zip([3, 2, 1, 4])
            .collect::<Vec<_>>()
    );
    let copies = ["new", "lower", "absent", "removed"].map(|key| rig.copies(key));
    assert_eq!(copies, [[Some(3); 3], [Some(2); 3], [None; 3], [None; 3]]);
    assert_eq!(
        rig.cache.try_get_or_insert_many_with(keys(["absent"]), |_| Err::<Vec<_>, _>("down")),
        Err("down")
    );
}

#[test]
fn the_time_left_is_the_entrys_and_not_its_copys() {
    let rig = Rig::new();
    rig.cache
        .load_many(keys(["k"]), |keys| {
            Ok::<_, ()>(keys.into_iter().zip([Loaded::with_ttl(1, secs(500))]))
        })
        .unwrap();
    rig.cache.insert("plain".into(), 1).unwrap();
    rig.clock.advance(secs(10));
    assert!((Some(secs(400).into())..=Some(secs(490).into())).contains(&rig.cache.ttl_of("k")));
    assert_eq!(
        (rig.cache.ttl_of("plain"), rig.cache.ttl_of("none")),
        (Some(secs(50).into()), None)
    );
}

#[test]
fn the_memorys_ttl_with_ends_an_entry_in_every_tier() {
    let clock = ManualClock::new();
    let (shelf, by_value) =
        (Shelf::new("shelf", &clock), |_: &u8, value: &u64| Some(secs(*value).into()));
    let memory = Cache::builder().ttl_with(by_value).clock(clock.clone()).build();
    let cache = Tiered::builder(memory).namespace("").ttl(secs(100)).store(shelf).build();
    cache.insert(0, 10).unwrap();
    cache.get_or_insert_with(1, || 10);
    cache.insert(2, 1_000).unwrap();
    clock.advance(secs(10));
    assert_eq!(cache.get_many(0..3), [(2, 1_000)]);
    clock.advance(secs(90));
    assert_eq!(cache.get(&2), None);
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn every_call_has_an_async_form_that_can_be_spawned() {
    let rig = Rig::new();
    let cache = rig.cache.clone();
    let calls = async move {
        cache.insert_many_async(keys(["a1", "a2", "b1"]).map(|key| (key, 1))).await?;
        cache.insert_tagged_async("c".into(), 2, ["t"]).await?;
        let load = |missing: Vec<String>| async { missing.into_iter().map(|key| (key, 3)) };
        assert_eq!(cache.get_or_insert_many_async(keys(["c", "d"]), load).await.len(), 2);
        cache.memory().clear();
        assert_eq!(
            (cache.len_async().await?, cache.get_many_async(keys(["d", "e"])).await),
            (5, vec![("d".into(), 3)])
        );
        assert!(
            cache.contains_key_async("c").await
                && cache.ttl_of_async("c").await == Some(secs(60).into())
        );
        cache.invalidate_tag_async("t").await?;
        cache.remove_prefix_async("a").await?;
        assert_eq!(cache.keys_async().await?, ["b1", "d"]);
        #[cfg(feature = "glob")]
        {
            cache.remove_many_async(&cache_tier::Glob::new("*").unwrap()).await?;
            assert!(cache.is_empty_async().await?);
        }
        cache.remove_old_versions_async().await
    };
    assert_eq!(tokio::spawn(calls).await.unwrap().unwrap(), 0);
}

#[cfg(feature = "tokio")]
#[test]
fn a_blocking_store_is_called_by_a_bounded_number_of_threads() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use cache_tier::{Record, Store, StoreError};

    /// The calls under way, and the most that there have been.
    struct Slow(Arc<[AtomicUsize; 2]>);

    impl Store for Slow {
        fn name(&self) -> &'static str {
            "slow"
        }
        fn get(&self, _: &str) -> Result<Option<Record>, StoreError> {
            self.0[1].fetch_max(self.0[0].fetch_add(1, SeqCst) + 1, SeqCst);
            std::thread::sleep(std::time::Duration::from_millis(2));
            self.0[0].fetch_sub(1, SeqCst);
            Ok(None)
        }
        fn insert(&self, _: &str, _: &[u8], _: Ttl) -> Result<(), StoreError> {
            Ok(())
        }
        fn remove(&self, _: &str) -> Result<bool, StoreError> {
            Ok(false)
        }
        fn keys(&self, _: &str) -> Result<Vec<String>, StoreError> {
            Ok(Vec::new())
        }
    }

    let calls = Arc::<[AtomicUsize; 2]>::default();
    let cache = Tiered::<u8, u8>::builder(Cache::new(1))
        .namespace("")
        .store(Slow(calls.clone()))
        .blocking_threads(3)
        .build();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let reads: tokio::task::JoinSet<_> = (0..100)
            .map(|key| (key, cache.clone()))
            .map(|(key, cache)| async move { cache.get_async(&key).await })
            .collect();
        reads.join_all().await;
    });
    assert!((1..=3).contains(&calls[1].load(SeqCst)) && cache.stats()[1].stats.misses == 100);
}
