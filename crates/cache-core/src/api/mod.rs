//! What a user calls.

mod cache;
mod listeners;
mod local;
mod settings;
mod too_large;

pub use cache::{Builder, Cache, Change, WeakCache};
pub use listeners::Lookup;
pub use local::{LocalBuilder, LocalCache, LocalIntoIter, LocalIter, LocalIterMut};
pub use too_large::TooLarge;
