//! Async reads that many tasks make at the same moment.

#![cfg(feature = "tokio")]

use std::sync::{Arc, Mutex};

use cache_tier::store_kit::{Answer, Answers, Call, ReadGroup};
use cache_tier::{Cache, ManualClock, Record, Store, StoreError, Tiered, Ttl};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::harness::Shelf;

/// Keys that end in an odd digit are on another server than the rest.
#[derive(Clone)]
struct TwoServers {
    shelf: Shelf,
    /// The size of each batch that was read.
    batches: Arc<Mutex<Vec<usize>>>,
    /// Runs before each read of odd keys, with their number.
    odd_server: fn(usize) -> Result<(), StoreError>,
}

impl Store for TwoServers {
    fn name(&self) -> &'static str {
        "two servers"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        self.shelf.get(key)
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        self.shelf.insert(key, bytes, ttl)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        self.shelf.remove(key)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.shelf.keys(prefix)
    }

    fn execute_async<'a>(&'a self, calls: &'a [Call]) -> Option<Answers<'a>> {
        let answer = move || -> Result<Vec<Answer>, StoreError> {
            if let [Call::Get(keys)] = calls {
                self.batches.lock().unwrap().push(keys.len());
                if is_odd(&keys[0]) {
                    (self.odd_server)(keys.len())?;
                }
            }
            self.execute(calls)
        };
        Some(Box::pin(async move { answer() }))
    }

    fn read_group(&self, key: &str) -> Option<ReadGroup> {
        Some(ReadGroup::new(Handle::try_current().ok()?.id(), is_odd(key)))
    }
}

fn is_odd(key: &str) -> bool {
    key.ends_with(['1', '3', '5', '7', '9'])
}

/// Stores the keys 0 to 99 and reads them all at once. Returns the values that were found, the size of each
/// batch, and the errors that were counted.
async fn burst(odd_server: fn(usize) -> Result<(), StoreError>) -> (Vec<u8>, Vec<usize>, u64) {
    let shelf = Shelf::new("shelf", &ManualClock::new());
    let store = TwoServers { shelf, batches: Arc::default(), odd_server };
    let cache = Tiered::<u8, u8>::builder(Cache::new(0)).namespace("").store(store.clone()).build();
    cache.insert_many((0..100).map(|key| (key, key))).unwrap();
    let read = |key| {
        let cache = cache.clone();
        async move { cache.get_async(&key).await.inspect(|value| assert_eq!(*value, key)) }
    };
    let reads: JoinSet<_> = (0..100).map(read).collect();
    let mut found: Vec<_> = reads.join_all().await.into_iter().flatten().collect();
    found.sort_unstable();
    let batches = store.batches.lock().unwrap().clone();
    (found, batches, cache.stats()[1].stats.errors)
}

#[tokio::test]
async fn they_share_calls_and_each_gets_its_own_value() {
    let (found, batches, errors) = burst(|_| Ok(())).await;
    assert_eq!((found, batches.iter().sum::<usize>(), errors), ((0..100).collect(), 100, 0));
    assert!(batches.len() <= 10, "{batches:?}");
}

#[tokio::test]
async fn a_failure_costs_only_its_group_and_is_counted_for_each_read() {
    let (found, _, errors) = burst(|_| Err("it is down".into())).await;
    assert_eq!((found, errors), ((0..100).step_by(2).collect(), 50));
}

#[tokio::test]
async fn after_a_panic_in_their_batch_they_are_sent_one_by_one() {
    let only_single_reads = |keys| {
        assert_eq!(keys, 1, "this store panics over a batch");
        Ok(())
    };
    let (found, _, errors) = burst(only_single_reads).await;
    assert_eq!((found, errors), ((0..100).collect(), 0));
}
