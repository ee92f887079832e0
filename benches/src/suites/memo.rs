//! Hits of a memoized function, beside the `cached` crate's two bounded macros.

use std::hint::black_box;

use cache_bench::workload::{Zipf, scatter};
use cache_memo::memoize;
use cached::macros::{cached, concurrent_cached};

use crate::load::text_key;
use crate::race::{Runner, race, streaming};
use crate::table::{Table, progress};

const KEYS: usize = 50_000;

#[memoize(max_entries = 100_000)]
fn ours_number(n: u64) -> u64 {
    n + 1
}

#[cached(max_size = 100_000)]
fn cached_number(n: u64) -> u64 {
    n + 1
}

#[concurrent_cached(max_size = 100_000)]
fn sharded_number(n: u64) -> u64 {
    n + 1
}

#[memoize(max_entries = 100_000)]
fn ours_text(text: &str) -> usize {
    text.len()
}

#[cached(max_size = 100_000)]
fn cached_text(text: &str) -> usize {
    text.len()
}

#[concurrent_cached(max_size = 100_000)]
fn sharded_text(text: &str) -> usize {
    text.len()
}

pub(crate) fn run() -> anyhow::Result<()> {
    let zipf = Zipf::new(KEYS, 0.99);
    let ranks = |seed| zipf.stream(seed).take(1 << 20);
    let keys: Vec<String> = (0..KEYS as u64).map(text_key).collect();
    let numbers: [Vec<u64>; 2] = [1, 2].map(|seed| ranks(seed).map(scatter).collect());
    let texts: [Vec<&str>; 2] =
        [1, 2].map(|seed| ranks(seed).map(|rank| &*keys[rank as usize]).collect());
    let rows = [
        (
            "u64",
            [
                warm(&numbers, ours_number),
                warm(&numbers, cached_number),
                warm(&numbers, sharded_number),
            ],
        ),
        ("&str", [warm(&texts, ours_text), warm(&texts, cached_text), warm(&texts, sharded_text)]),
    ];

    let title = "Millions of hits per second of a memoized function: room for 100,000, Zipf 0.99 \
                 over 50,000 arguments";
    let header =
        ["argument", "threads", "#[memoize]", "#[cached]", "#[concurrent_cached]", "to #[cached]"];
    let mut table = Table::new(title, &[&header]);
    for (step, (argument, runners)) in rows.iter().enumerate() {
        progress("memo", step, rows.len(), argument);
        for threads in [1, 2] {
            table.row(&[argument, &threads], race(runners, threads).cells(1e6));
        }
    }
    Ok(table.print()?)
}

fn warm<'a, A: Copy + Sync, R>(
    streams: &'a [Vec<A>],
    function: impl Fn(A) -> R + Sync + 'a,
) -> Runner<'a> {
    for &argument in streams.iter().flatten() {
        function(argument);
    }
    streaming(streams, move |&argument| _ = black_box(function(argument)))
}
