//! Caches large enough that their tables are resized and their shards are split, mid-use.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::thread;

use cache_core::{Cache, Policy, RemovalCause};

use crate::harness::{Rig, finishes, rig, secs};

/// What the cache should hold, going by the calls made and the evictions reported.
#[derive(Default)]
struct Record {
    /// Each key's weight, which is also its value, and its deadline.
    entries: HashMap<u32, (u64, u64)>,
    by_deadline: BTreeSet<(u64, u32)>,
    weight: u64,
}

impl Record {
    fn insert(&mut self, key: u32, weight: u64, deadline: u64) {
        self.entries.insert(key, (weight, deadline));
        self.by_deadline.insert((deadline, key));
        self.weight += weight;
    }

    fn remove(&mut self, key: u32) -> Option<u64> {
        let (weight, deadline) = self.entries.remove(&key)?;
        self.by_deadline.remove(&(deadline, key));
        self.weight -= weight;
        Some(weight)
    }

    fn expire(&mut self, now: u64) {
        while let Some(&(_, key)) = self.by_deadline.first().filter(|first| first.0 <= now) {
            self.remove(key);
        }
    }
}

#[test]
fn values_weights_and_deadlines_survive_growing_splitting_and_shrinking() {
    const LIMIT: u64 = 40_000;
    for policy in Policy::ALL.iter().copied() {
        let builder = Cache::builder().max_weight(LIMIT, |_, &weight| weight).policy(policy);
        let Rig { cache, clock, removed } = rig::<u32>(builder);
        let (mut record, mut rng) = (Record::default(), fastrand::Rng::with_seed(1));
        let (mut now, mut most) = (0, 0);
        for step in 0..60_000 {
            // Entries are light and long-lived, then heavy, then short-lived, then as at first.
            let (heaviest, longest) = [(4, 900), (4, 900), (200, 900), (4, 9)][step / 12_000 % 4];
            let (key, mut inserted) = (rng.u32(..50_000), None);
            match rng.u8(..100) {
                0 => {
                    clock.advance(secs(1));
                    now += 1;
                    record.expire(now);
                }
                1..5 => assert_eq!(cache.remove(&key), record.remove(key)),
                5..15 => assert_eq!(cache.get(&key), record.entries.get(&key).map(|it| it.0)),
                _ => {
                    let (weight, ttl) = (rng.u64(1..=heaviest), rng.u64(1..=longest));
                    assert_eq!(cache.insert_with_ttl(key, weight, secs(ttl)), record.remove(key));
                    record.insert(key, weight, now + ttl);
                    inserted = Some(key);
                }
            }
            for (key, weight, cause) in removed.take() {
                if cause == RemovalCause::Evicted {
                    assert!(record.weight > LIMIT, "{policy:?} evicted with room to spare");
                    assert!(Some(key) != inserted && record.remove(key) == Some(weight));
                }
            }
            assert!(record.weight <= LIMIT);
            most = most.max(record.entries.len());
            if step % 6_000 == 0 {
                for (key, &(_, deadline)) in &record.entries {
                    assert_eq!(cache.ttl_of(key), Some(secs(deadline - now).into()));
                }
                assert_eq!((cache.len(), cache.weight()), (record.entries.len(), record.weight));
            }
        }
        assert!(most > 10_000, "{policy:?} held only {most}");
    }
}

#[test]
fn the_work_of_one_insert_does_not_grow_with_the_cache() {
    thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });
    #[derive(PartialEq, Eq)]
    struct Counted(u32);
    impl Hash for Counted {
        fn hash<H: Hasher>(&self, state: &mut H) {
            CALLS.set(CALLS.get() + 1);
            self.0.hash(state);
        }
    }

    let cache = Cache::builder().max_weight(1 << 30, |_, ()| 1).ttl(secs(600)).build();
    for key in 0..300_000 {
        CALLS.set(0);
        cache.insert(Counted(key), ());
        // Shards are split, which hashes their keys, only while they are small.
        assert!(CALLS.get() == 1 || key < 70_000, "insert {key} hashed {} keys", CALLS.get());
    }
    assert_eq!(cache.len(), 300_000);
}

#[test]
fn readers_never_miss_a_key_while_others_make_the_cache_grow() {
    finishes(|| {
        let cache = Cache::builder().max_weight(1 << 30, |_, _| 1).ttl(secs(600)).build();
        cache.insert_many((0..500_u32).map(|key| (key, key)));
        thread::scope(|scope| {
            let fill = |from| cache.insert_many((from..from + 40_000).map(|key| (key, key)));
            let writers = [1_000, 50_000].map(|from| scope.spawn(move || fill(from)));
            while !writers.iter().all(thread::ScopedJoinHandle::is_finished) {
                (0..500).for_each(|key| assert_eq!(cache.get(&key), Some(key)));
            }
        });
        assert_eq!(cache.len(), 80_500);
    });
}

#[test]
fn a_hasher_that_gives_every_key_one_hash_is_only_slow() {
    #[derive(Default)]
    struct Constant;
    impl Hasher for Constant {
        fn finish(&self) -> u64 {
            7
        }

        fn write(&mut self, _: &[u8]) {}
    }

    let builder = Cache::builder().max_weight(2_200, |_, _| 1);
    let cache = builder.hasher(BuildHasherDefault::<Constant>::default()).build();
    for key in 0..2_400 {
        cache.insert(key, key);
        assert_eq!(cache.get(&key), Some(key));
    }
    assert_eq!((cache.len(), cache.keys().len()), (2_200, 2_200));
}
