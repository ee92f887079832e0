//! The single-threaded cache: one shard, with no lock.

mod builder;
mod cache;
mod iter;
mod load;
mod read;
mod remove;
mod write;

pub use builder::LocalBuilder;
pub use cache::LocalCache;
pub use iter::{LocalIntoIter, LocalIter, LocalIterMut};
