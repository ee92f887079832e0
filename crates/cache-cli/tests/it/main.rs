//! The real `cachectl`, on real caches.

mod caches;
mod harness;
mod logs;
mod moving;
mod simulate;
mod simulate_amounts;
mod terminal;
mod tiers;
