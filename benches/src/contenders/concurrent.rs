//! The thread-safe caches. Those with a slow default hasher get foldhash.

use std::num::NonZeroUsize;
use std::sync::{Mutex, PoisonError};

use cache_core::{Policy, Ttl};
use foldhash::fast::RandomState;
use mini_moka::sync::ConcurrentCacheExt;

use super::{Contender, Extras, HOUR, Key};

/// This project's cache.
pub type Ours<K> = cache_core::Cache<K, <K as Key>::Value>;
/// `quick_cache::sync`, limited by entries.
pub type Quick<K> = quick_cache::sync::Cache<K, <K as Key>::Value>;
/// `quick_cache::sync`, limited by weight.
pub type QuickWeighted<K> = quick_cache::sync::Cache<K, <K as Key>::Value, ByWeight>;
/// `moka::sync`.
pub type Moka<K> = moka::sync::Cache<K, <K as Key>::Value, RandomState>;
/// `mini_moka::sync`.
pub type MiniMoka<K> = mini_moka::sync::Cache<K, <K as Key>::Value, RandomState>;
/// foyer's memory cache under S3-FIFO, whose hits share their lock. It is limited by entries.
pub type Foyer<K> = foyer_memory::Cache<K, <K as Key>::Value, RandomState>;
/// `scc::HashCache`.
pub type Scc<K> = scc::HashCache<K, <K as Key>::Value, RandomState>;
/// `lru` behind a mutex.
pub type Lru<K> = Mutex<lru::LruCache<K, <K as Key>::Value>>;
/// Pingora's TinyUFO, limited by entries. It stores the hashes of keys, and not the keys.
pub type TinyUfo<K> = tinyufo::TinyUfo<K, <K as Key>::Value>;

/// `get` and `insert` for a cache whose own methods have those names.
macro_rules! same_verbs {
    () => {
        #[inline(always)]
        fn get(&self, key: &K) -> Option<K::Value> {
            self.get(key)
        }

        #[inline(always)]
        fn insert(&self, key: K, value: K::Value) {
            self.insert(key, value);
        }
    };
}

impl<K: Key> Contender<K> for Ours<K> {
    const NAME: &str = "cache-core";

    fn build(capacity: usize, extras: Extras) -> Self {
        let span = |is_on| if is_on { Ttl::from(HOUR) } else { Ttl::Never };
        let mut builder = Self::builder()
            .ttl(span(extras.ttl))
            .time_to_idle(span(extras.idle))
            .stats(extras.stats)
            .policy(extras.policy);
        if extras.policy == Policy::Worth {
            builder = builder.cost(|_, value| K::weight(value).into());
        }
        if extras.weights {
            builder.max_weight(extras.limit(capacity), |_, value| K::weight(value).into()).build()
        } else {
            builder.max_entries(capacity).build()
        }
    }

    same_verbs!();
}

impl<K: Key> Contender<K> for Quick<K> {
    const NAME: &str = "quick_cache";

    fn build(capacity: usize, _: Extras) -> Self {
        Self::new(capacity)
    }

    same_verbs!();
}

/// The weigher of [`QuickWeighted`].
#[derive(Clone, Debug)]
pub struct ByWeight;

impl<K: Key> quick_cache::Weighter<K, K::Value> for ByWeight {
    #[inline(always)]
    fn weight(&self, _: &K, value: &K::Value) -> u64 {
        K::weight(value).into()
    }
}

impl<K: Key> Contender<K> for QuickWeighted<K> {
    const NAME: &str = "quick_cache";

    fn build(capacity: usize, _: Extras) -> Self {
        Self::with_weighter(capacity, Extras::WEIGHTS.limit(capacity), ByWeight)
    }

    same_verbs!();
}

/// moka and mini-moka have the same builder.
macro_rules! build_moka {
    ($family:ident) => {
        fn build(capacity: usize, extras: Extras) -> Self {
            let mut builder = $family::sync::Cache::builder().max_capacity(extras.limit(capacity));
            if extras.ttl {
                builder = builder.time_to_live(HOUR);
            }
            if extras.idle {
                builder = builder.time_to_idle(HOUR);
            }
            if extras.weights {
                builder = builder.weigher(|_, value| K::weight(value));
            }
            builder.build_with_hasher(RandomState::default())
        }
    };
}

impl<K: Key> Contender<K> for Moka<K> {
    const NAME: &str = "moka";

    build_moka!(moka);
    same_verbs!();

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

impl<K: Key> Contender<K> for MiniMoka<K> {
    const NAME: &str = "mini-moka";

    build_moka!(mini_moka);
    same_verbs!();

    fn settle(&self) {
        self.sync();
    }
}

impl<K: Key> Contender<K> for TinyUfo<K> {
    const NAME: &str = "TinyUFO";

    fn build(capacity: usize, _: Extras) -> Self {
        Self::new(capacity, capacity)
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<K::Value> {
        self.get(key)
    }

    #[inline(always)]
    fn insert(&self, key: K, value: K::Value) {
        self.put(key, value, 1);
    }
}

impl<K: Key> Contender<K> for Foyer<K> {
    const NAME: &str = "foyer";

    fn build(capacity: usize, _: Extras) -> Self {
        foyer_memory::CacheBuilder::new(capacity)
            .with_eviction_config(foyer_memory::S3FifoConfig::default())
            .with_hash_builder(RandomState::default())
            .build()
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<K::Value> {
        self.get(key).map(|entry| entry.value().clone())
    }

    #[inline(always)]
    fn insert(&self, key: K, value: K::Value) {
        self.insert(key, value);
    }
}

impl<K: Key> Contender<K> for Scc<K> {
    const NAME: &str = "scc";

    fn build(capacity: usize, _: Extras) -> Self {
        Self::with_capacity_and_hasher(capacity, capacity, RandomState::default())
    }

    fn room(capacity: usize) -> usize {
        capacity.next_power_of_two()
    }

    /// Its `read_sync` is not a use, and would leave it evicting in the order of insertion.
    #[inline(always)]
    fn get(&self, key: &K) -> Option<K::Value> {
        self.get_sync(key).map(|entry| entry.get().clone())
    }

    #[inline(always)]
    fn insert(&self, key: K, value: K::Value) {
        _ = self.put_sync(key, value);
    }
}

impl<K: Key> Contender<K> for Lru<K> {
    const NAME: &str = "lru";

    fn build(capacity: usize, _: Extras) -> Self {
        Self::new(lru::LruCache::new(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN)))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<K::Value> {
        self.lock().unwrap_or_else(PoisonError::into_inner).get(key).cloned()
    }

    #[inline(always)]
    fn insert(&self, key: K, value: K::Value) {
        self.lock().unwrap_or_else(PoisonError::into_inner).put(key, value);
    }
}
