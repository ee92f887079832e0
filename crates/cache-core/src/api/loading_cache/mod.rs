//! A cache that owns its loader, and runs it in the background.

mod builder;
mod catch_up;
mod error;
mod handle;
mod jobs;
mod target;

pub use builder::LoadingBuilder;
pub use error::LoadError;
pub use handle::LoadingCache;
pub use target::{LoadTarget, WriteError};
