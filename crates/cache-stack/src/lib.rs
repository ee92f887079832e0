//! The whole toolkit behind one dependency. This crate only re-exports.
//!
//! ```
//! # #[cfg(feature = "memo")] {
//! use cache_stack::{Cache, memoize};
//!
//! #[memoize]
//! fn square(n: u64) -> u64 {
//!     n * n
//! }
//!
//! let cache = Cache::new(100);
//! cache.insert("gross", square(12));
//! assert_eq!(cache.get("gross"), Some(144));
//! # }
//! ```
//!
//! | Feature | Default | Gives |
//! |---|---|---|
//! | `memo` | yes | `#[memoize]` and `Memoized` |
//! | `disk` | yes | `DiskCache` |
//! | `token`, `yaml` | yes | `TokenCache`, and its YAML export and import |
//! | `tier` | with any store | `Tiered`, `Persist`, the `Store` contract and the codecs |
//! | `redis`, `redis-tls` | no | `RedisStore`, and TLS for it |
//! | `zstd` | no | compressed entries in a `DiskCache` |
//! | `metrics` | no | `Stats::publish` |
//! | `json`, `bincode` | no | those codecs |
//! | `tokio` | no | async calls on the stores, and async loaders on the tokio runtime |
//! | `glob`, `regex`, `serde` | yes | the features of the same names in `cache-core` |

pub use cache_core::*;
#[cfg(feature = "disk")]
pub use cache_disk::{
    DiskBuilder, DiskCache, DiskError, EntryFile, EntryReader, EntryWriter, Evict, FileInfo,
    FileState, OnMiss,
};
#[cfg(feature = "memo")]
#[doc(hidden)]
pub use cache_memo::__memoize;
#[cfg(feature = "memo")]
pub use cache_memo::{
    Fallible, Fingerprint, Memoized, Plain, SharedCache, SharedKey, SharedValue, memoize,
};
#[cfg(feature = "redis")]
pub use cache_redis::{RedisBuilder, RedisError, RedisStore};
#[cfg(feature = "tier")]
pub use cache_tier::{
    Codec, CodecError, HasNamespace, Hold, Inspector, Lease, MemoryOnly, Named, Persist,
    PersistError, PersistErrorKind, PruneReason, Pruned, Record, SavedFile, SavedRecord, Store,
    StoreError, TierError, TierKey, TierStats, TierValue, Tiered, TieredBuilder, Unnamed,
    conformance, store_kit, untagged,
};
#[cfg(feature = "token")]
pub use cache_token::{
    Compressor, CompressorError, Data, Entry, EntryInfo, Format, Imported, JsonCompressor, Key,
    NewEntry, PruneLimits, TokenBuilder, TokenCache, TokenError, Tokens, Transaction, Verified,
    rusqlite,
};
