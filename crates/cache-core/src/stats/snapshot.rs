//! The counts as a user sees them.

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
