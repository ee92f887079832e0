//! The concurrent cache. It runs the user's code around the locked steps of its shards.

mod batch;
mod builder;
mod configure;
mod export;
mod handle;
mod import;
mod inspect;
mod load;
mod read;
mod remove;
mod report;
mod role;
mod update;
mod write;

pub use builder::Builder;
pub use export::Export;
pub use handle::{Cache, WeakCache};
pub use update::Change;
