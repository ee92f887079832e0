//! Replays request streams: `get`, and on a miss `insert`.

use anyhow::Result;
use cache_bench::contenders::{Contender, Extras, Key, NAMES};
use cache_bench::each_contender;
use cache_bench::trace::Trace;

use crate::table::{Table, progress};

/// Each contender's hit ratio in percent, unless it cannot have exactly this capacity.
pub(crate) type Row = [Option<f64>; NAMES.len()];

/// Prints the table, and returns each trace's rows.
pub(crate) fn run(what: &str, traces: &[Trace]) -> Result<Vec<Vec<Row>>> {
    let mut results = Vec::new();
    for (step, trace) in traces.iter().enumerate() {
        progress("hit-ratio", step, traces.len(), &trace.name);
        results.push(std::thread::scope(|scope| {
            let row = |capacity| each_contender!(replay::<u64>(&trace.requests, capacity));
            let spawn = |capacity| scope.spawn(move || row(capacity));
            let workers: Vec<_> = trace.capacities().into_iter().map(spawn).collect();
            workers.into_iter().map(|it| it.join().expect("a contender panicked")).collect()
        }));
    }
    let rows: Vec<Row> = results.concat();
    let columns = complete_columns(&rows);
    let cells = |of: &dyn Fn(usize) -> f64| -> Vec<String> {
        columns.iter().map(|&column| format!("{:.2}", of(column))).collect()
    };
    let names: Vec<_> = columns.iter().map(|&column| NAMES[column]).collect();
    let mut table =
        Table::new(format!("Hit ratio on {what}, %"), &[&["workload", "capacity"], &names]);
    let ratio = |row: &Row, column: usize| row[column].unwrap_or_default();
    for (trace, rows) in traces.iter().zip(&results) {
        for (capacity, row) in trace.capacities().iter().zip(rows) {
            table.row(&[&trace.name, capacity], cells(&|column| ratio(row, column)));
        }
    }
    let mean = |column| rows.iter().map(|row| ratio(row, column)).sum::<f64>() / rows.len() as f64;
    let lead = |row, column| ratio(row, column) - ratio(row, NAMES.len() - 1);
    let worst = |column| rows.iter().map(|row| lead(row, column)).fold(f64::MAX, f64::min);
    table.row(&[&format!("mean of {} rows", rows.len()), &""], cells(&mean));
    table.row(&[&"worst row against lru", &""], cells(&worst));
    table.print()?;
    Ok(results)
}

/// The contenders that have a figure in every row.
pub(crate) fn complete_columns(rows: &[Row]) -> Vec<usize> {
    (0..NAMES.len()).filter(|&column| rows.iter().all(|row| row[column].is_some())).collect()
}

fn replay<K: Key, C: Contender<K>>(requests: &[K], capacity: usize) -> Option<f64> {
    let cache = (C::room(capacity) == capacity).then(|| C::build(capacity, Extras::NONE))?;
    let mut hits = 0_u64;
    for key in requests {
        if cache.request(key) {
            hits += 1;
        } else {
            cache.settle();
        }
    }
    Some(100.0 * hits as f64 / requests.len() as f64)
}
