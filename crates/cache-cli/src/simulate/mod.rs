//! `simulate`: a trace on the real cache, under each policy and size.

mod advice;
mod options;
mod replay;
mod report;
mod size;

use std::io::IsTerminal;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cache_stack::Policy;
use same_file::Handle;

use crate::output::{self, Output};
use crate::trace::{Amounts, Trace};
pub(crate) use options::Simulate;
use options::name;
use replay::{Tally, replay};
use report::{OPTIMUM, Results};
use size::Size;

const MOST_SIZES: usize = 200;
const USUAL_TTLS: [u64; 7] = [1, 10, 60, 600, 3_600, 86_400, 7 * 86_400];

/// `work` on each task, on up to `jobs` threads.
fn in_parallel<T: Sync>(tasks: &[T], jobs: usize, work: impl Fn(&T) -> Tally + Sync) -> Vec<Tally> {
    let mut results = vec![Tally::default(); tasks.len()];
    let queue = Mutex::new(tasks.iter().zip(&mut results));
    let next = || queue.lock().ok()?.next();
    std::thread::scope(|scope| {
        for _ in 0..jobs.min(tasks.len()) {
            scope
                .spawn(|| std::iter::from_fn(next).for_each(|(task, result)| *result = work(task)));
        }
    });
    results
}

pub(crate) fn run(options: &Simulate, out: &mut Output) -> Result<()> {
    ensure!(
        options.sizes.len().max(options.ttls.len()) <= MOST_SIZES,
        "--sizes and --ttls take at most {MOST_SIZES} sizes"
    );
    check_files(options)?;
    let (trace, amounts) = read(options, out.is_json)?;
    let sizes = size::limits(&options.sizes, &trace, &amounts)?;
    let has_amounts = !(amounts.sizes.is_empty() && amounts.costs.is_empty());
    let is_chosen = |policy: &&Policy| match &*options.policies {
        [] => has_amounts || **policy != Policy::Worth,
        chosen => chosen.contains(policy),
    };
    // `None` is the optimum, which has no simple rule when entries differ in size.
    let optimum = amounts.sizes.is_empty().then_some(None);
    let policies: Vec<_> =
        Policy::ALL.iter().filter(is_chosen).copied().map(Some).chain(optimum).collect();
    let tasks: Vec<_> =
        sizes.iter().flat_map(|&size| policies.iter().map(move |&policy| (size, policy))).collect();

    let (bar, future) = (output::progress("replaying"), optimum.map(|_| trace.future()));
    output::expect(&bar, tasks.len());
    let jobs =
        options.jobs.or_else(|| std::thread::available_parallelism().ok()).map_or(1, usize::from);
    let hits = in_parallel(&tasks, jobs, |&(size, policy)| {
        let best = || Tally {
            requests: future.as_ref().map_or(0, |it| it.best_hits(size)),
            ..Tally::default()
        };
        let hits = policy.map_or_else(best, |policy| replay(&trace, &amounts, policy, size, None));
        bar.inc(1);
        hits
    });
    let names = policies.iter().map(|policy| policy.map_or(OPTIMUM.into(), name)).collect();
    let real: Vec<_> = policies.iter().flatten().copied().collect();
    let advice = advice::of(&trace, &amounts, &sizes, &real, &hits);
    let ttls = lifetimes(options, &amounts);
    output::expect(&bar, ttls.len());
    let with_ttl = in_parallel(&ttls, jobs, |&ttl| {
        bar.inc(1);
        replay(&trace, &amounts, advice.policy, advice.size, ttl)
    });
    drop(bar);
    let ttls = ttls.into_iter().zip(with_ttl).collect();
    let results = Results { trace: &trace, amounts: &amounts, sizes, names, hits, advice, ttls };
    // The table is worth having even if the chart cannot be written, and the other way round.
    let drawn = options.svg.as_ref().map_or(Ok(()), |path| {
        let name = options
            .trace
            .file_name()
            .filter(|&name| name != "-")
            .map_or("standard input".into(), |name| name.to_string_lossy());
        std::fs::write(path, results.svg(&name)?)
            .with_context(|| format!("cannot write {}", path.display()))
    });
    let printed = results.print(out);
    drawn.and(printed)
}

fn check_files(options: &Simulate) -> Result<()> {
    let is_piped = options.trace == Path::new("-");
    if let Some(svg) =
        options.svg.as_ref().filter(|svg| svg.is_file()).and_then(|svg| Handle::from_path(svg).ok())
    {
        let trace = match &options.trace {
            _ if is_piped => Handle::stdin().ok(),
            path if path.is_file() => Handle::from_path(path).ok(),
            _ => None,
        };
        ensure!(trace != Some(svg), "--svg would overwrite the trace");
    }
    if is_piped && std::io::stdin().is_terminal() {
        output::warn("type one key on each line, and end with Ctrl-D; or name a file");
    }
    Ok(())
}

fn read(options: &Simulate, is_json: bool) -> Result<(Trace, Amounts)> {
    let mut wanted = options.amounts.clone();
    // A plain number means entries, unless the user has named a column of sizes.
    wanted.ignore_sizes |= options.sizes.iter().any(|size| matches!(size, Size::Count(_)));
    let (trace, amounts) = Trace::open_with_amounts(&options.trace, &options.syntax, &wanted)?;
    if is_json {
        output::warn(report::keys(&amounts));
    }
    trace.warnings.iter().for_each(|warning| output::warn(format_args!("warning: {warning}")));
    ensure!(
        options.ttls.is_empty() || !amounts.times.is_empty(),
        "--ttls needs the requests' times; name them with --time-column"
    );
    Ok((trace, amounts))
}

/// The lifetimes to try, and last none. There are none if the log has no times.
fn lifetimes(options: &Simulate, amounts: &Amounts) -> Vec<Option<Duration>> {
    let span =
        amounts.times.last().zip(amounts.times.first()).map_or(0.0, |(last, first)| last - first);
    let usual =
        USUAL_TTLS.into_iter().filter(|&seconds| seconds as f64 <= span).map(Duration::from_secs);
    let mut ttls = if options.ttls.is_empty() { usual.collect() } else { options.ttls.clone() };
    ttls.sort_unstable();
    ttls.dedup();
    let none = (!ttls.is_empty()).then_some(None);
    ttls.into_iter().map(Some).chain(none).collect()
}
