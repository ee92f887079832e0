//! A cache's stores together: the order in which reads, writes and loads reach them.
//!
//! Reads go down. Changes go up from the lowest store, so that a copy which begins after a tier has changed
//! finds the change below it too, and one that began before has its token cancelled.

mod load;
mod read;
mod write;

use std::sync::Arc;

use cache_core::Ttl;

use super::io::Io;
use super::tier::{Fills, Settings, Tier};
pub(super) use load::Purpose;
pub(super) use read::Found;
pub(super) use write::{Applied, Removal};

pub(super) struct Stores {
    /// From the top down.
    pub(super) tiers: Vec<Arc<Tier>>,
    pub(super) settings: Arc<Settings>,
}

impl Stores {
    /// One for each tier.
    pub(super) fn fills(&self, io: Io) -> Vec<Fills> {
        self.tiers.iter().map(|tier| Fills::new(tier, io)).collect()
    }

    /// `ttl`, or less if the settings of a store from `depth` down end entries sooner.
    pub(super) fn capped(&self, ttl: Ttl, depth: usize) -> Ttl {
        self.tiers.iter().skip(depth).map(|tier| tier.store.longest_ttl()).fold(ttl, Ttl::min)
    }
}
