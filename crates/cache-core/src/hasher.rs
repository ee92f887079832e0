//! Hashing keys.

use std::hash::{BuildHasher, Hash};

/// The hasher a cache uses unless [`Builder::hasher`](crate::Builder::hasher) names another:
/// foldhash, seeded afresh for each cache.
///
/// It is fast, and resists keys chosen in advance to collide. Against an adversary who can time
/// requests and adapt, use [`std::hash::RandomState`].
#[derive(Clone, Debug, Default)]
pub struct DefaultHashBuilder(foldhash::fast::RandomState);

impl BuildHasher for DefaultHashBuilder {
    type Hasher = <foldhash::fast::RandomState as BuildHasher>::Hasher;

    #[inline]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }
}

/// Hashes `key` and mixes the result. The shard, the index and the ghosts each use different bits
/// of a hash, so all of them must vary, even with a hasher that passes integers through unchanged.
#[inline(always)]
pub(crate) fn hash_key<Q: Hash + ?Sized>(hasher: &impl BuildHasher, key: &Q) -> u64 {
    const GOLDEN_RATIO: u128 = 0x9e37_79b9_7f4a_7c15;
    let product = u128::from(hasher.hash_one(key)) * GOLDEN_RATIO;
    product as u64 ^ (product >> 64) as u64
}
