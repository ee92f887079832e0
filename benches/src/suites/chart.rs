//! Drawing mean hit ratios by capacity, beside the best possible.

use anyhow::{Result, ensure};
use cache_bench::contenders::NAMES;
use cache_bench::trace::{SHARES, Trace};
use cache_cli::chart::Chart;
use cache_cli::trace::Syntax;

use super::hit_ratio::{Row, complete_columns};

/// An SVG of the means over the traces that have every capacity.
pub(crate) fn draw(what: &str, traces: &[Trace], results: &[Vec<Row>]) -> Result<String> {
    let columns = complete_columns(&results.concat());
    let traces: Vec<_> =
        traces.iter().zip(results).filter(|(_, rows)| rows.len() == SHARES.len()).collect();
    ensure!(!traces.is_empty(), "a chart needs a trace with 2,500 distinct keys or more");
    let mut optimum = [0.0; SHARES.len()];
    for (trace, _) in &traces {
        let lines = trace.requests.iter().flat_map(|key| format!("{key}\n").into_bytes());
        let lines: Vec<_> = lines.collect();
        let future = cache_cli::trace::Trace::read(&*lines, &Syntax::default())?.future();
        for (best, capacity) in optimum.iter_mut().zip(trace.capacities()) {
            *best += 100.0 * future.best_hits(capacity) as f64
                / (trace.requests.len() * traces.len()) as f64;
        }
    }
    let curve = |column: usize| {
        let sum = |at: usize| traces.iter().filter_map(|(_, rows)| rows[at][column]).sum::<f64>();
        let means = (0..SHARES.len()).map(|at| sum(at) / traces.len() as f64);
        (NAMES[column].to_owned(), means.collect())
    };
    Chart {
        title: &format!("Mean hit ratio on {} {what}", traces.len()),
        unit: "capacity, % of the distinct keys",
        sizes: &SHARES,
        curves: &columns.into_iter().map(curve).collect::<Vec<_>>(),
        optimum: &optimum,
    }
    .svg()
}
