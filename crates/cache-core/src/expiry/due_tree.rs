//! Finding the earliest deadline without keeping the deadlines sorted.

use std::ops::Range;

use super::timeline::{NEVER, Nanos};
use crate::table::{Column, Slot};

/// Slots per block, and children per node.
const FANOUT: u32 = 16;

/// Each block of slots has a *bound*: a moment before which nothing in it is due. Each node above
/// holds the least bound of its children.
///
/// A write lowers the bounds if it must, which under one TTL for all it almost never does. Nothing
/// raises a bound when an entry leaves or lives longer. That happens only when the bound has passed
/// and its block is searched.
pub(super) struct DueTree {
    /// The root's bound.
    earliest: Nanos,
    /// The blocks first. The root's children are the first nodes of the last level.
    levels: Vec<Column<NEVER>>,
}

impl DueTree {
    pub(super) fn new() -> Self {
        Self { earliest: NEVER, levels: Vec::new() }
    }

    #[inline(always)]
    pub(super) fn earliest(&self) -> Nanos {
        self.earliest
    }

    /// Records that `slot` is due at `moment`.
    #[inline(always)]
    pub(super) fn lower(&mut self, slot: Slot, moment: Nanos) {
        let bound = self.levels.first().map_or(NEVER, |blocks| blocks.get(slot / FANOUT));
        if moment < bound {
            self.lower_bounds(slot, moment);
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, slot: Slot) {
        if let Some(blocks) = self.levels.first() {
            blocks.prefetch(slot / FANOUT);
        }
    }

    fn lower_bounds(&mut self, slot: Slot, moment: Nanos) {
        while u64::from(slot) >= u64::from(FANOUT).pow(self.levels.len() as u32 + 1) {
            let mut level = Column::default();
            level.set(0, self.earliest);
            self.levels.push(level);
        }
        let mut node = slot;
        for level in &mut self.levels {
            node /= FANOUT;
            level.set(node, moment.min(level.get(node)));
        }
        self.earliest = self.earliest.min(moment);
    }

    /// The slots of the block with the least bound.
    pub(super) fn earliest_block(&self) -> Range<Slot> {
        let least_child = |node, level: &Column<NEVER>| {
            children(node).min_by_key(|&child| level.get(child)).unwrap_or_default()
        };
        children(self.levels.iter().rev().fold(0, least_child))
    }

    /// Gives the block of `slot` a new bound.
    pub(super) fn set_bound(&mut self, slot: Slot, mut bound: Nanos) {
        let mut node = slot;
        for level in &mut self.levels {
            node /= FANOUT;
            level.set(node, bound);
            bound = children(node / FANOUT).map(|child| level.get(child)).fold(NEVER, Nanos::min);
        }
        self.earliest = bound;
    }

    /// Calls `visit` with each slot of each block whose bound has passed.
    pub(super) fn for_each_candidate(&self, now: Nanos, visit: &mut impl FnMut(Slot)) {
        fn descend(levels: &[Column<NEVER>], node: u32, now: Nanos, visit: &mut impl FnMut(Slot)) {
            match levels.split_last() {
                None => children(node).for_each(visit),
                Some((level, below)) => children(node)
                    .filter(|&child| level.get(child) <= now)
                    .for_each(|child| descend(below, child, now, visit)),
            }
        }
        if self.earliest <= now {
            descend(&self.levels, 0, now, visit);
        }
    }

    /// Frees the bounds of blocks outside `slots`. The nodes above them may then be too low, which
    /// only costs a search that finds nothing.
    pub(super) fn retain(&mut self, slots: &Range<Slot>) {
        let mut nodes = slots.clone();
        for level in &mut self.levels {
            nodes = nodes.start / FANOUT..nodes.end.div_ceil(FANOUT);
            level.retain(&nodes);
        }
    }
}

fn children(node: u32) -> Range<u32> {
    node * FANOUT..(node + 1) * FANOUT
}
