//! Eviction by size and by cost: what share of the requests, bytes or cost hits account for.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;
use cache_bench::contenders::{Extras, Ours};
use cache_bench::trace::{SizedTrace, Trace};
use cache_bench::workload::made_up_cost;
use cache_core::{Cache, Policy};
use foldhash::fast::RandomState;

use crate::load::{CAPACITY, HITS, MIXED, runner};
use crate::race::race_for;
use crate::table::{Table, progress};

const NAMES: [&str; 6] = ["Worth", "Adaptive", "GDSF", "quick_cache", "moka", "LRU"];
const SHARES: [u64; 4] = [2, 5, 10, 25];

#[derive(Clone, Copy)]
struct Request {
    key: u64,
    size: u64,
    cost: u64,
}

/// Reads a key and inserts it on a miss. True on a hit.
type Server = Box<dyn FnMut(Request) -> bool>;

fn ours(policy: Policy, limit: u64) -> Server {
    let builder = Cache::builder().policy(policy).max_weight(limit, |_, it: &Request| it.size);
    let cache =
        if policy == Policy::Worth { builder.cost(|_, it| it.cost) } else { builder }.build();
    Box::new(move |it| cache.get(&it.key).or_else(|| cache.insert(it.key, it)).is_some())
}

/// Exact Greedy-Dual-Size-Frequency, which reorders its entries on every hit.
fn gdsf(limit: u64) -> Server {
    // A priority is not negative, so its bits sort as it does.
    let (mut order, mut entries) = (BTreeMap::<(u64, u64), u64>::new(), HashMap::new());
    let (mut room, mut inflation) = (limit, 0.0);
    Box::new(move |Request { key, size, cost }| {
        let old: Option<(u64, f64)> = entries.remove(&key);
        if let Some((priority, _)) = old {
            room += order.remove(&(priority, key)).unwrap_or_default();
        }
        while size <= limit
            && room < size
            && let Some(((priority, victim), freed)) = order.pop_first()
        {
            entries.remove(&victim);
            (room, inflation) = (room + freed, f64::from_bits(priority));
        }
        if size <= room {
            let uses = old.map_or(1.0, |(_, uses)| uses + 1.0);
            let priority = (inflation + uses * cost as f64 / size.max(1) as f64).to_bits();
            entries.insert(key, (priority, uses));
            order.insert((priority, key), size);
            room -= size;
        }
        old.is_some()
    })
}

#[derive(Clone)]
struct BySize;

impl quick_cache::Weighter<u64, u64> for BySize {
    fn weight(&self, _: &u64, &size: &u64) -> u64 {
        size.max(1)
    }
}

fn quick(limit: u64, entries: u64) -> Server {
    let cache = quick_cache::sync::Cache::with_weighter(entries as usize, limit, BySize);
    Box::new(move |it| {
        cache.get(&it.key).ok_or(()).map_err(|()| cache.insert(it.key, it.size)).is_ok()
    })
}

fn moka(limit: u64) -> Server {
    let builder = moka::sync::Cache::builder().max_capacity(limit);
    let builder = builder.weigher(|_, &size: &u64| size.try_into().unwrap_or(u32::MAX));
    let cache = builder.build_with_hasher(RandomState::default());
    Box::new(move |it| {
        let is_hit = cache.get(&it.key).is_some();
        if !is_hit {
            cache.insert(it.key, it.size);
            cache.run_pending_tasks();
        }
        is_hit
    })
}

/// For each contender, the percentages of the cost and of the bytes that hits saved.
type Row = [[f64; 2]; NAMES.len()];

/// One row for each share of the distinct keys' bytes that has room for 50 average entries.
fn rows(requests: &[Request]) -> Vec<Row> {
    let sizes: HashMap<_, _> = requests.iter().map(|it| (it.key, it.size)).collect();
    let (bytes, keys) = (sizes.values().sum::<u64>(), sizes.len() as u64);
    let sums = |hits: &mut dyn Iterator<Item = &Request>| {
        hits.fold([0.0; 2], |[cost, size], it| [cost + it.cost as f64, size + it.size as f64])
    };
    let all = sums(&mut requests.iter());
    let row = |percent: u64| {
        let limit = bytes * percent / 100;
        let [worth, adaptive, lru] =
            [Policy::Worth, Policy::Adaptive, Policy::Lru].map(|it| ours(it, limit));
        [worth, adaptive, gdsf(limit), quick(limit, keys * percent / 100), moka(limit), lru].map(
            |mut serve| {
                let saved = sums(&mut requests.iter().filter(|&&it| serve(it)));
                [0, 1].map(|at| 100.0 * saved[at] / all[at])
            },
        )
    };
    std::thread::scope(|scope| {
        let shares = SHARES.into_iter().filter(|percent| keys * percent / 100 >= 50);
        let workers: Vec<_> = shares.map(|percent| scope.spawn(move || row(percent))).collect();
        workers.into_iter().map(|it| it.join().expect("a contender panicked")).collect()
    })
}

fn print(
    title: &str,
    traces: impl ExactSizeIterator<Item = (String, Vec<Request>)>,
    shows_bytes: bool,
) -> Result<()> {
    let (mut table, mut all, steps) =
        (Table::new(title, &[&["workload"], &NAMES]), vec![], traces.len());
    let mut add = |name: &str, rows: &[Row]| {
        let mean = |column: usize, at: usize| {
            rows.iter().map(|row| row[column][at]).sum::<f64>() / rows.len() as f64
        };
        let cell = |column| {
            let bytes = shows_bytes.then(|| format!(" / {:.1}", mean(column, 1)));
            format!("{:.1}{}", mean(column, 0), bytes.unwrap_or_default())
        };
        table.row(&[&name], (0..NAMES.len()).map(cell));
    };
    for (step, (name, requests)) in traces.enumerate() {
        progress("worth", step, steps, &name);
        let rows = rows(&requests);
        if !rows.is_empty() {
            add(&name, &rows);
        }
        all.extend(rows);
    }
    add(&format!("mean of {} rows", all.len()), &all);
    Ok(table.print()?)
}

pub(crate) fn by_size(what: &str, traces: &[SizedTrace]) -> Result<()> {
    let title = format!(
        "Hit ratio / byte hit ratio on {what} under a limit in bytes, %: the mean over 2, 5, 10 and \
         25% of the distinct bytes."
    );
    let requests = traces.iter().map(|SizedTrace { trace, sizes }| {
        let requests = trace.requests.iter().zip(sizes);
        (trace.name.clone(), requests.map(|(&key, &size)| Request { key, size, cost: 1 }).collect())
    });
    print(&title, requests, true)
}

pub(crate) fn by_cost(what: &str, traces: &[Trace]) -> Result<()> {
    let title = format!(
        "Cost saved on {what}, %: the mean over 2, 5, 10 and 25% of the distinct keys. Each key has \
         a made-up cost from 1 to 1,024, which only Worth and GDSF know."
    );
    let request = |&key: &u64| Request { key, size: 1, cost: made_up_cost(key) };
    let requests =
        traces.iter().map(|it| (it.name.clone(), it.requests.iter().map(request).collect()));
    print(&title, requests, false)
}

pub(crate) fn speed() -> Result<()> {
    let title = "Millions of requests per second under each policy, at capacity 100,000.";
    let mut table = Table::new(title, &[&["load", "threads"], &NAMES[..2], &["ratio"]]);
    for load in [HITS, MIXED] {
        let streams = load.numbers(2);
        let runners = [Extras::WORTH, Extras::NONE]
            .map(|it| runner::<u64, Ours<u64>>(&streams, CAPACITY, it));
        for threads in [1, 2] {
            let results = race_for(&runners, threads, Duration::from_millis(20));
            table.row(&[&load.name, &threads], results.cells(1e6));
        }
    }
    Ok(table.print()?)
}

#[test]
fn gdsf_evicts_the_entry_with_the_least_uses_times_cost_over_size() {
    let mut serve = gdsf(10);
    let hits =
        [(1, 4, 4), (2, 4, 6), (1, 4, 4), (3, 4, 1), (1, 4, 4), (2, 4, 6), (4, 11, 9), (2, 4, 6)]
            .map(|(key, size, cost)| serve(Request { key, size, cost }));
    assert_eq!(hits, [false, false, true, false, true, false, false, true]);
}
