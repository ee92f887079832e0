//! The cache for one thread.

use std::cell::Cell;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use cache_core::RemovalCause::Expired;
use cache_core::{Cache, Loaded, LocalCache, ManualClock, Policy, Ttl};

use crate::harness::{Log, secs};

/// `Cache` is held to a model elsewhere, so it can serve as one here.
fn compare_with_cache(policy: Policy, seed: u64) {
    let (mut rng, clock) = (fastrand::Rng::with_seed(seed), ManualClock::new());
    // The two purge at different moments, which a policy with no fixed order can notice.
    let is_timed = ![Policy::Adaptive, Policy::Worth].contains(&policy);
    let idle = if is_timed && rng.bool() { secs(20).into() } else { Ttl::Never };
    let (limit, logs) = (rng.u64(..1_500), [Log::new(), Log::new()]);
    macro_rules! build {
        ($builder:expr, $log:expr) => {{
            let log = $log.writer();
            $builder
                .max_weight(limit, |_: &u16, value: &u64| value % 8)
                .policy(policy)
                .time_to_idle(idle)
                .clock(clock.clone())
                .stats(true)
                .on_remove(move |key, value, cause| log((*key, *value, cause)))
                .hasher(BuildHasherDefault::<DefaultHasher>::default())
                .build()
        }};
    }
    let cache = build!(Cache::builder().shards(1), logs[0]);
    let mut local = build!(LocalCache::builder(), logs[1]);
    for step in 0..4_000 {
        let (key, value) = (rng.u16(..600), rng.u64(..));
        let ttl = if is_timed && rng.bool() { secs(rng.u64(..40)).into() } else { Ttl::Never };
        match rng.u16(..1_000) {
            0 => (local.clear(), cache.clear()).0,
            1..4 => (local.set_max_weight(value % 1_500), cache.set_max_weight(value % 1_500)).0,
            4..20 => clock.advance(secs(1)),
            20..40 => assert_eq!(local.pop(), cache.pop()),
            40..100 => assert_eq!(local.remove(&key), cache.remove(&key)),
            100..150 => assert_eq!(local.peek(&key).copied(), cache.peek(&key)),
            150..200 => assert_eq!(local.ttl_of(&key), cache.ttl_of(&key)),
            200..500 => assert_eq!(local.get(&key).copied(), cache.get(&key)),
            500..600 if cache.max_weight() >= Some(8) => {
                let loaded = cache.get_or_insert_with(key, || value);
                assert_eq!(*local.get_or_insert_with(key, || value), loaded);
            }
            _ => {
                let replaced = cache.insert_with_ttl(key, value, ttl);
                assert_eq!(local.insert_with_ttl(key, value, ttl), replaced);
            }
        }
        let [expected, events] = logs.each_ref().map(|log| {
            log.take().into_iter().filter(|event| event.2 != Expired).collect::<Vec<_>>()
        });
        assert_eq!(events, expected, "{policy:?}, seed {seed}, step {step}");
        if step % 100 == 0 {
            let mut entries: Vec<_> = local.iter().map(|(key, value)| (*key, *value)).collect();
            assert_eq!(entries, cache.entries());
            entries.reverse();
            assert!(local.iter().rev().map(|(key, value)| (*key, *value)).eq(entries));
            assert_eq!((local.len(), local.weight()), (cache.len(), cache.weight()));
        }
    }
    local.remove_expired();
    cache.remove_expired();
    assert_eq!(local.stats(), cache.stats());
    assert_eq!(local.into_iter().collect::<Vec<_>>(), cache.entries());
}

#[test]
fn it_answers_evicts_and_counts_as_a_cache_of_one_shard_does() {
    for policy in Policy::ALL.iter().copied().filter(|&policy| policy != Policy::Random) {
        (0..6).for_each(|seed| compare_with_cache(policy, seed));
    }
}

#[test]
fn keys_and_values_need_neither_clone_nor_send_and_each_is_dropped_once() {
    #[derive(PartialEq, Eq, Hash)]
    struct Key(Rc<u32>);
    struct Value(Rc<Cell<u32>>);
    impl Drop for Value {
        fn drop(&mut self) {
            self.0.set(self.0.get() + 1);
        }
    }

    for policy in Policy::ALL.iter().copied() {
        let (mut cache, drops) =
            (LocalCache::builder().max_entries(100).policy(policy).build(), Rc::default());
        for key in 0..1_000 {
            cache.insert(Key(Rc::new(key / 2)), Value(Rc::clone(&drops)));
        }
        assert_eq!((cache.len(), drops.get()), (100, 900));
        assert_eq!(cache.into_iter().take(10).count(), 10);
        assert_eq!(drops.get(), 1_000);
    }
}

#[test]
fn changing_a_value_in_place_is_a_use_and_peeking_is_not() {
    let mut cache = LocalCache::builder().max_entries(3).policy(Policy::Lru).build();
    cache.extend([("a".to_string(), 1), ("b".into(), 2), ("c".into(), 3)]);
    *cache.get_mut("a").unwrap() += 10;
    *cache.peek_mut("b").unwrap() += 10;
    cache.iter_mut().for_each(|(_, value)| *value += 100);
    assert!(cache.contains_key("b"));
    assert_eq!(cache.values().copied().collect::<Vec<_>>(), [112, 103, 111]);
}

#[test]
fn an_expired_entry_is_invisible_to_every_call() {
    let clock = ManualClock::new();
    let mut cache = LocalCache::builder().ttl(secs(1)).clock(clock.clone()).build();
    cache.insert("old", 1);
    cache.insert_with_ttl("new", 2, secs(2));
    clock.advance(secs(1));
    assert_eq!((cache.len(), cache.iter().count(), cache.iter_mut().count()), (1, 1, 1));
    assert!(cache.peek_mut("old").is_none() && !cache.contains_key("old"));
    cache.retain(|key, _| *key == "new" || unreachable!());
    assert_eq!((cache.get_mut("old").is_none(), cache.pop()), (true, Some(("new", 2))));
}

#[test]
fn a_loaded_value_that_cannot_stay_is_still_lent_out() {
    let mut cache = LocalCache::builder().max_weight(5, |_, &weight: &u64| weight).build();
    cache.insert("kept", 5);
    assert_eq!(cache.get_or_insert_with("heavy", || 6), &6);
    assert_eq!(cache.load("brief", || Ok::<_, ()>(Loaded::with_ttl(1, secs(0)))), Ok(&1));
    assert_eq!(cache.try_get_or_insert_with("failed", || Err("down")), Err("down"));
    assert_eq!(cache.try_insert("kept", 6).unwrap_err().value, 6);
    assert_eq!(cache.into_iter().collect::<Vec<_>>(), [("kept", 5)]);
}
