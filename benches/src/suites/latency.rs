//! The slowest inserts while a cache grows from empty to 4,000,000 entries.

use std::time::Duration;

use anyhow::Result;
use cache_bench::contenders::{Contender, Extras, Moka, NAMES, Ours, Quick, QuickWeighted};
use cache_bench::workload::scatter;

use crate::calls::Calls;
use crate::table::{Table, progress};

const ENTRIES: usize = 4_000_000;
const ROUNDS: usize = 3;

type Grow = fn(&[u64], Extras) -> [Duration; 2];

pub(crate) fn run() -> Result<()> {
    let title = "Microseconds for one insert while a cache fills with 4,000,000 entries and starts \
                 to evict: the median of 3 runs.";
    let mut table = Table::new(title, &[&["limit", "insert"], &NAMES[..3]]);
    let keys: Vec<u64> = (0..ENTRIES as u64 * 11 / 10).map(scatter).collect();
    let rows = [
        ("entries", Extras::NONE, grow::<Quick<u64>> as Grow),
        ("weight, with a TTL", Extras::SERVICE, grow::<QuickWeighted<u64>>),
    ];
    for (step, (limit, extras, quick)) in rows.into_iter().enumerate() {
        progress("latency", step, rows.len(), limit);
        let contenders: [Grow; 3] = [grow::<Ours<u64>>, quick, grow::<Moka<u64>>];
        let mut rounds = [(); ROUNDS].map(|()| contenders.map(|grow| grow(&keys, extras)));
        for (at, name) in ["99.9%", "longest"].into_iter().enumerate() {
            let median = |contender: usize| {
                rounds.sort_by_key(|round| round[contender][at]);
                format!("{:.1}", rounds[ROUNDS / 2][contender][at].as_secs_f64() * 1e6)
            };
            table.row(&[&limit, &name], (0..contenders.len()).map(median));
        }
    }
    Ok(table.print()?)
}

/// The 99.9th percentile and the longest.
fn grow<C: Contender<u64>>(keys: &[u64], extras: Extras) -> [Duration; 2] {
    let (cache, mut calls) = (C::build(ENTRIES, extras), Calls::default());
    calls.time(&[keys], |&key| cache.insert(key, key));
    [999, 1_000].map(|per_mille| calls.quantile(per_mille))
}
