//! Requests per second, and the slowest of them: `get`, and on a miss `insert`.

use std::borrow::Borrow;
use std::time::Duration;

use anyhow::Result;
use cache_bench::contenders::{Extras, Key, Moka, NAMES, Ours, Quick, QuickWeighted};
use cache_bench::each_contender;
use cache_bench::workload::scatter;

use crate::calls::Calls;
use crate::load::{CAPACITY, HITS, Load, MIXED, Server, keyed, runner, text_key, warmed};
use crate::race::{in_bursts, race_for};
use crate::table::{Table, progress};

const TURN: Duration = Duration::from_millis(20);

/// The last has no options, and the one before it has `String` keys.
const SET_UPS: [(&str, Extras); 5] = [
    ("TTL, statistics", Extras::TTL),
    ("time to idle", Extras::IDLE),
    ("weights", Extras::WEIGHTS),
    ("String, weights, TTL, statistics", Extras::SERVICE),
    ("no options", Extras::NONE),
];

pub(crate) fn run() -> Result<()> {
    let loads = [HITS, MIXED].map(|load| (load, load.ranks(2)));
    set_ups(&loads)?;
    all_peers(&loads)
}

fn set_ups(loads: &[(Load, Vec<Vec<u64>>)]) -> Result<()> {
    let title = "Millions of requests per second, at capacity 100,000. Keys follow Zipf 0.99 over \
                 50,000 (hits) or 2,000,000 (mixed).\nquick_cache has only weights, and moka all \
                 but statistics. The times of single requests are for the three caches in order.";
    let times = ["to quick_cache", "99.9%, µs", "longest, µs"];
    let mut table = Table::new(title, &[&["set-up", "load", "threads"], &NAMES[..3], &times]);
    let (texts, mut ratios): (Vec<_>, _) = ((0..MIXED.keys as u64).map(text_key).collect(), vec![]);
    for (step, (name, extras)) in SET_UPS.into_iter().enumerate() {
        progress("throughput", step, SET_UPS.len() + 1, name);
        if step == SET_UPS.len() - 1 {
            summarize(&mut table, &ratios);
        }
        for (load, ranks) in loads {
            let labels = (name, load.name);
            ratios.extend(if name.starts_with("String") {
                let streams = keyed(ranks, |rank| &texts[rank as usize]);
                compare::<String, _>(&mut table, labels, &streams, extras)
            } else {
                compare::<u64, _>(&mut table, labels, &keyed(ranks, scatter), extras)
            });
        }
    }
    Ok(table.print()?)
}

/// Adds the rows for one and for two threads, and returns their ratios to `quick_cache`.
fn compare<K: Key, T: Borrow<K> + Sync>(
    table: &mut Table,
    (name, load): (&str, &str),
    streams: &[Vec<T>],
    extras: Extras,
) -> [f64; 2] {
    let quick =
        if extras.weights { warmed::<K, QuickWeighted<K>, T> } else { warmed::<K, Quick<K>, T> };
    let servers = [warmed::<K, Ours<K>, T>, quick, warmed::<K, Moka<K>, T>]
        .map(|warmed| warmed(streams, CAPACITY, extras));
    let runners = servers.each_ref().map(|serve| in_bursts(streams, serve));
    [1, 2].map(|threads| {
        let results = race_for(&runners, threads, TURN);
        let mut calls = time_calls(&servers, &streams[..threads]);
        let times = [(999, 1), (1_000, 0)].map(|(per_mille, decimals)| {
            let micros = calls.each_mut().map(|it| it.quantile(per_mille).as_secs_f64() * 1e6);
            micros.map(|time| format!("{time:.decimals$}")).join(" / ")
        });
        table.row(&[&name, &load, &threads], results.cells(1e6).into_iter().chain(times));
        results.ratio()
    })
}

/// 100,000 requests on each thread, in turns.
fn time_calls<T: Sync>(servers: &[Server<'_, T>; 3], streams: &[Vec<T>]) -> [Calls; 3] {
    const REQUESTS: usize = 25_000;
    let mut all: [Calls; 3] = Default::default();
    for turn in 0..4 {
        // The one- and two-thread rows share a cache, so they take different stretches.
        let start = (4 * streams.len() + turn) * REQUESTS;
        let lists: Vec<_> = streams.iter().map(|stream| &stream[start..][..REQUESTS]).collect();
        for (serve, calls) in servers.iter().zip(&mut all) {
            calls.time(&lists, |key| serve(std::slice::from_ref(key)));
        }
    }
    all
}

fn summarize(table: &mut Table, ratios: &[f64]) {
    let mean = (ratios.iter().copied().map(f64::ln).sum::<f64>() / ratios.len() as f64).exp();
    let ratios = || ratios.iter().copied();
    let (worst, best) = (ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
    for (what, ratio) in [("geometric mean", mean), ("worst", worst), ("best", best)] {
        let blanks = std::iter::repeat_n(String::new(), 5);
        table.row(&[&format!("{what} of the above")], blanks.chain([format!("{ratio:.2}x")]));
    }
}

fn all_peers(loads: &[(Load, Vec<Vec<u64>>)]) -> Result<()> {
    progress("throughput", SET_UPS.len(), SET_UPS.len() + 1, "all peers");
    let title = "Millions of requests per second beside every peer, with a TTL and statistics. Of \
                 the peers only moka and mini-moka have a TTL, and scc holds 131,072 entries.";
    let mut table = Table::new(title, &[&["load", "threads"], &NAMES, &["to quick_cache"]]);
    for (load, ranks) in loads {
        let streams = keyed(ranks, scatter);
        let runners = each_contender!(runner::<u64>(&streams, CAPACITY, Extras::TTL));
        for threads in [1, 2] {
            table.row(&[&load.name, &threads], race_for(&runners, threads, TURN).cells(1e6));
        }
    }
    Ok(table.print()?)
}
