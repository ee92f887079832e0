//! [`Tiered`] puts a memory cache over any list of stores. This crate also has what the stores
//! share: the [`Store`] contract, the [`Codec`]s that turn values into bytes, and the
//! [`store_kit`] for writing your own. [`Persist`] saves a memory cache to a file and restores it.
//!
//! ```
//! use cache_tier::{Cache, Tiered};
//!
//! // Add `.store(..)` for each of cache-disk, cache-token, cache-redis or your own.
//! let users: Tiered<String, u64> = Tiered::builder(Cache::new(10_000)).namespace("users").build();
//! users.insert("root".into(), 0)?;
//! assert_eq!(users.get("root"), Some(0));
//! # Ok::<(), cache_tier::TierError>(())
//! ```
//!
//! # Features
//!
//! - `glob` (default): removal by glob.
//! - `json`, `bincode`: those codecs.
//! - `tokio`: calls that end in `_async`, and leave the executor's threads free.

#[doc(hidden)]
pub mod internal;
mod persist;
mod pruned;
mod record;
mod std_types;
#[path = "store/mod.rs"]
pub mod store_kit;
mod tiered;

pub use cache_core::*;
pub use persist::{Persist, PersistError, PersistErrorKind, SavedFile, SavedRecord};
pub use pruned::{PruneReason, Pruned};
pub use record::{Codec, CodecError, untagged};
pub use store_kit::conformance;
pub use store_kit::contract::{Hold, Lease, Record, Store, StoreError};
pub use tiered::{
    HasNamespace, Inspector, MemoryOnly, Named, TierError, TierKey, TierStats, TierValue, Tiered,
    TieredBuilder, Unnamed,
};
