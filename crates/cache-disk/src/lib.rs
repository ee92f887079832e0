//! A bounded cache of files that processes share, and that never returns wrong bytes.
//!
//! ```
//! use std::time::Duration;
//! use cache_disk::DiskCache;
//!
//! # let dir = tempfile::tempdir()?;
//! let disk = DiskCache::builder()
//!     .dir(&dir)
//!     .max_bytes(1 << 30)
//!     .max_age(Duration::from_secs(3600))
//!     .open()?;
//!
//! disk.insert("any key", b"bytes")?;
//! assert_eq!(disk.get("any key")?, Some(b"bytes".to_vec()));
//!
//! // However many processes miss this key together, one of them runs the closure.
//! let primes: Vec<u8> = disk.get_or_insert_data_with("primes", || vec![2, 3, 5])?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each entry is one file, written under a temporary name and renamed, with a checksum. A read
//! gives a whole value or a miss, whatever other processes do and whenever they are killed. Only
//! the cache's own files are ever deleted, and symbolic links in its directory are not followed.
//!
//! [`DiskBuilder`] has the options and the rules of pruning.
//!
//! # Features
//!
//! - `tokio`: calls that end in `_async`, and leave the executor's threads free.
//! - `glob` (default): removal by glob.
//! - `zstd`: compressed entries.
//! - `json`, `bincode`: those [`Codec`]s.

#[cfg(feature = "tokio")]
mod asynchronous;
#[cfg(feature = "tokio")]
mod blocking;
mod builder;
mod cache;
mod compression;
mod directory;
mod durability;
mod error;
mod format;
mod index;
mod inspect;
mod journal;
mod lifetime;
mod limits;
mod listing;
mod load;
mod log;
mod log_record;
mod log_room;
mod miss;
mod permits;
mod prune;
mod prune_state;
mod read;
mod record_log;
mod settings;
mod store;
mod stream;
mod temp_file;
mod tiers;
mod unsynced;
mod write;
mod writer;

pub use builder::DiskBuilder;
pub use cache::DiskCache;
#[cfg(feature = "glob")]
pub use cache_core::Glob;
pub use cache_core::{
    Clock, ManualClock, RemovalCause, Stats, StatsControl, StatsState, SystemClock, Ttl,
};
pub use cache_tier::{
    Codec, CodecError, Hold, Lease, PruneReason, Pruned, Record, Store, StoreError,
};
pub use error::DiskError;
pub use inspect::{EntryFile, FileInfo, FileState};
pub use miss::OnMiss;
pub use settings::Evict;
pub use stream::EntryReader;
pub use writer::EntryWriter;
