//! `cargo xtask soak`: workers use shared caches, while a supervisor kills them, restarts Redis,
//! damages stored bytes and takes their space away. Other processes run as a fleet, whose history
//! is held against the promise. With no settings both are short tests, and the failovers are left out.

#![cfg(all(test, unix))]

mod crew;
mod failover;
mod faults;
mod fleet;
mod stores;
mod supervisor;
mod values;
mod worker;
