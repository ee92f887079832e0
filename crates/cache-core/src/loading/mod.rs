//! One load per key: who runs it, who waits for it, and when waiting would never end.

mod in_flight;
mod loaded;
mod runner;
mod waiters;

pub(crate) use in_flight::{InFlightId, InFlightTable, Purpose};
pub use loaded::Loaded;
pub(crate) use runner::Runner;
pub(crate) use waiters::{WaitOutcome, Waiters};
