//! Listing a shard's entries one at a time, while it goes on changing between the steps.
//!
//! A scan of the table meets every entry that stays, but in no useful order. So under a policy that
//! has an order, that order is walked first, and each entry that the walk lists is marked. Hits and
//! writes move entries out of its way, and a scan then lists those, which have no mark.
//!
//! The mark is a bit in the entry, so an export needs no memory that grows with the cache. Only one
//! export at a time can use the marks. Any other walks without them, and its scan lists everything again.

use super::state::Shard;
use crate::expiry::{Moments, Nanos};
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
    uses_marks: bool,
    /// The scan that takes off the marks of earlier exports, before the walk.
    unmarking: Scan,
    walk: Option<Walk>,
    scan: Scan,
}

/// From the safest entry to the next victim.
struct Walk {
    /// The entry that was met last, the next, and the one after, each with its hash. Of these, two that
    /// are still neighbours have not moved.
    places: [Option<(Slot, u32)>; 3],
    met: usize,
    len: usize,
    steps_left: usize,
}

impl Walk {
    fn rank(&self) -> u16 {
        0xff00 - (self.met.min(self.len) as u64 * 0xff00 / self.len.max(1) as u64) as u16
    }
}

impl Cursor {
    pub(crate) fn new(policy: Policy, may_mark: bool) -> Self {
        Self {
            moves_to_safety: !matches!(policy, Policy::Mru | Policy::Lifo),
            has_order: policy.has_order(),
            uses_marks: may_mark && policy.has_order(),
            unmarking: Scan::default(),
            walk: None,
            scan: Scan::default(),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.scan.is_done()
    }

    /// Whether it ended without having met every entry that stayed.
    pub(crate) fn has_given_up(&self) -> bool {
        self.unmarking.has_given_up() || self.scan.has_given_up()
    }
}

/// A copy of an entry, alive or not.
pub(crate) struct Exported<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) moments: Moments,
    pub(crate) refresh: Nanos,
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
            refresh: self.deadlines.refresh_start(slot),
            standing,
            cost: self.policy.cost(slot, &self.entries),
            tags: self.deadlines.tags().get(slot).cloned(),
        })
    }

    fn advance(&self, cursor: &mut Cursor) -> Option<(Slot, Standing)> {
        let (table, uses_marks) = (&self.entries.table, cursor.uses_marks);
        if uses_marks && !cursor.unmarking.is_done() {
            let slots = table.scan(&mut cursor.unmarking, SLOTS_PER_STEP)?;
            table.slots(slots).for_each(|slot| table.get(slot).stamp.unmark());
            return None;
        }
        if std::mem::take(&mut cursor.has_order) {
            cursor.walk = Some(self.begin_walk(uses_marks));
        }
        if let Some(walk) =
            cursor.walk.as_mut().filter(|it| it.places[1].is_some() && it.steps_left > 0)
        {
            return self.walk_step(walk, uses_marks);
        }

        let is_listed = |slot| uses_marks && table.get(slot).stamp.is_marked();
        let mut slots = table.scan(&mut cursor.scan, SLOTS_PER_STEP)?;
        let slot = slots.find(|&slot| table.is_occupied(slot) && !is_listed(slot))?;
        cursor.scan.resume_at(slot + 1);
        let standing = self.policy.standing(slot, &self.entries);
        let rank = match &cursor.walk {
            Some(walk) if uses_marks && cursor.moves_to_safety && walk.steps_left > 0 => u16::MAX,
            Some(walk) => walk.rank(),
            None => standing.rank,
        };
        Some((slot, Standing { rank, ..standing }))
    }

    fn begin_walk(&self, uses_marks: bool) -> Walk {
        let first = self.place_after(None);
        // Without marks, each further step would list an entry again.
        let steps_per_entry = if uses_marks { STEPS_PER_ENTRY } else { 1 };
        Walk {
            places: [None, first, first.and_then(|(slot, _)| self.place_after(Some(slot)))],
            met: 0,
            len: self.len(),
            steps_left: steps_per_entry * self.len() + 1,
        }
    }

    fn place_after(&self, slot: Option<Slot>) -> Option<(Slot, u32)> {
        let next = self.policy.next(slot, Direction::Backward, &self.entries)?;
        Some((next, self.entries.table.get(next).hash()))
    }

    fn walk_step(&self, walk: &mut Walk, uses_marks: bool) -> Option<(Slot, Standing)> {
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

        let (slot, _) = place?;
        if uses_marks {
            Some(&table.get(slot).stamp).filter(|stamp| !stamp.is_marked())?.mark();
        }
        let (rank, age) = (walk.rank(), walk.met as u32);
        walk.met += 1;
        Some((slot, Standing { rank, age, ..self.policy.standing(slot, &self.entries) }))
    }
}
