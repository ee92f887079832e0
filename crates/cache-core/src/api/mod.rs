//! What a user calls.

mod cache;
mod listeners;
mod loading_cache;
mod local;
mod saved;
mod settings;
mod too_large;

pub use cache::{Builder, Cache, Change, EntryRef, Export, PendingCopy, PendingWrite, WeakCache};
pub use cache::{
    CheckDue, LifetimeRules, LogPosition, Staleness, TopTier, get_unless_due, revalidate,
    revalidate_async,
};
pub use listeners::Lookup;
pub use loading_cache::{LoadError, LoadTarget, LoadingBuilder, LoadingCache, WriteError};
pub use local::{LocalBuilder, LocalCache, LocalIntoIter, LocalIter, LocalIterMut};
pub use saved::{SavedCache, SavedEntry};
pub use too_large::TooLarge;
