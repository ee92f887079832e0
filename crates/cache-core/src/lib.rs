//! A fast concurrent in-memory cache, for sync and async code alike.
//!
//! ```
//! use std::time::Duration;
//! use cache_core::Cache;
//!
//! let cache: Cache<String, usize> =
//!     Cache::builder().max_entries(10_000).ttl(Duration::from_secs(60)).build();
//!
//! cache.insert("a".into(), 1);
//! assert_eq!(cache.get("a"), Some(1));
//!
//! // However many threads miss this key together, one of them runs the closure.
//! let length = cache.get_or_insert_with("hello".into(), || "hello".len());
//! assert_eq!(length, 5);
//! ```
//!
//! A [`Cache`] never holds more than its limit, and evicts nothing while below it. A dead entry
//! is invisible. It starts no thread and needs no runtime, unless you ask for work in the background.
//!
//! | To | See |
//! |---|---|
//! | cache in one thread, with references in place of clones | [`LocalCache`] |
//! | limit by count or weight, choose what is evicted | [`Builder`], [`Policy`] |
//! | keep the entries that are costly to lose | [`Policy::Worth`], [`Builder::cost`], [`Builder::cost_by_load_time`] |
//! | expire entries | [`Builder::ttl`], [`Builder::ttl_with`], [`Builder::time_to_idle`], [`ManualClock`] |
//! | load from a database or service that may be slow or down | [`LoadingCache`] |
//! | compute missing values once | [loading](Cache#loading), [in batches](Cache#loading-in-batches) |
//! | refresh early or serve stale values | [`Builder::refresh_after`], [`Builder::stale_while_refresh`], [`Builder::stale_on_error`] |
//! | learn a value's age, or ask the origin whether it has changed | [`Cache::get_aged`], [`Cache::revalidate`] |
//! | change a value atomically | [`Cache::update`] |
//! | read or remove many keys | [`Selector`] |
//! | observe | [listeners](Builder#listeners), [`Stats`] |
//! | start warm after a restart | [`saving`] |
//! | keep caches by name | [`Registry`] |
//!
//! # Features
//!
//! All but `metrics` and `tokio` are on by default.
//!
//! - `glob`: select keys with a `Glob`.
//! - `metrics`: `Stats::publish`, for the `metrics` crate.
//! - `regex`: select keys with a `Regex`.
//! - `serde`: read a [`CacheConfig`] from data, and write [`Stats`].
//! - `tokio`: a [`LoadingCache`] runs an async loader on the tokio runtime.

#![allow(clippy::inline_always, reason = "a hit and an insert are each meant to be one function")]

mod api;
mod background;
mod clock;
mod concurrent;
mod delivery;
mod expiry;
mod hasher;
mod heap_size;
pub mod loading;
#[cfg(test)]
mod model_checks;
mod policy;
mod raw;
mod registry;
mod select;
mod shard;
mod stats;
mod sync;
mod system_time;
mod table;
mod tags;
mod time;
mod ttl;

pub mod saving {
    //! What a [`Cache`](crate::Cache) hands over so that another can go on in its place: see
    //! [`Cache::export`](crate::Cache::export) and [`Cache::import`](crate::Cache::import).
    //!
    //! You need these only to keep a cache somewhere other than in a file. For a file, use `Persist`
    //! from `cache-stack` or `cache-tier`.

    pub use crate::api::{Export, SavedCache, SavedEntry};
    pub use crate::policy::{Standing, Tuning};
}

#[doc(hidden)]
pub mod internal {
    //! What only the other crates of this workspace use. It changes without notice.

    pub use crate::api::{
        CheckDue, LifetimeRules, LogPosition, Staleness, TopTier, get_unless_due, revalidate,
        revalidate_async,
    };
}

pub use api::{
    Builder, Cache, Change, EntryRef, LoadError, LoadTarget, LoadingBuilder, LoadingCache,
    LocalBuilder, LocalCache, LocalIntoIter, LocalIter, LocalIterMut, Lookup, PendingCopy,
    PendingWrite, TooLarge, WeakCache, WriteError,
};
pub use clock::{Clock, ManualClock, SystemClock};
pub use equivalent::Equivalent;
pub use hasher::DefaultHashBuilder;
pub use heap_size::HeapSize;
pub use loading::{Aged, Fetched, Loaded};
pub use policy::Policy;
pub use raw::disable_membarrier;
#[cfg(feature = "regex")]
pub use regex::{Error as RegexError, Regex};
pub use registry::{CacheConfig, Registry, RegistryError};
pub use select::Selector;
#[cfg(feature = "glob")]
pub use select::{Glob, GlobError};
pub use shard::RemovalCause;
pub use stats::{Counter, Counters, Stats, StatsControl, StatsState};
pub use ttl::Ttl;
