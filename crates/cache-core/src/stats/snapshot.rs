//! The counts as a user sees them.

use std::time::Duration;

/// A snapshot of a cache's counters.
///
/// Only real reads count as hits and misses: `peek`, `contains_key`, `ttl_of` and `add` do not.
///
/// ```
/// use cache_core::Cache;
///
/// let cache = Cache::builder().stats(true).build();
/// cache.insert("a", 1);
/// cache.get("a");
/// cache.get("b");
/// assert_eq!(cache.stats().hit_rate(), 0.5);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Reads that the cache answered.
    pub hits: u64,
    /// Reads that it could not, including those that waited for another caller's load.
    pub misses: u64,
    /// Live entries removed to keep the limit.
    pub evictions: u64,
    /// Entries that left because their time ran out.
    pub expirations: u64,
    /// Values refused because they alone exceed the limit.
    pub rejections: u64,
    /// Keys for which a loader gave a value.
    pub loads: u64,
    /// Keys for which a loader failed, panicked, was cancelled or gave no value.
    pub load_failures: u64,
    /// Waits for a key that a [`LoadingCache`](crate::LoadingCache)'s hard timeout ended.
    pub load_timeouts: u64,
    /// Keys that a `LoadingCache` did not load because its queue was full.
    pub load_rejections: u64,
    /// The time that loaders took to return, in nanoseconds by the cache's clock. Always 0 in a store.
    pub load_nanos: u64,
    /// Answers with an expired value: during its refresh, or in place of an error or a timeout.
    pub stale_hits: u64,
    /// Stored entries that failed their checks. Each was also a miss. Always 0 in memory.
    pub damaged: u64,
    /// Calls that a store could not carry out. Always 0 in memory.
    pub errors: u64,
    /// Live entries now. It is known even while statistics are off.
    pub entries: u64,
}

impl Stats {
    /// Hits and misses together.
    pub fn accesses(&self) -> u64 {
        self.hits.saturating_add(self.misses)
    }

    /// Hits per access, or 0 with no accesses.
    pub fn hit_rate(&self) -> f64 {
        self.per_access(self.hits)
    }

    /// Misses per access, or 0 with no accesses.
    pub fn miss_rate(&self) -> f64 {
        self.per_access(self.misses)
    }

    /// Evictions per access, or 0 with no accesses.
    pub fn eviction_rate(&self) -> f64 {
        self.per_access(self.evictions)
    }

    /// The loaders' time for each key that they were asked for, or zero if there was none.
    pub fn mean_load_time(&self) -> Duration {
        let keys = self.loads.saturating_add(self.load_failures);
        Duration::from_nanos(self.load_nanos.checked_div(keys).unwrap_or(0))
    }

    /// Hands these figures to the `metrics` crate, labelled `cache = name`: the gauge
    /// `cache_entries`, and counters such as `cache_hits_total`. Call it before each scrape.
    #[cfg(feature = "metrics")]
    pub fn publish(&self, name: &str) {
        let labels = [("cache", name.to_owned())];
        let counts = [
            ("cache_hits_total", self.hits),
            ("cache_misses_total", self.misses),
            ("cache_evictions_total", self.evictions),
            ("cache_expirations_total", self.expirations),
            ("cache_rejections_total", self.rejections),
            ("cache_loads_total", self.loads),
            ("cache_load_failures_total", self.load_failures),
            ("cache_load_timeouts_total", self.load_timeouts),
            ("cache_load_rejections_total", self.load_rejections),
            ("cache_load_nanoseconds_total", self.load_nanos),
            ("cache_stale_hits_total", self.stale_hits),
            ("cache_damaged_total", self.damaged),
            ("cache_errors_total", self.errors),
        ];
        for (metric, count) in counts {
            metrics::counter!(metric, &labels).absolute(count);
        }
        metrics::gauge!("cache_entries", &labels).set(self.entries as f64);
    }

    fn per_access(&self, count: u64) -> f64 {
        match self.accesses() {
            0 => 0.0,
            accesses => count as f64 / accesses as f64,
        }
    }
}
