//! What you need to extend loading: to run loads on [threads of your own](Spawner), to give a
//! [`LoadingCache`](crate::LoadingCache) a [`Loader`] that sets lifetimes, or to put
//! [stores](Backing) under a cache, as `Tiered` does.
//!
//! One state machine decides, for every load in these crates, who loads, who waits, what is served
//! meanwhile and whether the result may be stored. A store only carries out the steps that it is
//! [asked](Request) to.

mod backing;
mod call;
mod in_flight;
mod key_load;
mod key_versions;
mod loaded;
mod loader;
mod machine;
mod options;
mod runner;
mod scheduler;
mod turns;
mod wait_graph;
mod waiters;

pub use backing::{Backing, Replies, Reply, Request};
pub(crate) use call::{Background, Call, Failure, Mode, Values};
pub(crate) use in_flight::{InFlightId, InFlightTable, Purpose};
pub(crate) use key_load::{Began, Kept, KeyLoad, Memory, Old, Source, Trust};
pub(crate) use key_versions::{KeyVersion, KeyVersions};
pub use loaded::{Aged, Fetched, Loaded};
pub(crate) use loader::Function;
pub use loader::Loader;
pub(crate) use machine::{Holding, Plan, Role, Situation};
pub use options::LoadOptions;
pub(crate) use runner::Runner;
pub(crate) use scheduler::{Job, Scheduler, Slot};
pub(crate) use turns::Turn;
pub(crate) use waiters::{Joined, Limits, Outcome, SharedError, Waiters};

pub use crate::background::{BlockingWork, Housekeeper, Spawner, Task, block_on, sleep};
