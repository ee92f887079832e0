//! One replay of a log on the real cache.

use std::time::Duration;

use cache_stack::{Cache, ManualClock, Policy};

use crate::trace::{Amounts, Trace};

/// The requests that hit, and their bytes and costs.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) requests: usize,
    pub(super) bytes: f64,
    pub(super) cost: f64,
}

impl Tally {
    /// What a cache that hits every time would get.
    pub(super) fn of_all(trace: &Trace, amounts: &Amounts) -> Self {
        let bytes = amounts.sizes.iter().map(|&size| size as f64).sum();
        Self { requests: trace.requests.len(), bytes, cost: amounts.costs.iter().sum() }
    }
}

/// `get`, then `insert` on a miss. It is seeded, so that a log has one result.
pub(super) fn replay(
    trace: &Trace,
    amounts: &Amounts,
    policy: Policy,
    limit: usize,
    ttl: Option<Duration>,
) -> Tally {
    fastrand::seed(1);
    let builder = Cache::<u32, (u64, u64)>::builder().policy(policy);
    let mut builder = if amounts.sizes.is_empty() {
        builder.max_entries(limit)
    } else {
        builder.max_weight(limit as u64, |_, &(size, _)| size)
    };
    if policy == Policy::Worth && !amounts.costs.is_empty() {
        builder = builder.cost(|_, &(_, cost)| cost);
    }
    let (clock, mut now) = (ManualClock::new(), Duration::ZERO);
    if let Some(ttl) = ttl {
        builder = builder.ttl(ttl).clock(clock.clone());
    }
    let cache = builder.hasher(foldhash::quality::FixedState::default()).build();
    // The cache takes whole numbers, and only their proportions matter.
    let highest = amounts.costs.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let mut hits = Tally::default();
    for (at, &key) in trace.requests.iter().enumerate() {
        let size = amounts.sizes.get(at).copied().unwrap_or_default();
        let cost = amounts.costs.get(at).copied().unwrap_or_default();
        if ttl.is_some() {
            // No log spans a century.
            let then =
                Duration::from_secs_f64((amounts.times[at] - amounts.times[0]).clamp(0.0, 3e9));
            clock.advance(then.saturating_sub(std::mem::replace(&mut now, then)));
        }
        if cache.get(&key).is_some() {
            hits.requests += 1;
            hits.bytes += size as f64;
            hits.cost += cost;
        } else {
            cache.insert(key, (size, (cost / highest * 1e18) as u64));
        }
    }
    hits
}
