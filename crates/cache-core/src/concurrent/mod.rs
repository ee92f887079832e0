//! Shards behind locks, under one limit: everything of a [`Cache`](crate::Cache) that happens with
//! a lock held.
//!
//! The only code of the user's that runs here is `Hash`, `Eq`, `Clone` and the clock. Whatever
//! leaves the cache is handed back, so that listeners and destructors run after unlocking.

mod budget;
mod copies;
mod due_times;
mod nesting;
mod precondition;
mod read;
mod read_needs;
mod remove;
mod saving;
mod shards;
mod split;
mod write;

pub(crate) use nesting::ReportingExpiry;
pub(crate) use precondition::Precondition;
pub(crate) use read::Unfinished;
pub(crate) use saving::{Cursors, Pinned};
#[cfg(test)]
pub(crate) use shards::SMALLEST_SHARD;
pub(crate) use shards::{Locked, Plan, Shards};
pub(crate) use write::Outcome;
