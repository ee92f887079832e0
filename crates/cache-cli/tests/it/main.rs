//! The real `cachectl`, on real caches.

mod caches;
mod harness;
mod moving;
mod simulate;
mod simulate_amounts;
mod terminal;
