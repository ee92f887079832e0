//! Hit ratios on generated patterns of use, beside exact LRU.

use std::time::Duration;

use anyhow::Result;
use cache_bench::patterns::{self, Pattern, Step};
use cache_core::{Cache, ManualClock, Policy};
use foldhash::fast::RandomState;

use crate::table::{Table, progress};

const CAPACITIES: [u64; 2] = [1_000, 10_000];

/// The step at which it was written, and its weight.
type Value = (u64, u64);

trait Subject {
    fn get(&self, key: u64) -> Option<Value>;
    fn insert(&self, key: u64, value: Value);
    /// False if it cannot.
    fn set_limit(&self, limit: u64) -> bool;
    fn start_step(&self) {}
}

/// With a clock of one second per step, if entries expire.
impl Subject for (Cache<u64, Value>, Option<ManualClock>) {
    fn get(&self, key: u64) -> Option<Value> {
        self.0.get(&key)
    }

    fn insert(&self, key: u64, value: Value) {
        self.0.insert(key, value);
    }

    fn set_limit(&self, limit: u64) -> bool {
        self.0.set_max_weight(limit);
        true
    }

    fn start_step(&self) {
        if let Some(clock) = &self.1 {
            clock.advance(Duration::from_secs(1));
        }
    }
}

#[derive(Clone)]
struct ByWeight;

impl quick_cache::Weighter<u64, Value> for ByWeight {
    fn weight(&self, _: &u64, value: &Value) -> u64 {
        value.1
    }
}

impl Subject for quick_cache::sync::Cache<u64, Value, ByWeight> {
    fn get(&self, key: u64) -> Option<Value> {
        self.get(&key)
    }

    fn insert(&self, key: u64, value: Value) {
        self.insert(key, value);
    }

    fn set_limit(&self, limit: u64) -> bool {
        self.set_capacity(limit);
        true
    }
}

impl Subject for moka::sync::Cache<u64, Value, RandomState> {
    fn get(&self, key: u64) -> Option<Value> {
        self.get(&key)
    }

    fn insert(&self, key: u64, value: Value) {
        self.insert(key, value);
        self.run_pending_tasks();
    }

    fn set_limit(&self, _: u64) -> bool {
        false
    }
}

pub(crate) fn run() -> Result<()> {
    let title = "Hit ratio on generated patterns after warm-up, %. Lags are shares of the capacity. \
                 The peers keep expired entries, which count as misses.";
    let header = ["pattern", "capacity", "cache-core", "LRU", "quick_cache", "moka", "to LRU"];
    let (mut table, mut worst) = (Table::new(title, &[&header]), f64::MAX);
    for (step, capacity) in CAPACITIES.into_iter().enumerate() {
        progress("patterns", step, CAPACITIES.len(), format_args!("capacity {capacity}"));
        for pattern in patterns::all(capacity) {
            let ratios = compare(&pattern, capacity);
            let lead = ratios[0].zip(ratios[1]).map_or(0.0, |(ours, lru)| ours - lru);
            worst = worst.min(lead);
            let cells = ratios.map(|it| it.map(|ratio| format!("{ratio:.1}")).unwrap_or_default());
            table
                .row(&[&pattern.name, &capacity], cells.into_iter().chain([format!("{lead:+.1}")]));
        }
    }
    let blanks = std::iter::repeat_n(String::new(), 5);
    table.row(&[&"worst row"], blanks.chain([format!("{worst:+.1}")]));
    Ok(table.print()?)
}

fn compare(pattern: &Pattern, capacity: u64) -> [Option<f64>; 4] {
    let limit = pattern.limit(capacity);
    let ours = |policy| {
        let mut builder = match pattern.weight {
            Some(_) => Cache::builder().max_weight(limit, |_, value: &Value| value.1),
            None => Cache::builder().max_entries(limit as usize),
        };
        let clock = pattern.ttl.map(|_| ManualClock::new());
        if let (Some(ttl), Some(clock)) = (pattern.ttl, &clock) {
            builder = builder.ttl(Duration::from_secs(ttl)).clock(clock.clone());
        }
        (builder.policy(policy).build(), clock)
    };
    let quick = quick_cache::sync::Cache::with_weighter(capacity as usize, limit, ByWeight);
    let moka = moka::sync::Cache::builder().max_capacity(limit);
    let moka = moka.weigher(|_, value: &Value| value.1 as u32);
    let moka = moka.build_with_hasher(RandomState::default());
    let subjects: [&dyn Subject; 4] = [&ours(Policy::Adaptive), &ours(Policy::Lru), &quick, &moka];
    subjects.map(|subject| replay(subject, pattern, capacity))
}

fn replay(cache: &dyn Subject, pattern: &Pattern, capacity: u64) -> Option<f64> {
    let (mut reads, mut hits) = (0_u64, 0_u64);
    for (now, &step) in (0..).zip(&pattern.steps) {
        cache.start_step();
        let write =
            |key| cache.insert(key, (now, pattern.weight.map_or(1, |of| of(key, capacity))));
        match step {
            Step::Write(key) => write(key),
            Step::Limit(quarters) => {
                cache.set_limit(pattern.limit(capacity) * quarters / 4).then_some(())?;
            }
            Step::Read(key) | Step::Request(key) => {
                let is_alive = |(written, _)| pattern.ttl.is_none_or(|ttl| now - written < ttl);
                let is_hit = cache.get(key).is_some_and(is_alive);
                if !is_hit && matches!(step, Step::Request(_)) {
                    write(key);
                }
                if 2 * now >= pattern.steps.len() as u64 {
                    (reads, hits) = (reads + 1, hits + u64::from(is_hit));
                }
            }
        }
    }
    Some(100.0 * hits as f64 / reads as f64)
}
