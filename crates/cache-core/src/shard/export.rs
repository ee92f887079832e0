//! Listing a shard's entries one at a time, while it goes on changing between the steps.
//!
//! A scan of the table meets every entry that stays, but in no useful order. So under a policy that
//! has an order, that order is walked first, with one bit for each slot to note what the walk met. Hits
//! and writes move entries out of its way, and a scan then lists those.

use super::state::Shard;
use crate::expiry::Moments;
use crate::policy::{Cost, Direction, EvictionPolicy, Policy, Standing, Tuning};
use crate::table::{Scan, Slot};
use crate::tags::Tags;

/// The most slots that one step looks at.
const SLOTS_PER_STEP: Slot = 256;
/// A walk that hits keep leading astray ends after this many steps for each entry.
const STEPS_PER_ENTRY: usize = 8;

/// How far the listing of one shard has come.
pub(crate) struct Cursor {
    /// Whether hits and writes move an entry away from eviction.
    moves_to_safety: bool,
    has_order: bool,
    walk: Option<Walk>,
    scan: Scan,
}

/// From the safest entry to the next victim.
struct Walk {
    /// The table's [generation](crate::table::Table::settled_generation). A resize ends the walk.
    generation: Option<u64>,
    /// The entry that was met last, the next, and the one after, each with its hash. Of these, two that
    /// are still neighbours have not moved.
    places: [Option<(Slot, u32)>; 3],
    is_met: Vec<u64>,
    met: usize,
    len: usize,
    steps_left: usize,
}

impl Walk {
    fn has_met(&self, slot: Slot) -> bool {
        self.is_met.get(slot as usize / 64).is_some_and(|bits| bits >> (slot % 64) & 1 == 1)
    }

    fn rank(&self) -> u16 {
        0xff00 - (self.met.min(self.len) as u64 * 0xff00 / self.len.max(1) as u64) as u16
    }
}

impl Cursor {
    pub(crate) fn new(policy: Policy) -> Self {
        let moves_to_safety = !matches!(policy, Policy::Mru | Policy::Lifo);
        Self { moves_to_safety, has_order: policy.has_order(), walk: None, scan: Scan::default() }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.scan.is_done()
    }

    /// Whether it ended without having met every entry that stayed.
    pub(crate) fn has_given_up(&self) -> bool {
        self.scan.has_given_up()
    }
}

/// A copy of an entry, alive or not.
pub(crate) struct Exported<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) moments: Moments,
    pub(crate) standing: Standing,
    pub(crate) cost: Cost,
    pub(crate) tags: Option<Tags>,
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
            tags: self.deadlines.tags().get(slot).cloned(),
        })
    }

    fn advance(&self, cursor: &mut Cursor) -> Option<(Slot, Standing)> {
        let table = &self.entries.table;
        if std::mem::take(&mut cursor.has_order) {
            cursor.walk = Some(self.begin_walk());
        }
        cursor
            .walk
            .take_if(|it| it.generation.is_none_or(|it| Some(it) != table.settled_generation()));
        if let Some(walk) =
            cursor.walk.as_mut().filter(|it| it.places[1].is_some() && it.steps_left > 0)
        {
            return self.walk_step(walk);
        }

        let is_new = |&slot: &Slot| cursor.walk.as_ref().is_none_or(|walk| !walk.has_met(slot));
        let mut slots = table.scan(&mut cursor.scan, SLOTS_PER_STEP)?;
        let slot = slots.find(|slot| is_new(slot) && table.is_occupied(*slot))?;
        cursor.scan.resume_at(slot + 1);
        let standing = self.policy.standing(slot, &self.entries);
        let rank = match &cursor.walk {
            Some(walk) if cursor.moves_to_safety && walk.steps_left > 0 => u16::MAX,
            Some(walk) => walk.rank(),
            None => standing.rank,
        };
        Some((slot, Standing { rank, ..standing }))
    }

    fn begin_walk(&self) -> Walk {
        let ([_, slots], first) = (self.entries.table.slot_ranges(), self.place_after(None));
        Walk {
            generation: self.entries.table.settled_generation(),
            places: [None, first, first.and_then(|(slot, _)| self.place_after(Some(slot)))],
            is_met: vec![0; (slots.end as usize).div_ceil(64)],
            met: 0,
            len: self.len(),
            steps_left: STEPS_PER_ENTRY * self.len() + 1,
        }
    }

    fn place_after(&self, slot: Option<Slot>) -> Option<(Slot, u32)> {
        let next = self.policy.next(slot, Direction::Backward, &self.entries)?;
        Some((next, self.entries.table.get(next).hash()))
    }

    fn walk_step(&self, walk: &mut Walk) -> Option<(Slot, Standing)> {
        let table = &self.entries.table;
        let is_there =
            |&(slot, hash): &(Slot, u32)| table.is_occupied(slot) && table.get(slot).hash() == hash;
        let [last, next, after] = walk.places.map(|place| place.filter(is_there));
        let follows = |one: Option<(Slot, u32)>, other| {
            one.is_some_and(|it| self.place_after(Some(it.0)) == other)
        };
        let place = match walk.places[2] {
            _ if next.is_some() && (follows(last, next) || follows(next, walk.places[2])) => next,
            // The victim has gone, and nothing came after it.
            None => None,
            // If all three have gone, it starts over and passes what it has met.
            Some(_) => after.or(last).or_else(|| self.place_after(None)),
        };
        let next = place.and_then(|(slot, _)| self.place_after(Some(slot)));
        walk.places = [place, next, next.and_then(|(slot, _)| self.place_after(Some(slot)))];
        walk.steps_left -= 1;

        let (slot, _) = place.filter(|&(slot, _)| !walk.has_met(slot))?;
        *walk.is_met.get_mut(slot as usize / 64)? |= 1 << (slot % 64);
        let (rank, age) = (walk.rank(), walk.met as u32);
        walk.met += 1;
        Some((slot, Standing { rank, age, ..self.policy.standing(slot, &self.entries) }))
    }
}
