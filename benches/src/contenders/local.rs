//! The single-threaded caches, each with its default hasher.

use std::num::NonZeroUsize;

use super::Extras;

/// This project's cache.
pub type LocalOurs = cache_core::LocalCache<u64, u64>;
/// `quick_cache::unsync`.
pub type LocalQuick = quick_cache::unsync::Cache<u64, u64>;
/// The `lru` crate.
pub type LocalLru = lru::LruCache<u64, u64>;
/// The `schnellru` crate.
pub type Schnellru = schnellru::LruMap<u64, u64>;

/// A cache for one thread.
pub trait LocalContender: Send + 'static {
    /// Builds it, limited by entries.
    fn build(capacity: usize, extras: Extras) -> Self;

    /// Reads a key and inserts it on a miss.
    fn request(&mut self, key: u64);
}

macro_rules! request_by {
    ($insert:ident) => {
        #[inline(always)]
        fn request(&mut self, key: u64) {
            if std::hint::black_box(self.get(&key).map(|value| *value)).is_none() {
                self.$insert(key, key);
            }
        }
    };
}

impl LocalContender for LocalOurs {
    fn build(capacity: usize, extras: Extras) -> Self {
        Self::builder().max_entries(capacity).policy(extras.policy).build()
    }

    request_by!(insert);
}

impl LocalContender for LocalQuick {
    fn build(capacity: usize, _: Extras) -> Self {
        Self::new(capacity)
    }

    request_by!(insert);
}

impl LocalContender for LocalLru {
    fn build(capacity: usize, _: Extras) -> Self {
        Self::new(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN))
    }

    request_by!(put);
}

impl LocalContender for Schnellru {
    fn build(capacity: usize, _: Extras) -> Self {
        Self::new(schnellru::ByLength::new(capacity as u32))
    }

    request_by!(insert);
}
