//! Tags: names that entries share, so that one call can invalidate them all.
//!
//! The entries that have a tag share one flag, and invalidating the tag only sets that flag. A tagged
//! entry's flags are checked on each use, and the entry is removed later.

mod by_slot;
mod table;

pub(crate) use by_slot::TagsBySlot;
pub(crate) use table::{TagTable, TagTime, Tags};
