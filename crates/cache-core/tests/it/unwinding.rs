//! Keys that break the rules of `Eq`, and panics in the middle of a call.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use cache_core::{Cache, Change, Clock, LocalCache, ManualClock, Policy};

use crate::harness::{Own, finishes, secs, self_aware};

thread_local! {
    /// The calls of `Hash`, `Eq` and the clock that succeed before one panics.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

fn burn_fuse() {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        resume_unwind(Box::new(()));
    }
}

/// Whether `call` panicked.
fn with_fuse(length: u32, call: impl FnOnce()) -> bool {
    FUSE.set(Some(length));
    let panicked = catch_unwind(AssertUnwindSafe(call)).is_err();
    FUSE.set(None);
    panicked
}

#[derive(Clone, Eq)]
struct Key(u32);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        burn_fuse();
        self.0.hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        burn_fuse();
        self.0 == other.0
    }
}

struct FaultyClock(ManualClock);

impl Clock for FaultyClock {
    fn now(&self) -> Instant {
        burn_fuse();
        self.0.now()
    }

    fn wall(&self) -> SystemTime {
        self.0.wall()
    }
}

/// Like a NaN. The `Arc` counts its live copies.
#[derive(Clone)]
struct NeverEqual(u8, #[expect(dead_code)] Arc<()>);

impl Hash for NeverEqual {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl PartialEq for NeverEqual {
    fn eq(&self, _: &Self) -> bool {
        false
    }
}

impl Eq for NeverEqual {}

#[test]
fn a_key_that_is_not_equal_to_itself_is_a_miss_that_leaks_nothing() {
    finishes(|| {
        for policy in Policy::ALL.iter().copied() {
            let (cache, copies) =
                (Cache::builder().max_entries(20).policy(policy).build(), Arc::new(()));
            let mut local = LocalCache::builder().max_entries(20).policy(policy).build();
            for step in 0..=255 {
                let key = || NeverEqual(step % 3, copies.clone());
                assert_eq!(cache.insert(key(), step), None);
                assert_eq!((cache.get(&key()), cache.remove(&key())), (None, None));
                assert_eq!(cache.get_or_insert_with(key(), || step), step);
                assert_eq!(cache.try_get_or_insert_with(key(), || Err(step)), Err(step));
                let load = cache.get_or_insert_async(key(), async { step });
                assert_eq!(futures_lite::future::block_on(load), step);
                cache.update(key(), |_| Change::Insert(step));
                cache.get_or_insert_many_with([key(), key()], |keys| keys.into_iter().zip([1, 2]));
                assert_eq!(*local.get_or_insert_with(key(), || step), step);
            }
            assert_eq!((cache.len(), local.len(), Arc::strong_count(&copies)), (20, 20, 41));
            assert_eq!(std::iter::from_fn(|| cache.pop()).count(), 20);
        }
    });
}

#[test]
fn a_panic_in_hash_or_eq_while_the_cache_grows_loses_no_entry() {
    for policy in [Policy::Adaptive, Policy::Lru, Policy::Lfu] {
        let cache = Cache::builder().max_weight(9_000, |_, _| 1).policy(policy).build();
        let (mut rng, mut panics) = (fastrand::Rng::with_seed(1), 0);
        for key in 0..9_000 {
            // A long fuse burns down only in an insert that splits a shard.
            for length in [rng.u32(..2), rng.u32(..1_000), u32::MAX] {
                let load = || assert_eq!(cache.get_or_insert_with(Key(key), || key), key);
                panics += u32::from(with_fuse(length, load));
            }
        }
        assert!((0..9_000).all(|key| cache.get(&Key(key)) == Some(key)) && panics > 1_000);
        cache.insert_many((9_000..20_000).map(|key| (Key(key), key)));
        assert_eq!((cache.len(), cache.keys().len(), cache.weight()), (9_000, 9_000, 9_000));
    }
}

/// Its destructor takes the cache's lock, and so hangs if it runs under that lock.
#[derive(Clone)]
struct Reentrant(Own<Key, Self>, u64);

impl Drop for Reentrant {
    fn drop(&mut self) {
        let fuse = FUSE.take();
        if let Some(cache) = self.0.get() {
            cache.contains_key(&Key(0));
        }
        FUSE.set(fuse);
    }
}

#[test]
fn values_are_dropped_after_unlocking_even_while_a_panic_unwinds() {
    finishes(|| {
        let (clock, mut handle) = (ManualClock::new(), None);
        let cache = self_aware(|own| {
            handle = Some(own);
            let builder = Cache::<Key, Reentrant>::builder().max_weight(30, |_, value| value.1);
            builder.ttl(secs(3)).clock(FaultyClock(clock.clone())).build()
        });
        let (own, mut rng, mut panics) = (handle.unwrap(), fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (key, call) = (Key(rng.u32(..12)), rng.u8(..10));
            let value = Reentrant(own.clone(), rng.u64(1..35));
            panics += u32::from(with_fuse(rng.u32(..8), || match call {
                0 => clock.advance(secs(1)),
                1 => _ = cache.remove(&key),
                2 => _ = cache.pop(),
                3 => _ = cache.get(&key),
                4 => _ = cache.add(key, value),
                5 => _ = cache.get_or_insert_with(key, || value),
                6 => _ = cache.update(key, |_| Change::Insert(value.clone())),
                _ => _ = cache.insert(key, value),
            }));
            assert!(cache.weight() <= 30);
        }
        assert!(panics > 2_000);
    });
}
