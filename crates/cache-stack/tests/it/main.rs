//! The crates together, through the facade.

mod ages;
mod changes;
mod fleet;
mod formats;
mod identity;
mod interruptions;
mod memoized;
mod processes;
mod stores;
