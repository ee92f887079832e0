//! Recorded request streams.

use std::collections::HashSet;

/// The capacities that are measured, in percent of the distinct keys.
pub const SHARES: [usize; 5] = [2, 5, 10, 25, 50];

/// A named list of requests.
#[derive(Debug)]
pub struct Trace {
    /// What the tables call it.
    pub name: String,
    /// The keys, in the order they are asked for.
    pub requests: Vec<u64>,
}

/// A trace whose entries differ in size.
#[derive(Debug)]
pub struct SizedTrace {
    /// Its name and its keys.
    pub trace: Trace,
    /// The bytes of each request.
    pub sizes: Vec<u64>,
}

impl Trace {
    /// 2, 5, 10, 25 and 50% of the distinct keys, leaving out sizes under 50.
    pub fn capacities(&self) -> Vec<usize> {
        let distinct = self.requests.iter().collect::<HashSet<_>>().len();
        let sizes = SHARES.map(|percent| distinct * percent / 100);
        sizes.into_iter().filter(|&size| size >= 50).collect()
    }
}
