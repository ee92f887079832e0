//! Choosing a policy and a size from the results.

use cache_stack::Policy;

use super::replay::Tally;
use crate::trace::{Amounts, Trace};

/// Memory is worth doubling while that gains more than this share of the requests.
const WORTH_DOUBLING: f64 = 0.01;
/// Another policy must beat the default one by this much.
const WORTH_CHANGING: f64 = 0.005;

pub(super) struct Advice {
    pub(super) policy: Policy,
    pub(super) size: usize,
    /// Its share of the requests, or of their cost if the log has costs.
    pub(super) ratio: f64,
    /// The largest size that was tried is the best, and a larger one would gain more.
    pub(super) is_still_rising: bool,
}

/// `hits` has a row for each size, which starts with one for each of `policies`.
pub(super) fn of(
    trace: &Trace,
    amounts: &Amounts,
    sizes: &[usize],
    policies: &[Policy],
    hits: &[Tally],
) -> Advice {
    let (all, rows) =
        (Tally::of_all(trace, amounts), hits.chunks(hits.len() / sizes.len()).collect::<Vec<_>>());
    let ratio = |row: usize, column: usize| match rows[row][column] {
        hits if all.cost > 0.0 => hits.cost / all.cost,
        hits => hits.requests as f64 / all.requests as f64,
    };
    let merit = |column: usize| {
        let mean = (0..rows.len()).map(|row| ratio(row, column)).sum::<f64>() / rows.len() as f64;
        mean + if policies[column] == Policy::default() { WORTH_CHANGING } else { 0.0 }
    };
    let column = (0..policies.len())
        .rev()
        .max_by(|&a, &b| merit(a).total_cmp(&merit(b)))
        .unwrap_or_default();
    let is_enough = |&row: &usize| {
        let doublings = |larger: usize| (sizes[larger] as f64 / sizes[row] as f64).log2();
        (row + 1..rows.len()).all(|larger| {
            ratio(larger, column) - ratio(row, column) <= WORTH_DOUBLING * doublings(larger)
        })
    };
    let row = (0..rows.len()).find(is_enough).unwrap_or_default();
    let unreached = trace.requests.len() - trace.distinct - rows[rows.len() - 1][column].requests;
    let is_still_rising =
        row + 1 == rows.len() && unreached as f64 > WORTH_DOUBLING * all.requests as f64;
    Advice {
        policy: policies[column],
        size: sizes[row],
        ratio: ratio(row, column),
        is_still_rising,
    }
}
