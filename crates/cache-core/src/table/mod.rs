//! Entries by hash. Nothing here knows of eviction or time.
//!
//! The entries lie inside the hash table, so a hit reads one line of tags and one of entry. An
//! entry's position is its *slot*. It keeps that until it leaves or the table is resized, which
//! happens a few entries at a time.

mod array;
mod column;
mod entries;

pub(crate) use array::{CellsAddress, CellsMut, Entry, Glance, Occupied, Slot, scale};
pub(crate) use column::Column;
pub(crate) use entries::{Room, Scan, Table};
