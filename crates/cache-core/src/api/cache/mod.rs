//! The concurrent cache. It runs the user's code around the locked steps of its shards.

mod aged;
mod batch;
mod builder;
mod claim;
mod configure;
mod confirmation;
mod copying;
mod entry_ref;
mod export;
mod extend;
mod handle;
mod import;
mod inspect;
mod load;
mod pending;
mod read;
mod remove;
mod report;
mod tags;
mod top_tier;
mod update;
mod write;

pub use aged::{revalidate, revalidate_async};
pub(super) use batch::found_in;
pub use builder::Builder;
pub use confirmation::LogPosition;
pub use copying::PendingCopy;
pub use entry_ref::EntryRef;
pub use export::Export;
pub use handle::{Cache, WeakCache};
pub use pending::PendingWrite;
pub use top_tier::{CheckDue, LifetimeRules, Staleness, TopTier, get_unless_due};
pub use update::Change;
