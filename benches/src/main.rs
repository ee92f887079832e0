//! `cargo xtask bench`: tables of hit ratio, speed and memory, beside the peers.

// Without that feature some helpers have no caller, and several suites are the same error.
#![cfg_attr(not(feature = "full"), allow(dead_code, clippy::match_same_arms))]

mod calls;
mod load;
mod race;
mod suites;
mod table;

use std::path::{Path, PathBuf};

use anyhow::Result;
use cache_bench::trace::{SizedTrace, Trace};
use cache_bench::workload;
use clap::{Parser, ValueEnum};

#[global_allocator]
static ALLOCATOR: test_support::heap::Counting = test_support::heap::Counting;

/// Work that needs the `full` feature, which `cargo xtask bench` turns on when it is needed.
macro_rules! if_full {
    ($work:expr) => {{
        #[cfg(feature = "full")]
        let result = $work;
        #[cfg(not(feature = "full"))]
        let result = Err(anyhow::anyhow!("this needs the feature `full` of cache-bench"));
        result
    }};
}

/// Measures cache-stack beside its peers. Tables go to standard output, progress to standard error.
///
/// The suites from `keys` on, and the options, first build SQLite and Redis, which takes minutes.
#[derive(Parser)]
#[command(name = "cargo xtask bench", bin_name = "cargo xtask bench")]
struct Options {
    /// The part to run [default: throughput, local, hit-ratio, worth and memory]
    suite: Option<Suite>,

    /// Also replay each NAME.keys or NAME.keys.xz in this folder: one key per line. And each
    /// NAME.sized or NAME.sized.xz in it or in its folder `sized`: a key and a size per line
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,

    /// Draw the mean hit ratios to this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// Also store each NAME.jsonl or NAME.jsonl.xz in this folder: one JSON value per line
    #[arg(long, value_name = "DIR")]
    corpora: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Every suite; it takes about a quarter of an hour
    All,
    /// Requests per second and the slowest requests, with and without options, on 1 and 2 threads
    Throughput,
    /// Requests per second of the caches that have no lock
    Local,
    /// The share of requests that hit, on generated workloads and on traces
    HitRatio,
    /// Hits under a limit in bytes, cost saved, and speed, when evicting by worth
    Worth,
    /// Heap bytes per entry, after churn
    Memory,
    /// The share of reads that hit under writes, scans, TTLs and changing limits, beside LRU
    Patterns,
    /// Up to 256 threads, small caches, and exact LRU
    Threads,
    /// The slowest inserts while a cache grows
    Latency,
    /// What a hit costs under three layouts of entries
    Layout,
    /// Sequential, strided and prefixed keys beside random ones
    Keys,
    /// What 200 callers see while their origin turns slow, fails and recovers
    Service,
    /// Hit ratio after a save and a restore, and their time, memory and stalls
    Warm,
    /// Time and peak memory of each job, at two sizes
    Growth,
    /// Hits of a memoized function
    Memo,
    /// Reads and writes of the disk cache, in the system's temporary directory
    Disk,
    /// File size and speed of the SQLite cache
    Token,
    /// What tiers add to a memory hit, and the Redis store to the bare client
    Tier,
}

const GENERATED: &str = "generated workloads";

fn main() -> Result<()> {
    #[cfg(feature = "full")]
    if let Ok(job) = std::env::var(suites::growth::JOB) {
        return suites::growth::work(&job);
    }
    let options = Options::parse();
    let traces = options.traces.as_deref().map(read_traces).transpose()?;
    let mut chosen =
        vec![Suite::Throughput, Suite::Local, Suite::HitRatio, Suite::Worth, Suite::Memory];
    match options.suite {
        Some(Suite::All) => chosen = Suite::value_variants().to_vec(),
        Some(suite) => chosen = vec![suite],
        None => chosen.extend(options.corpora.is_some().then_some(Suite::Token)),
    }
    chosen.into_iter().try_for_each(|suite| run(suite, &options, traces.as_deref()))
}

fn run(suite: Suite, options: &Options, traces: Option<&[Trace]>) -> Result<()> {
    match suite {
        Suite::All => Ok(()),
        Suite::Throughput => suites::throughput::run(),
        Suite::Local => suites::local::run(),
        Suite::HitRatio => hit_ratio(traces, options.chart.as_deref()),
        Suite::Worth => worth(traces, options.traces.as_deref()),
        Suite::Memory => suites::memory::run(),
        Suite::Patterns => suites::patterns::run(),
        Suite::Threads => suites::threads::run(),
        Suite::Latency => suites::latency::run(),
        Suite::Layout => suites::layout::run(),
        Suite::Keys => if_full!(suites::keys::run()),
        Suite::Service => if_full!(suites::service::run()),
        Suite::Warm => if_full!(suites::warm::run(traces)),
        Suite::Growth => if_full!(suites::growth::run()),
        Suite::Memo => if_full!(suites::memo::run()),
        Suite::Disk => if_full!(suites::disk::run()),
        Suite::Token => if_full!(suites::token::run(options.corpora.as_deref())),
        Suite::Tier => if_full!(suites::tier::run()),
    }
}

#[cfg_attr(not(feature = "full"), expect(unused_variables))]
fn read_traces(dir: &Path) -> Result<Vec<Trace>> {
    if_full!(cache_bench::lines::read_traces(dir))
}

#[cfg_attr(not(feature = "full"), expect(unused_variables))]
fn read_sized_traces(dir: &Path) -> Result<Vec<SizedTrace>> {
    if_full!(cache_bench::lines::read_sized_traces(dir))
}

/// Each table is of the traces, if there are any of its kind.
fn worth(traces: Option<&[Trace]>, dir: Option<&Path>) -> Result<()> {
    let sized = dir.map(read_sized_traces).transpose()?.unwrap_or_default();
    if sized.is_empty() {
        let sized: Vec<_> =
            workload::generated().into_iter().map(workload::with_made_up_sizes).collect();
        suites::worth::by_size("generated workloads with made-up sizes", &sized)?;
    } else {
        suites::worth::by_size("traces", &sized)?;
    }
    match traces {
        Some(traces) => suites::worth::by_cost("traces", traces)?,
        None => suites::worth::by_cost(GENERATED, &workload::generated())?,
    }
    suites::worth::speed()
}

/// The chart is of the traces, if there are any.
#[cfg_attr(not(feature = "full"), expect(unused_variables))]
fn hit_ratio(traces: Option<&[Trace]>, chart: Option<&Path>) -> Result<()> {
    let generated = workload::generated();
    let mut last = (GENERATED, &*generated, suites::hit_ratio::run(GENERATED, &generated)?);
    if let Some(traces) = traces {
        last = ("traces", traces, suites::hit_ratio::run("traces", traces)?);
    }
    let (what, traces, results) = last;
    let Some(path) = chart else { return Ok(()) };
    if_full!(Ok(std::fs::write(path, suites::chart::draw(what, traces, &results)?)?))
}
