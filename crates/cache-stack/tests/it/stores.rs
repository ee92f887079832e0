//! Tiers over each real store.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cache_stack::{
    Cache, DiskCache, Record, RedisStore, Store, StoreError, TierError, TierValue, Tiered,
    TieredBuilder, TokenCache, Ttl,
};
use serde::{Deserialize, Serialize};
use test_support::{Redis, finishes};

/// A new memory over the Redis URL, database or directory `place`.
pub(crate) fn over<V: TierValue>(place: &Path) -> TieredBuilder<String, V> {
    on(Cache::new(10), place)
}

pub(crate) fn on<K, V>(memory: Cache<K, V>, place: &Path) -> TieredBuilder<K, V> {
    let builder = Tiered::builder(memory).namespace("");
    match place.to_str().unwrap() {
        url if url.starts_with("redis:") => {
            builder.store(RedisStore::builder(url).timeout(test_support::secs(30)).open().unwrap())
        }
        _ if place.ends_with("cache.db") => builder.store(TokenCache::open(place).unwrap()),
        _ => builder.store(DiskCache::open(place).unwrap()),
    }
}

pub(crate) fn in_each_place(test: impl Fn(&Path)) {
    let dir = tempfile::tempdir().unwrap();
    test(&dir.path().join("disk"));
    test(&dir.path().join("cache.db"));
    if let Some(server) = Redis::start() {
        test(Path::new(&server.url()));
    }
}

#[test]
fn a_changed_type_or_version_is_a_miss_that_a_write_replaces() {
    macro_rules! user {
        ($name:ident { $($field:ident: $type:ty),+ }) => {
            #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
            struct $name { $($field: $type),+ }
        };
    }
    user!(Old { id: u64, name: String });
    user!(Added { id: u64, name: String, age: u8 });
    user!(Removed { id: u64 });
    user!(Retyped { id: Vec<u8>, name: String });
    fn assert_misses<V: TierValue + Default>(place: &Path, version: u32) {
        over(place).build().insert("k".into(), Old { id: u64::MAX, name: "n".into() }).unwrap();
        let open = || over::<V>(place).version(version).build();
        let cache = open();
        assert!(cache.get("k").is_none());
        assert_eq!(cache.stats()[1].stats.damaged, u64::from(version == 0));
        cache.insert("k".into(), V::default()).unwrap();
        assert!(open().get("k").is_some());
    }
    in_each_place(|place| {
        assert_misses::<Added>(place, 0);
        assert_misses::<Removed>(place, 0);
        assert_misses::<Retyped>(place, 0);
        assert_misses::<Old>(place, 1);
    });
}

#[test]
fn a_value_that_cannot_be_serialized_is_an_error() {
    #[derive(Clone, Serialize, Deserialize)]
    enum Value {
        #[serde(skip_serializing)]
        Secret,
    }
    in_each_place(|place| {
        assert!(matches!(
            over(place).build().insert("k".into(), Value::Secret),
            Err(TierError::Codec(_))
        ));
    });
}

#[test]
fn a_prefix_is_plain_text_in_every_store() {
    in_each_place(|place| {
        let cache = over(place).namespace("*").build();
        cache.insert_many(["a*1", "a%1", "ab1", "A*1"].map(|key| (key.into(), 1))).unwrap();
        cache.remove_prefix("a*").and_then(|()| cache.remove_prefix("a%")).unwrap();
        assert_eq!(cache.keys().unwrap(), ["A*1", "ab1"]);
    });
}

/// An empty store that takes its time, and counts its reads.
struct Slow(Arc<AtomicU32>);

impl Store for Slow {
    fn name(&self) -> &'static str {
        "slow"
    }

    fn get(&self, _: &str) -> Result<Option<Record>, StoreError> {
        self.0.fetch_add(1, SeqCst);
        std::thread::sleep(Duration::from_millis(100));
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

#[test]
fn threads_and_tasks_that_miss_together_share_one_read_and_one_load() {
    finishes(|| {
        let (reads, loads) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicU32::new(0)));
        let cache: Tiered<u8, u32> =
            Tiered::builder(Cache::new(10)).namespace("").store(Slow(reads.clone())).build();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let tasks = [(); 32].map(|()| {
            let (cache, loads) = (cache.clone(), loads.clone());
            runtime.spawn(async move {
                cache.get_or_insert_async(1, async { loads.fetch_add(1, SeqCst) }).await
            })
        });
        std::thread::scope(|scope| {
            for _ in 0..32 {
                scope.spawn(|| {
                    assert_eq!(cache.get_or_insert_with(1, || loads.fetch_add(1, SeqCst)), 0);
                });
            }
        });
        assert_eq!(tasks.map(|task| runtime.block_on(task).unwrap()), [0; 32]);
        assert_eq!((reads.load(SeqCst), loads.load(SeqCst)), (1, 1));
    });
}

#[test]
fn stores_jitter_lifetimes_and_remove_expired_entries_while_nobody_calls() {
    use cache_stack::{DiskCache, ManualClock, Store, TokenCache};
    use test_support::{eventually, secs};

    let (clock, often) = (ManualClock::new(), std::time::Duration::from_millis(5));
    let disk = DiskCache::builder().clock(clock.clone()).max_age(secs(100));
    let disk = disk.ttl_jitter(0.5).housekeeping(often).open().unwrap();
    let token = TokenCache::builder().clock(clock.clone()).ttl(secs(100));
    let token = token.ttl_jitter(0.5).housekeeping(often).open().unwrap();
    for store in [&disk as &dyn Store, &token] {
        store.insert("k", b"v", cache_stack::Ttl::Never).unwrap();
        let ttl = store.get("k").unwrap().unwrap().ttl;
        assert!((secs(50).into()..secs(100).into()).contains(&ttl), "{ttl:?}");
    }
    clock.advance(secs(100));
    let has_dead_rows =
        || !token.plan_prune(cache_stack::PruneLimits::default()).unwrap().is_empty();
    eventually(|| !disk.path_of("k").exists() && !has_dead_rows());
}

#[test]
fn a_loading_call_does_not_store_what_would_come_back_as_another_variant() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Number {
        Float(f64),
        Integer(u64),
    }
    let dir = tempfile::tempdir().unwrap();
    let disk = cache_stack::DiskCache::open(dir.path()).unwrap();
    let database = cache_stack::TokenCache::in_memory().unwrap();
    let seven = || Number::Integer(7);
    for _ in 0..2 {
        assert_eq!(disk.get_or_insert_data_with("k", seven).unwrap(), seven());
        assert_eq!(database.get_or_insert_data_with("k", seven).unwrap(), seven());
    }
}

#[test]
fn a_some_around_nothing_is_shown_by_an_export_and_by_a_saved_file() {
    use cache_stack::{Cache, Codec, Format, Persist, SavedFile, Tiered, TokenCache};
    let dir = tempfile::tempdir().unwrap();
    let database = TokenCache::in_memory().unwrap();
    let memory = Cache::builder().ttl(test_support::secs(3_600)).build();
    let cache = Tiered::builder(memory.clone()).namespace("a").store(database.clone()).build();
    cache.insert(1_u8, Some(())).unwrap();
    database.export_entries(&dir, Format::Json).unwrap();
    let files =
        dir.path().read_dir().unwrap().map(|it| std::fs::read_to_string(it.unwrap().path()));
    assert!(files.flatten().any(|text| text.trim() == "null"));

    let saved = dir.path().join("saved");
    memory.save(&saved).unwrap();
    let is_as_written = |value: &[u8]| Codec::decode(value) == Ok(Some(()));
    assert_eq!(SavedFile::open(&saved).unwrap().retain(|it| !is_as_written(&it.value)).unwrap(), 1);
}
