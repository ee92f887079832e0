//! One module per table.

pub(crate) mod hit_ratio;
pub(crate) mod latency;
pub(crate) mod layout;
pub(crate) mod local;
pub(crate) mod memory;
pub(crate) mod patterns;
pub(crate) mod threads;
pub(crate) mod throughput;
pub(crate) mod worth;

#[cfg(feature = "full")]
pub(crate) mod chart;
#[cfg(feature = "full")]
pub(crate) mod disk;
#[cfg(feature = "full")]
pub(crate) mod growth;
#[cfg(feature = "full")]
pub(crate) mod keys;
#[cfg(feature = "full")]
pub(crate) mod memo;
#[cfg(feature = "full")]
pub(crate) mod service;
#[cfg(feature = "full")]
pub(crate) mod tier;
#[cfg(feature = "full")]
pub(crate) mod token;
#[cfg(feature = "full")]
pub(crate) mod warm;
