//! Each cache under test, behind one statically dispatched interface.

#![allow(clippy::inline_always, reason = "the adapter must vanish, for every contender alike")]

mod concurrent;
mod local;

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use cache_core::Policy;

pub use concurrent::{Foyer, Lru, MiniMoka, Moka, Ours, Quick, QuickWeighted, Scc, TinyUfo};
pub use local::{LocalContender, LocalLru, LocalOurs, LocalQuick, Schnellru};

/// A key, and the value that a miss stores under it.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    /// What is stored.
    type Value: Clone + Send + Sync + 'static;

    /// Makes the value.
    fn value(&self) -> Self::Value;

    /// From 32 to 96, and [`MEAN_WEIGHT`] on average.
    fn weight(value: &Self::Value) -> u32;
}

/// A cache that is limited by weight gets this much for each entry of its capacity.
pub const MEAN_WEIGHT: u64 = 64;

impl Key for u64 {
    type Value = u64;

    #[inline(always)]
    fn value(&self) -> u64 {
        *self
    }

    #[inline(always)]
    fn weight(value: &u64) -> u32 {
        32 + (value % 65) as u32
    }
}

impl Key for String {
    type Value = Arc<[u8]>;

    #[inline(always)]
    fn value(&self) -> Arc<[u8]> {
        let last_bytes = self.as_bytes().last_chunk().copied().unwrap_or_default();
        [0; 96][..u64::weight(&u64::from_le_bytes(last_bytes)) as usize].into()
    }

    #[inline(always)]
    fn weight(value: &Arc<[u8]>) -> u32 {
        value.len() as u32
    }
}

/// The lifetime in every set-up that has one. No run lasts that long.
const HOUR: Duration = Duration::from_secs(3600);

/// What a set-up asks for. A contender runs without what it does not have.
#[derive(Clone, Copy, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "each is a separate option of the cache")]
pub struct Extras {
    /// A lifetime for every entry, counted from its write.
    pub ttl: bool,
    /// A lifetime for every entry, counted from its last use.
    pub idle: bool,
    /// A limit on weight in place of the limit on entries.
    pub weights: bool,
    /// Counting hits and misses.
    pub stats: bool,
    /// Only our caches can choose one.
    pub policy: Policy,
}

impl Extras {
    /// The defaults.
    pub const NONE: Self =
        Self { ttl: false, idle: false, weights: false, stats: false, policy: Policy::Adaptive };
    /// A TTL and statistics.
    pub const TTL: Self = Self { ttl: true, stats: true, ..Self::NONE };
    /// A time to idle.
    pub const IDLE: Self = Self { idle: true, ..Self::NONE };
    /// A limit by weight.
    pub const WEIGHTS: Self = Self { weights: true, ..Self::NONE };
    /// What a typical service sets: weights, a TTL and statistics.
    pub const SERVICE: Self = Self { weights: true, ..Self::TTL };
    /// Exact LRU.
    pub const LRU: Self = Self { policy: Policy::Lru, ..Self::NONE };
    /// Eviction by worth, with the weights as costs.
    pub const WORTH: Self = Self { policy: Policy::Worth, ..Self::NONE };

    /// The limit that gives room for about `capacity` entries.
    fn limit(self, capacity: usize) -> u64 {
        capacity as u64 * if self.weights { MEAN_WEIGHT } else { 1 }
    }
}

/// A thread-safe cache.
pub trait Contender<K: Key>: Sync + 'static {
    /// Its column in the tables.
    const NAME: &str;

    /// Builds it in its best ordinary configuration.
    fn build(capacity: usize, extras: Extras) -> Self;

    /// The entries that it really has room for.
    fn room(capacity: usize) -> usize {
        capacity
    }

    /// Reads a key.
    fn get(&self, key: &K) -> Option<K::Value>;

    /// Writes a key.
    fn insert(&self, key: K, value: K::Value);

    /// Finishes deferred work, so that the cache is within its limit.
    fn settle(&self) {}

    /// Reads a key and inserts it on a miss. True on a hit.
    #[inline(always)]
    fn request(&self, key: &K) -> bool {
        let hit = std::hint::black_box(self.get(key)).is_some();
        if !hit {
            self.insert(key.clone(), key.value());
        }
        hit
    }
}

/// An array of `function::<Key, C>(args)` for each contender `C`, in the order of [`NAMES`].
#[macro_export]
macro_rules! each_contender {
    ($function:ident::<$key:ty>($($arg:expr),*)) => {{
        use $crate::contenders::{Foyer, Lru, MiniMoka, Moka, Ours, Quick, Scc, TinyUfo};
        [
            $function::<$key, Ours<$key>>($($arg),*),
            $function::<$key, Quick<$key>>($($arg),*),
            $function::<$key, Moka<$key>>($($arg),*),
            $function::<$key, MiniMoka<$key>>($($arg),*),
            $function::<$key, TinyUfo<$key>>($($arg),*),
            $function::<$key, Foyer<$key>>($($arg),*),
            $function::<$key, Scc<$key>>($($arg),*),
            $function::<$key, Lru<$key>>($($arg),*),
        ]
    }};
}

/// The contenders' names: ours first, `quick_cache` second and `lru` last.
pub const NAMES: [&str; 8] = each_contender!(name::<u64>());

const fn name<K: Key, C: Contender<K>>() -> &'static str {
    C::NAME
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::scatter;

    /// How many of 20,000 keys stay in a cache that was built for 2,048.
    fn kept<K: Key + From<u64>, C: Contender<K>>(extras: Extras) -> (&'static str, usize) {
        let (cache, keys) = (C::build(2_048, extras), (0..20_000).map(scatter).map(K::from));
        for key in keys.clone() {
            cache.request(&key);
            cache.settle();
        }
        (C::NAME, keys.filter(|key| cache.get(key).is_some()).count())
    }

    #[test]
    fn every_contender_gets_about_the_same_room() {
        let weighted = kept::<u64, QuickWeighted<u64>>(Extras::WEIGHTS);
        let all = [Extras::NONE, Extras::SERVICE].map(|it| each_contender!(kept::<u64>(it)));
        for (name, entries) in all.into_iter().flatten().chain([weighted]) {
            assert!((1_850..=2_250).contains(&entries), "{name} keeps {entries}");
        }
    }
}
