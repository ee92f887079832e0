//! Listing a shard's entries one at a time, while it goes on changing between the steps.
//!
//! A scan of the table meets every entry that stays, but in no useful order. So under a policy that
//! has an order, that order is walked first. Hits and writes can move entries past the walk, and so
//! a scan then checks that it sees the same entries. Only if it does not, a second scan lists them all.

use super::state::Shard;
use crate::expiry::Moments;
use crate::policy::{Cost, Direction, EvictionPolicy, Policy, Standing, Tuning};
use crate::table::{Scan, Slot};

/// The most slots that one step looks at.
const SLOTS_PER_STEP: Slot = 256;

/// How far the listing of one shard has come.
#[derive(Clone, Copy)]
pub(crate) enum Cursor {
    /// Before a walk.
    Start,
    /// From the safest entry to the next victim. `sum` adds up the hashes that were met.
    Walk {
        next: Slot,
        next_hash: u32,
        position: usize,
        len: usize,
        sum: u64,
    },
    /// Takes the hash of each entry off the walk's `sum`.
    Check {
        scan: Scan,
        sum: u64,
    },
    Scan(Scan),
    Done,
}

impl Cursor {
    pub(crate) fn new(policy: Policy) -> Self {
        if policy.has_order() { Self::Start } else { Self::Scan(Scan::default()) }
    }
}

/// A copy of an entry, alive or not.
pub(crate) struct Exported<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) moments: Moments,
    pub(crate) standing: Standing,
    pub(crate) cost: Cost,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn tuning(&self) -> Option<Tuning> {
        self.policy.tuning()
    }

    /// Takes one short step, which copies at most one entry.
    pub(crate) fn export_step(&self, cursor: &mut Cursor) -> Option<Exported<K, V>>
    where
        K: Clone,
        V: Clone,
    {
        let (slot, standing) = self.advance(cursor)?;
        Some(Exported {
            key: self.key(slot).clone(),
            value: self.value(slot).clone(),
            moments: self.deadlines.moments(slot),
            standing,
            cost: self.policy.cost(slot, &self.entries),
        })
    }

    fn advance(&self, cursor: &mut Cursor) -> Option<(Slot, Standing)> {
        let table = &self.entries.table;
        let hash_in = |slot| table.is_occupied(slot).then(|| table.get(slot).hash());
        let walk_past = |slot, position, len, sum| match self.policy.next(
            slot,
            Direction::Backward,
            &self.entries,
        ) {
            Some(next) if position < len => {
                Cursor::Walk { next, next_hash: table.get(next).hash(), position, len, sum }
            }
            _ => Cursor::Check { scan: Scan::default(), sum },
        };
        match cursor {
            Cursor::Start => *cursor = walk_past(None, 0, self.len(), 0),
            &mut Cursor::Walk { next, next_hash, position, len, sum } => {
                if hash_in(next) == Some(next_hash) {
                    *cursor = walk_past(Some(next), position + 1, len, sum + u64::from(next_hash));
                    let rank = u16::MAX - (position as u64 * 0xff00 / len as u64) as u16;
                    let standing = self.policy.standing(next, &self.entries);
                    return Some((next, Standing { rank, age: position as u32, ..standing }));
                }
                *cursor = Cursor::Check { scan: Scan::default(), sum };
            }
            Cursor::Check { scan, sum } => match table.scan(scan, SLOTS_PER_STEP) {
                Some(slots) => {
                    *sum = sum.wrapping_sub(slots.filter_map(hash_in).map(u64::from).sum());
                }
                None if *sum == 0 => *cursor = Cursor::Done,
                None => *cursor = Cursor::Scan(Scan::default()),
            },
            Cursor::Scan(scan) => match table.scan(scan, SLOTS_PER_STEP) {
                Some(mut slots) => {
                    let slot = slots.find(|&slot| table.is_occupied(slot))?;
                    scan.resume_at(slot + 1);
                    return Some((slot, self.policy.standing(slot, &self.entries)));
                }
                None => *cursor = Cursor::Done,
            },
            Cursor::Done => {}
        }
        None
    }
}
