//! A log once it is read.

/// A list of requests.
#[derive(Debug, Default)]
pub struct Trace {
    /// Each key as a number, given in the order of first appearance.
    pub requests: Vec<u32>,
    /// The number of different keys.
    pub distinct: usize,
    /// What the user should know about how it was read.
    pub warnings: Vec<String>,
}
