//! One whole single-threaded cache: a table, an eviction policy, deadlines and weights, kept in
//! step. A [`LocalCache`](crate::LocalCache) is one shard, and a [`Cache`](crate::Cache) is several,
//! each behind a lock.
//!
//! The only code of the user's that runs here is a key's `Eq` and the clock, and neither runs
//! during a change. Entries that leave are handed to the caller, and never dropped.

mod entries;
mod export;
mod read;
mod remove;
mod removed;
mod resize;
mod restore;
mod size;
mod state;
mod write;

pub(crate) use export::{Cursor, Exported};
pub(crate) use read::{Found, Order, Want};
pub(crate) use remove::PURGE_STEPS;
pub use removed::RemovalCause;
pub(crate) use removed::{Removals, Removed};
pub(crate) use size::Size;
pub(crate) use state::Shard;
pub(crate) use write::{Details, NewEntry};
