//! Generated request streams. All are seeded, so every run and every cache sees the same keys.

use fastrand::Rng;

use crate::trace::{SizedTrace, Trace};

/// Draws ranks from `0..keys`, rank `r` with a weight of `1 / (r + 1)^exponent`.
#[derive(Debug)]
pub struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    /// Builds the exact distribution.
    pub fn new(keys: usize, exponent: f64) -> Self {
        let mut sum = 0.0;
        let running_sum = |rank| {
            sum += (rank as f64).powf(-exponent);
            sum
        };
        Self { cumulative: (1..=keys).map(running_sum).collect() }
    }

    /// An endless stream of ranks.
    pub fn stream(&self, seed: u64) -> impl Iterator<Item = u64> {
        let mut rng = Rng::with_seed(seed);
        let total = self.cumulative.last().copied().unwrap_or_default();
        std::iter::repeat_with(move || {
            let point = rng.f64() * total;
            self.cumulative.partition_point(|&sum| sum < point) as u64
        })
    }
}

/// Turns a rank into a key that says nothing about its popularity. No two ranks share a key.
pub fn scatter(rank: u64) -> u64 {
    let mixed = rank.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ (mixed >> 32)
}

/// The four classic shapes: skewed, skewed with scans, a loop, and a hot set that moves.
pub fn generated() -> Vec<Trace> {
    const REQUESTS: u64 = 300_000;
    const KEYS: u64 = 20_000;
    let zipf = Zipf::new(KEYS as usize, 0.9);
    let trace = |name: &str, key_at: &dyn Fn(u64, u64) -> u64| Trace {
        name: name.into(),
        requests: (0..REQUESTS).zip(zipf.stream(1)).map(|(at, rank)| key_at(at, rank)).collect(),
    };
    vec![
        trace("zipf", &|_, rank| rank),
        trace("scan", &|at, rank| if at % 30_000 >= 25_000 { KEYS + at } else { rank }),
        trace("loop", &|at, _| at % KEYS),
        trace("shifting", &|at, rank| (rank + at / 30_000 * 2_000) % KEYS),
    ]
}

/// A power of two from 1 to 1,024, for traces that record no costs.
pub fn made_up_cost(key: u64) -> u64 {
    1 << ((key.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % 11)
}

/// Gives each key a size from 100 bytes to 100 KB.
pub fn with_made_up_sizes(trace: Trace) -> SizedTrace {
    SizedTrace { sizes: trace.requests.iter().map(|&key| 100 * made_up_cost(key)).collect(), trace }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_draws_ranks_in_proportion_to_their_weight() {
        let mut counts = [0_u32; 3];
        for rank in Zipf::new(3, 1.0).stream(7).take(110_000) {
            counts[rank as usize] += 1;
        }
        for (count, expected) in counts.into_iter().zip([60_000, 30_000, 20_000]) {
            assert!(count.abs_diff(expected) < 600, "{counts:?}");
        }
    }
}
