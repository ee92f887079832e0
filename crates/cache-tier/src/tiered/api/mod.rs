//! What a user calls.

#[cfg(feature = "tokio")]
mod asynchronous;
mod builder;
mod error;
mod inspector;
mod load;
mod read;
mod write;

pub use builder::{HasNamespace, MemoryOnly, Named, TieredBuilder, Unnamed};
pub use error::TierError;
pub use inspector::Inspector;
