//! Turning the counting on and off.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::per_thread::{COUNTERS, Counter, PerThread};
use super::snapshot::Stats;

/// Whether a cache is counting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatsState {
    /// Not counting, and every count is zero. The default.
    Disabled,
    /// Counting.
    Active,
    /// Not counting, and keeping the counts so far.
    Paused,
}

/// The counts behind a [`Stats`], for a store that keeps statistics of its own.
///
/// ```
/// let counters = cache_core::Counters::new();
/// counters.count(cache_core::Counter::Hits);
/// assert_eq!(counters.snapshot(0).hits, 1);
/// ```
#[derive(Debug)]
pub struct Counters(StatsControl);

impl Counters {
    /// Counters that are active.
    pub fn new() -> Self {
        Self(StatsControl::new(true))
    }

    /// Adds one, unless they are paused or disabled.
    pub fn count(&self, counter: Counter) {
        self.0.count(counter);
    }

    /// The counts so far, with the number of `entries` that the owner knows.
    pub fn snapshot(&self, entries: usize) -> Stats {
        self.0.snapshot(entries)
    }

    /// Their switches.
    pub fn control(&self) -> &StatsControl {
        &self.0
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self::new()
    }
}

/// The switches of a cache's statistics, from [`Cache::stats_control`](crate::Cache::stats_control).
///
/// ```
/// use cache_core::{Cache, StatsState};
///
/// let cache: Cache<u64, u64> = Cache::new(100);
/// cache.stats_control().enable();
/// cache.get(&1);
/// cache.stats_control().pause();
/// cache.get(&2);
/// assert_eq!(cache.stats().misses, 1);
/// assert_eq!(cache.stats_control().state(), StatsState::Paused);
/// ```
#[derive(Debug)]
pub struct StatsControl {
    state: AtomicU8,
    counts: PerThread,
    /// The totals at the last reset. Only its own thread may write a count, so none is ever zeroed.
    baseline: Mutex<[u64; COUNTERS]>,
}

impl StatsControl {
    pub(crate) fn new(enabled: bool) -> Self {
        let state = if enabled { StatsState::Active } else { StatsState::Disabled };
        Self {
            state: AtomicU8::new(state as u8),
            counts: PerThread::default(),
            baseline: Mutex::default(),
        }
    }

    /// Starts counting, whatever the state was.
    pub fn enable(&self) {
        self.state.store(StatsState::Active as u8, Relaxed);
    }

    /// Stops counting and zeroes the counts.
    pub fn disable(&self) {
        self.state.store(StatsState::Disabled as u8, Relaxed);
        self.reset();
    }

    /// Stops counting and keeps the counts. It does nothing while disabled.
    pub fn pause(&self) {
        self.switch(StatsState::Active, StatsState::Paused);
    }

    /// Counts again after a pause. It does nothing while disabled.
    pub fn resume(&self) {
        self.switch(StatsState::Paused, StatsState::Active);
    }

    /// Zeroes the counts and leaves the state as it is.
    pub fn reset(&self) {
        let mut baseline = self.baseline();
        *baseline = self.counts.totals();
    }

    /// Whether the cache is counting.
    #[doc(alias("is_enabled", "is_paused", "is_active"))]
    pub fn state(&self) -> StatsState {
        let bits = self.state.load(Relaxed);
        let states = [StatsState::Active, StatsState::Paused];
        states.into_iter().find(|&state| state as u8 == bits).unwrap_or(StatsState::Disabled)
    }

    fn switch(&self, from: StatsState, to: StatsState) {
        _ = self.state.compare_exchange(from as u8, to as u8, Relaxed, Relaxed);
    }

    fn baseline(&self) -> MutexGuard<'_, [u64; COUNTERS]> {
        self.baseline.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline(always)]
    pub(crate) fn count(&self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline(always)]
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        if self.state.load(Relaxed) == StatsState::Active as u8 {
            self.counts.add(counter, amount);
        }
    }

    #[inline(always)]
    pub(crate) fn count_read(&self, is_hit: bool) {
        self.count(if is_hit { Counter::Hits } else { Counter::Misses });
    }

    pub(crate) fn snapshot(&self, entries: usize) -> Stats {
        let baseline = self.baseline();
        // A thread that was counting when the statistics were disabled may still have added one.
        let is_disabled = self.state() == StatsState::Disabled;
        let totals = if is_disabled { *baseline } else { self.counts.totals() };
        let total = |counter| totals[counter as usize].wrapping_sub(baseline[counter as usize]);
        Stats {
            hits: total(Counter::Hits),
            misses: total(Counter::Misses),
            evictions: total(Counter::Evictions),
            expirations: total(Counter::Expirations),
            rejections: total(Counter::Rejections),
            loads: total(Counter::Loads),
            load_failures: total(Counter::LoadFailures),
            load_timeouts: total(Counter::LoadTimeouts),
            load_rejections: total(Counter::LoadRejections),
            load_nanos: total(Counter::LoadNanos),
            stale_hits: total(Counter::StaleHits),
            damaged: total(Counter::Damaged),
            errors: total(Counter::Errors),
            entries: entries as u64,
        }
    }
}
