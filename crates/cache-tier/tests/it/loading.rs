//! Loads over stores, in callers and in the background.

use std::sync::{Arc, Barrier, Mutex, Weak};
use std::thread;

use cache_tier::{Cache, Lease, LoadingCache, ManualClock, Record, Store, StoreError, Tiered, Ttl};
use test_support::{eventually, finishes, secs};

use crate::harness::{Rig, Shelf, over};

#[test]
fn a_loading_cache_asks_the_stores_first_and_fills_them_all() {
    finishes(|| {
        for is_async in [false, true] {
            let rig = Rig::new();
            let builder = LoadingCache::builder(rig.cache.clone());
            let load = |keys: Vec<String>| Ok::<_, ()>(keys.into_iter().map(|key| (key, 2)));
            let cache: LoadingCache<String, u32, ()> = if is_async {
                builder.build_batch_async(move |keys| async move { load(keys) })
            } else {
                builder.build_batch(load)
            };
            rig.seed("stored", 1, Ttl::Never);
            let found = cache.get_many(["stored", "new"].map(String::from)).unwrap();
            assert_eq!(found, [("stored".into(), 1), ("new".into(), 2)]);
            assert_eq!([rig.copies("stored"), rig.copies("new")], [[Some(1); 3], [Some(2); 3]]);

            cache.refresh("stored".into());
            eventually(|| rig.copies("stored") == [Some(2); 3]);
            assert_eq!((cache.remove("new").unwrap(), rig.copies("new")), (true, [None; 3]));
        }
    });
}

#[test]
fn of_two_refreshes_the_first_to_end_is_stored_and_the_other_removes_nothing() {
    finishes(|| {
        let (clock, (began, loads)) = (ManualClock::new(), std::sync::mpsc::channel());
        let shelf = Shelf::new("shelf", &clock);
        let memory =
            Cache::builder().refresh_after(secs(1)).clock(clock.clone()).stats(true).build();
        let tiers = Tiered::builder(memory).namespace("").store(shelf.clone()).build();
        let cache = LoadingCache::builder(tiers).load_wait(std::time::Duration::ZERO).build(
            move |_: &u8| {
                let (answer, answered) = std::sync::mpsc::channel::<u8>();
                began.send(answer).unwrap();
                answered.recv()
            },
        );
        cache.insert(0, 0).unwrap();
        clock.advance(secs(1));
        let mut answers = Vec::new();
        eventually(|| {
            answers.extend(loads.try_iter());
            answers.len() >= 2 || cache.get(&0) != Ok(0)
        });
        for (ended, answer) in (1..=2).zip(answers) {
            answer.send(ended).unwrap();
            // A load is counted just before its value reaches memory.
            eventually(|| {
                cache.stats().loads == u64::from(ended) && cache.memory().peek(&0) != Some(0)
            });
            assert_eq!((cache.memory().peek(&0), over(&shelf).get(&0_u8)), (Some(1), Some(1_u8)));
        }
    });
}

#[test]
fn a_value_too_heavy_for_memory_is_read_once_for_each_caller() {
    finishes(|| {
        let shelf = Shelf::new("shelf", &ManualClock::new());
        let memory = Cache::builder().max_weight(1, |_, _| 2).build();
        let cache: Tiered<u8, u8> =
            Tiered::builder(memory).namespace("").store(shelf.clone()).build();
        cache.insert(0, 7).unwrap();
        let other = || assert_eq!(cache.get(&0), Some(7));
        assert_eq!(shelf.interrupt(|| cache.get(&0), other), Some(7));
        assert_eq!(cache.stats()[1].stats.hits, 2);
    });
}

/// A shelf with one lease for all keys.
struct Leasing(Shelf, Mutex<Weak<()>>);

impl Store for Leasing {
    fn name(&self) -> &'static str {
        "leasing"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        self.0.get(key)
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        self.0.insert(key, bytes, ttl)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        self.0.remove(key)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.0.keys(prefix)
    }

    fn lease(&self, _: &str) -> Result<Lease, StoreError> {
        let (mut holder, lease) = (self.1.lock().unwrap(), Arc::new(()));
        if holder.strong_count() > 0 {
            return Ok(Lease::Taken);
        }
        *holder = Arc::downgrade(&lease);
        Ok(Lease::Granted(Box::new(lease)))
    }
}

fn leasing() -> Tiered<u8, u8> {
    let store = Leasing(Shelf::new("shelf", &ManualClock::new()), Mutex::default());
    Tiered::builder(Cache::new(10)).namespace("").store(store).lease_wait(secs(1_000)).build()
}

#[test]
fn nobody_waits_for_the_lease_of_a_load_here_that_was_cancelled() {
    finishes(|| {
        let (cache, gate) = (leasing(), Barrier::new(2));
        thread::scope(|scope| {
            scope.spawn(|| cache.get_or_insert_with(0, || (gate.wait(), gate.wait(), 1).2));
            gate.wait();
            cache.remove(&0).unwrap();
            assert_eq!(cache.get_or_insert_with(0, || 2), 2);
            gate.wait();
        });
        assert_eq!(cache.get(&0), Some(2));
    });
}

#[cfg(feature = "tokio")]
#[test]
fn nor_for_that_of_a_future_that_is_no_longer_polled() {
    use futures_lite::future::{block_on, poll_once, yield_now};
    finishes(|| {
        let cache = leasing();
        let mut left =
            std::pin::pin!(cache.get_or_insert_async(0, async { (yield_now().await, 1).1 }));
        assert_eq!(block_on(poll_once(&mut left)), None);
        assert_eq!((block_on(cache.get_or_insert_async(0, async { 2 })), block_on(left)), (2, 1));
        assert_eq!(cache.get(&0), Some(2));
    });
}

#[test]
fn jitter_gives_an_entry_one_shorter_lifetime_in_every_tier() {
    let clock = ManualClock::new();
    let (shelf, memory) = (Shelf::new("shelf", &clock), Cache::builder().clock(clock).build());
    let cache = Tiered::builder(memory)
        .namespace("")
        .store(shelf.clone())
        .ttl(secs(100))
        .ttl_jitter(0.5)
        .build();
    cache.insert(0_u8, 0_u8).unwrap();
    cache.get_or_insert_with(1, || 1);
    for key in [0, 1] {
        let ttl = cache.memory().ttl_of(&key);
        assert!((Some(secs(50).into())..Some(secs(100).into())).contains(&ttl));
        assert_eq!(shelf.entries.ttl_of(&format!(":0:#{key}")), ttl);
    }
    assert_eq!(over::<u8, u8>(&shelf).len().unwrap(), 2);
}
