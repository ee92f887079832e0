//! Eviction policies. A new one is a file that implements [`EvictionPolicy`], a variant of
//! [`Policy`], and a variant of [`AnyPolicy`].

mod adaptive;
mod any;
mod choice;
mod contract;
mod cost;
mod lfu;
mod list;
mod random;
mod standing;
mod worth;

pub(crate) use any::AnyPolicy;
pub use choice::Policy;
pub(crate) use contract::{
    Arrival, Direction, Entries, EvictionPolicy, Metas, PolicyMeta, Removal,
};
pub(crate) use cost::Cost;
pub use standing::{Standing, Tuning};
