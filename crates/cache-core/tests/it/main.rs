//! The cache as its users see it, on real threads.

#![allow(clippy::incompatible_msrv, reason = "only the library is built with the oldest Rust")]

mod adaptive;
mod batches;
mod blind_spots;
mod contention;
mod copies;
mod expiry;
mod faulty_keys;
mod growth;
mod harness;
mod heap;
mod housekeeping;
mod layers;
mod limits;
mod listeners;
mod loading;
mod loading_async;
mod loading_cache;
mod local;
mod model;
#[cfg(all(feature = "glob", feature = "regex"))]
mod recordings;
mod refresh;
#[cfg(feature = "serde")]
mod registry;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod sandbox;
#[cfg(all(feature = "glob", feature = "regex"))]
mod selectors;
mod stats;
mod stuck_loads;
mod system_clock;
mod tags;
mod threads;
mod unwinding;
mod updates;
mod warnings;
mod worth;
