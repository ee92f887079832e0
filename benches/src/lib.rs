//! What the benchmark tables and the Criterion benchmarks share.

pub mod contenders;
#[cfg(feature = "full")]
pub mod lines;
pub mod patterns;
pub mod trace;
pub mod workload;
