//! The request streams that the speed tables share, and serving them from a cache.

use std::borrow::Borrow;

use cache_bench::contenders::{Contender, Extras, Key};
use cache_bench::workload::{Zipf, scatter};

use crate::race::{Runner, in_bursts};

pub(crate) const CAPACITY: usize = 100_000;

/// Keys that follow Zipf 0.99.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) name: &'static str,
    pub(crate) keys: usize,
}

pub(crate) const HITS: Load = Load { name: "hits", keys: CAPACITY / 2 };
pub(crate) const MIXED: Load = Load { name: "mixed", keys: CAPACITY * 20 };

impl Load {
    /// One stream of ranks for each thread. Each is long enough that a cache has
    /// forgotten a rare key by the time that its stream repeats.
    pub(crate) fn ranks(self, threads: usize) -> Vec<Vec<u64>> {
        let (zipf, length) = (Zipf::new(self.keys, 0.99), 3 << 20);
        let stream = |seed| {
            let mut ranks: Vec<u64> = zipf.stream(seed).take(length).collect();
            // If all keys fit, the stream ends with each of them, so that none misses after warm-up.
            if self.name == HITS.name {
                ranks.splice(length - self.keys.., 0..self.keys as u64);
                fastrand::Rng::with_seed(seed).shuffle(&mut ranks[length - self.keys..]);
            }
            ranks
        };
        (1..=threads as u64).map(stream).collect()
    }

    pub(crate) fn numbers(self, threads: usize) -> Vec<Vec<u64>> {
        keyed(&self.ranks(threads), scatter)
    }
}

pub(crate) fn keyed<K>(ranks: &[Vec<u64>], key: impl Fn(u64) -> K) -> Vec<Vec<K>> {
    ranks.iter().map(|stream| stream.iter().map(|&rank| key(rank)).collect()).collect()
}

/// A key of 21 bytes, as an application might build it.
pub(crate) fn text_key(rank: u64) -> String {
    format!("user:{:016x}", scatter(rank))
}

/// Makes each of the given requests of one cache.
pub(crate) type Server<'a, T> = Box<dyn Fn(&[T]) + Sync + 'a>;

/// A cache that has served the last eighth of each stream, and so is full if the load fills it.
pub(crate) fn warmed<'a, K: Key, C: Contender<K>, T: Borrow<K>>(
    streams: &[Vec<T>],
    capacity: usize,
    extras: Extras,
) -> Server<'a, T> {
    let cache = C::build(capacity, extras);
    let serve: Server<'_, T> = Box::new(move |keys| {
        for key in keys {
            cache.request(key.borrow());
        }
    });
    for stream in streams {
        serve(&stream[stream.len() * 7 / 8..]);
    }
    serve
}

pub(crate) fn runner<K: Key, C: Contender<K>>(
    streams: &[Vec<impl Borrow<K> + Sync>],
    capacity: usize,
    extras: Extras,
) -> Runner<'_> {
    in_bursts(streams, warmed::<K, C, _>(streams, capacity, extras))
}
