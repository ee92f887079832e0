//! Far more threads than cores, and exact LRU, whose hits take a lock to themselves.

use std::time::Duration;

use anyhow::Result;
use cache_bench::contenders::{Extras, Lru, NAMES, Ours, Quick};

use crate::load::{CAPACITY, HITS, Load, MIXED, runner};
use crate::race::{race, race_for};
use crate::table::{Table, progress};

/// Long enough for threads to be descheduled while they hold a lock.
const TURN: Duration = Duration::from_millis(150);

pub(crate) fn run() -> Result<()> {
    let title = "Millions of requests per second with no options. Keys follow Zipf 0.99 over 20 \
                 times the capacity.";
    let mut table = Table::new(title, &[&["capacity", "threads"], &NAMES[..2], &["ratio"]]);
    for (step, capacity) in [100, 1_000, 10_000, CAPACITY].into_iter().enumerate() {
        progress("threads", step, 4, format_args!("capacity {capacity}"));
        let streams = Load { keys: 20 * capacity, ..MIXED }.numbers(2);
        let runners = [runner::<u64, Ours<u64>>, runner::<u64, Quick<u64>>]
            .map(|runner| runner(&streams, capacity, Extras::NONE));
        for threads in [1, 2, 64, 256] {
            table.row(&[&capacity, &threads], race_for(&runners, threads, TURN).cells(1e6));
        }
    }
    table.print()?;

    let title = "Millions of requests per second under exact LRU, at capacity 100,000.";
    let mut table = Table::new(title, &[&["load", "threads", NAMES[0], "Mutex<lru>", "ratio"]]);
    for load in [HITS, MIXED] {
        let streams = load.numbers(2);
        let runners = [runner::<u64, Ours<u64>>, runner::<u64, Lru<u64>>]
            .map(|runner| runner(&streams, CAPACITY, Extras::LRU));
        for threads in [1, 2] {
            table.row(&[&load.name, &threads], race(&runners, threads).cells(1e6));
        }
    }
    Ok(table.print()?)
}
