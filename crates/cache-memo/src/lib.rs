//! One attribute that caches a function, sync or async.
//!
//! ```
//! use cache_memo::memoize;
//!
//! #[memoize]
//! fn fib(n: u64) -> u128 {
//!     if n < 2 { n.into() } else { fib(n - 1) + fib(n - 2) }
//! }
//!
//! // `Ok` is cached and `Err` is not. A hit allocates no key for the borrowed argument.
//! #[memoize(max_entries = 10_000, ttl = "5m")]
//! async fn read(path: &str) -> std::io::Result<String> {
//!     std::fs::read_to_string(path)
//! }
//!
//! assert_eq!(fib(80), 23_416_728_348_467_685);
//! assert_eq!(fib::cache().len(), 81);
//! assert!(fib::invalidate(80));
//! ```
//!
//! [`memoize`] lists the options. [`Memoized`] wraps a closure at run time instead. Everything
//! from `cache-core` is re-exported, so this is the only dependency you need.
//!
//! # Features
//!
//! - `store`: the options `store`, for results that survive a restart, and `serialize`, for arguments that are
//!   not `Hash`.
//! - `tokio`: the option `store` on async functions, and async bodies in the background on tokio.

#[doc(hidden)]
#[path = "runtime/mod.rs"]
#[allow(clippy::missing_errors_doc, missing_docs, reason = "only generated code calls it")]
pub mod __memoize;
mod closure;
#[allow(missing_docs, reason = "only generated code calls it")]
mod files;
mod fingerprint;

use __memoize as runtime;
pub use cache_core::*;
#[doc = include_str!("memoize.md")]
pub use cache_memo_macros::memoize;
#[cfg(feature = "store")]
pub use cache_tier::{
    Codec, CodecError, Hold, Lease, Record, Store, StoreError, TierError, TierStats, Tiered,
    TieredBuilder,
};
pub use closure::{Fallible, Memoized, Plain};
pub use fingerprint::Fingerprint;
#[doc(inline)]
pub use runtime::shared::{SharedCache, SharedKey, SharedValue};
