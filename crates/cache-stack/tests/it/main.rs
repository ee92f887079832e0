//! The crates together, through the facade.

mod fleet;
mod formats;
mod interruptions;
mod memoized;
mod processes;
mod stores;
