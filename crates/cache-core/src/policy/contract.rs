//! What a shard and its eviction policy owe each other.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::cost::Cost;
use super::standing::{Standing, Tuning};
use crate::table::Slot;

/// The eight bytes that a policy keeps inside each entry, on the cache line of its key. Their
/// meaning is the policy's own: a use count and a queue position, two list links, or a cost.
#[derive(Default)]
pub(crate) struct PolicyMeta {
    /// Hits may write this while they share the lock, so one hit can overwrite another's update.
    pub(super) shared: AtomicU32,
    pub(super) exclusive: u32,
}

/// The values of [`PolicyMeta::shared`] that a hit leaves as they are: `newest`, and the `span` below it,
/// wrapping. Most hits are on such an entry, which is not written and so stays in the caches of all
/// the cores that read it.
#[derive(Clone, Copy)]
pub(crate) struct IgnoredHits {
    pub(super) newest: u32,
    pub(super) span: u32,
}

impl IgnoredHits {
    pub(super) const ALL: Self = Self { newest: 0, span: u32::MAX };

    #[inline(always)]
    pub(super) fn contains(self, meta: &PolicyMeta) -> bool {
        self.newest.wrapping_sub(meta.shared.load(Relaxed)) <= self.span
    }
}

/// What a policy is told of a value on its way in.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) hash: u32,
    /// At least 1.
    pub(crate) weight: u64,
    pub(crate) cost: Cost,
}

/// The part of [`Entries`] that can be used in the middle of a resize.
pub(crate) trait Metas {
    fn meta(&self, slot: Slot) -> &PolicyMeta;
    fn meta_mut(&mut self, slot: Slot) -> &mut PolicyMeta;
}

/// A policy's view of its shard's entries. Without a weigher each weighs 1.
pub(crate) trait Entries: Metas {
    fn len(&self) -> usize;
    fn total_weight(&self) -> u64;
    /// During `on_insert` it is not yet known, and during `on_overwrite` it is the old value's.
    fn weight(&self, slot: Slot) -> u64;
    fn hash(&self, slot: Slot) -> u32;
    /// Starts fetching an entry's hash and `PolicyMeta`.
    fn prefetch(&self, slot: Slot);

    /// Starts fetching the heap memory of a likely victim, which dropping it will touch. `slot` is
    /// called only if keys or values own any.
    fn prefetch_owned(&self, slot: impl FnOnce() -> Option<Slot>);
    /// The slots in `within` that hold an entry, in ascending order.
    fn slots(&self, within: Range<Slot>) -> impl DoubleEndedIterator<Item = Slot>;
    /// The first slot from `from` on, or else the table's first, and up to `most` neighbouring cells that
    /// start there, vacant ones included.
    fn run(&self, from: Slot, most: usize) -> (Slot, impl Iterator<Item = &PolicyMeta>);
    /// Any entry, all equally likely, so a policy can sample without a list of its own.
    fn sample(&self, rng: &mut fastrand::Rng) -> Option<Slot>;
}

/// Why an entry leaves, as far as a policy cares.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removal {
    /// The policy chose it, and more room would have saved it.
    Evicted,
    /// It expired, or the user removed it.
    Other,
    /// Its key is getting a heavier value, and comes back through `on_insert` once there is room.
    /// This call takes the place of `before_insert`.
    Rewritten,
}

/// Which way to walk the eviction order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    /// From the next victim to the entry that is safest.
    Forward,
    Backward,
}

/// Decides which of a shard's entries to evict.
///
/// Each entry gets one `on_insert` or `on_restore`, and later one `on_remove`. No method may panic, and none may
/// take time in proportion to the number of entries, since they run with the shard locked.
pub(crate) trait EvictionPolicy {
    /// A new key is on its way in. The evictions that make room for it come next, then `on_insert`.
    fn before_insert(&mut self, _new: Arrival, _entries: &mut impl Entries) {}

    /// The entry is in the table, and this must set all of its `PolicyMeta` that the policy uses.
    fn on_insert(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries);

    /// The entry got a new value that needed no more room.
    fn on_overwrite(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        self.on_remove(slot, Removal::Rewritten, entries);
        self.on_insert(slot, new, entries);
    }

    /// The hits that need no `on_hit`. It is asked after `before_insert`, `victim`, `on_restore`, `adopt`
    /// and `on_resize`.
    fn ignored_hits(&self) -> IgnoredHits {
        IgnoredHits::ALL
    }

    /// A hit that is not ignored, possibly at the same time as others.
    fn on_hit(&self, _meta: &PolicyMeta) {}

    /// A read that found no entry, possibly at the same time as others.
    fn on_miss(&self, _hash: u32) {}

    /// A hit with the shard to itself. It follows every hit if
    /// [`Policy::reorders_on_use`](super::Policy::reorders_on_use), and is otherwise not called.
    fn reorder(&mut self, _slot: Slot, _entries: &mut impl Metas) {}

    /// The entry to evict next, if there is any entry. It stays until `on_remove`.
    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot>;

    /// `victim` and `on_remove` in one, which a policy may be able to do faster.
    #[inline(always)]
    fn evict(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        let victim = self.victim(entries)?;
        self.on_remove(victim, Removal::Evicted, entries);
        Some(victim)
    }

    /// The entry is still in the table, and is about to leave.
    fn on_remove(&mut self, slot: Slot, why: Removal, entries: &mut impl Entries);

    /// The entry's cost, if the policy keeps costs.
    fn cost(&self, _slot: Slot, _entries: &impl Entries) -> Cost {
        Cost::UNKNOWN
    }

    /// What is known of the entry, with its age in this shard's arrivals. If the policy
    /// [has an order](super::Policy::has_order), the caller sets the rank and the age from that.
    fn standing(&self, _slot: Slot, _entries: &impl Entries) -> Standing {
        Standing::default()
    }

    /// As `on_insert`, for a saved entry, which needs no eviction. `standing` may hold any values.
    /// Entries that were saved in order come safest first.
    fn on_restore(&mut self, slot: Slot, new: Arrival, _: Standing, entries: &mut impl Entries) {
        self.on_insert(slot, new, entries);
    }

    /// What the policy has learnt about the workload, if it adapts to it.
    fn tuning(&self) -> Option<Tuning> {
        None
    }

    /// Takes over a saved [`tuning`](Self::tuning), unless it has learnt its own.
    fn adopt(&mut self, _tuning: Tuning, _entries: &impl Entries) {}

    /// A resize of the table has moved an entry, with its `PolicyMeta`.
    fn on_move(&mut self, from: Slot, to: Slot, entries: &mut impl Metas);

    /// A resize has ended with every entry in `slots`. Memory kept for others can be freed.
    fn on_resize(&mut self, _slots: &Range<Slot>, _entries: &impl Entries) {}

    /// The entry after `slot` in the eviction order, or the first one for `None`. A policy with no
    /// fixed order gives the entries by slot.
    fn next(&self, slot: Option<Slot>, way: Direction, entries: &impl Entries) -> Option<Slot> {
        match way {
            Direction::Forward => entries.slots(slot.map_or(0, |slot| slot + 1)..Slot::MAX).next(),
            Direction::Backward => entries.slots(0..slot.unwrap_or(Slot::MAX)).next_back(),
        }
    }
}
