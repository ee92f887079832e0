//! A cache in one SQLite file, for JSON such as LLM and API responses. Its entries share a zstd
//! dictionary, so even small ones compress well.
//!
//! ```
//! use cache_token::{Key, TokenCache};
//! use serde_json::{Value, json};
//!
//! let cache = TokenCache::in_memory()?;
//! let key = Key::from_data(&json!({ "model": "m-1", "prompt": "Why?" }))?;
//! cache.insert_data(&key, &json!({ "answer": "Because." }))?;
//!
//! let response: Option<Value> = cache.get_data(&key)?;
//! assert_eq!(response, Some(json!({ "answer": "Because." })));
//! # Ok::<(), cache_token::TokenError>(())
//! ```
//!
//! # Python's files
//!
//! A file made by `causaliq_core.cache.TokenCache` is recognised, and is read and written in its
//! own layout with [`JsonCompressor`], so Python can go on using it. That layout has no lifetimes,
//! limits, checksums or compaction; [`TokenCache::upgrade`] converts it.
//!
//! # Limits
//!
//! A value and its metadata are at most 256 MiB together, before compression, and nested at most
//! 100 deep, or 127 if Python wrote it or it was imported. A key is at most 16 MiB. Its JSON is
//! compressed with the value, and its hash is not compressed.
//!
//! A `serde_json::Value` rounds integers beyond 64 bits, and has no NaN or infinity: reading one
//! into it is an error, or gives null if it sits in a flattened or internally tagged type.
//! [`Data`] keeps them all.
//!
//! # Features
//!
//! - `yaml` (default): export and import YAML.
//! - `glob` (default): removal by glob.
//! - `tokio`: calls that end in `_async`, and leave the executor's threads free.

#[cfg(feature = "tokio")]
mod asynchronous;
mod builder;
mod cache;
mod compact;
mod compressor;
mod data;
mod database;
mod dictionary;
mod encoding;
mod entry;
mod error;
mod exit;
mod expiry;
mod json_compressor;
mod key;
mod layout;
mod lease;
mod listing;
mod load;
mod logs;
mod open;
mod permissions;
mod prune;
mod read;
mod scrub;
mod settings;
mod sharing;
mod shrink;
mod sources;
mod store;
mod tiers;
mod time;
mod tokens;
mod transaction;
mod transfer;
mod unused_tokens;
mod upgrade;
mod verify;
mod write;

pub use builder::TokenBuilder;
pub use cache::TokenCache;
#[cfg(feature = "glob")]
pub use cache_core::Glob;
pub use cache_core::{
    Clock, ManualClock, RemovalCause, Stats, StatsControl, StatsState, SystemClock, Ttl,
};
pub use cache_tier::{CodecError, Hold, Lease, PruneReason, Pruned, Record, Store, StoreError};
pub use compressor::{Compressor, CompressorError};
pub use data::Data;
pub use entry::{Entry, EntryInfo, NewEntry};
pub use error::TokenError;
pub use json_compressor::JsonCompressor;
pub use key::Key;
pub use prune::PruneLimits;
/// The SQLite bindings, for [`Transaction::sql`].
pub use rusqlite;
pub use tokens::Tokens;
pub use transaction::Transaction;
pub use transfer::{Format, Imported};
pub use verify::Verified;

/// The most bytes in a value and its metadata, stored or decoded.
const LARGEST_VALUE: usize = 256 << 20;
const LARGEST_KEY: usize = 16 << 20;
