//! Counting what a cache does.

mod control;
mod per_thread;
mod snapshot;

pub use control::{Counters, StatsControl, StatsState};
pub use per_thread::Counter;
pub use snapshot::Stats;
