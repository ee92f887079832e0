//! Redis or Valkey, alone, under Sentinel or as a cluster, as a [`Store`], usually under a [`Tiered`] cache.
//!
//! ```no_run
//! use std::time::Duration;
//! use cache_redis::{Cache, RedisStore, Tiered};
//!
//! let redis = RedisStore::builder("redis://127.0.0.1:6379")
//!     .prefix("shop")
//!     .leases(Duration::from_secs(30))
//!     .open()?;
//! let prices: Tiered<String, u64> =
//!     Tiered::builder(Cache::new(10_000)).namespace("prices").store(redis).build();
//!
//! // Of all the machines that miss this key together, one runs the closure.
//! let price = prices.get_or_insert_with("tea".into(), || 250);
//! # Ok::<(), cache_redis::RedisError>(())
//! ```
//!
//! # Features
//!
//! - `tokio`: the calls of [`Tiered`] that end in `_async`, over multiplexed connections.
//! - `glob`: its removal by glob.
//! - `tls`: `rediss://` URLs, through rustls. It installs ring as the process's provider of
//!   cryptography, unless your program has installed one.

mod builder;
mod commands;
mod error;
mod io;
mod reply;
mod request;
mod server;
mod store;
mod topology;

pub use builder::RedisBuilder;
pub use cache_tier::*;
pub use error::RedisError;
pub use store::RedisStore;
