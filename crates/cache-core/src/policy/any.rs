//! The policy of one shard, whichever the user chose.

use std::ops::Range;

use super::adaptive::Adaptive;
use super::choice::Policy;
use super::contract::{
    Arrival, Direction, Entries, EvictionPolicy, IgnoredHits, Metas, PolicyMeta, Removal,
};
use super::cost::Cost;
use super::lfu::Lfu;
use super::list::{End, List};
use super::random::Random;
use super::standing::{Standing, Tuning};
use super::worth::Worth;
use crate::table::Slot;

#[repr(C)]
pub(crate) struct AnyPolicy {
    /// A copy of the policy's, so that most hits need not ask which policy it is.
    ignored_hits: IgnoredHits,
    reorders_on_use: bool,
    kind: Kind,
}

/// An enum and not a trait object, so that the policies' short methods are inlined.
#[repr(u32)]
enum Kind {
    Adaptive(Adaptive),
    List(List),
    Lfu(Lfu),
    Random(Random),
    Worth(Worth),
}

impl AnyPolicy {
    pub(crate) fn new(policy: Policy) -> Self {
        let kind = match policy {
            Policy::Adaptive => Kind::Adaptive(Adaptive::default()),
            Policy::Lru | Policy::Fifo => Kind::List(List::new(End::Oldest)),
            Policy::Mru | Policy::Lifo => Kind::List(List::new(End::Newest)),
            Policy::Lfu => Kind::Lfu(Lfu::default()),
            Policy::Random => Kind::Random(Random::default()),
            Policy::Worth => Kind::Worth(Worth::default()),
        };
        Self { ignored_hits: IgnoredHits::ALL, reorders_on_use: policy.reorders_on_use(), kind }
    }

    /// Does [`reorder`](EvictionPolicy::reorder) and returns true, if that is short enough to inline.
    #[inline(always)]
    pub(crate) fn try_reorder<M: Metas>(
        &mut self,
        slot: Slot,
        entries: impl FnOnce() -> Option<M>,
    ) -> bool {
        if !self.reorders_on_use {
            return true;
        }
        let (Kind::List(policy), Some(mut entries)) = (&mut self.kind, entries()) else {
            return false;
        };
        policy.reorder(slot, &mut entries);
        true
    }
}

/// Only the two most used policies are inlined. The rest are called through one function, which
/// keeps the caller short and spares it a jump table.
macro_rules! dispatch {
    ($any:expr, $($call:tt)+) => {
        match $any {
            Kind::Adaptive(policy) => policy.$($call)+,
            Kind::List(policy) => policy.$($call)+,
            other => out_of_line(move || match other {
                Kind::Lfu(policy) => policy.$($call)+,
                Kind::Random(policy) => policy.$($call)+,
                Kind::Worth(policy) => policy.$($call)+,
                Kind::Adaptive(_) | Kind::List(_) => unreachable!("these were matched first"),
            }),
        }
    };
}

#[cold]
#[inline(never)]
fn out_of_line<T>(call: impl FnOnce() -> T) -> T {
    call()
}

impl EvictionPolicy for AnyPolicy {
    #[inline(always)]
    fn before_insert(&mut self, new: Arrival, entries: &mut impl Entries) {
        dispatch!(&mut self.kind, before_insert(new, entries));
        self.ignored_hits = self.ignored_hits();
    }

    #[inline(always)]
    fn on_insert(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        dispatch!(&mut self.kind, on_insert(slot, new, entries));
    }

    #[inline(always)]
    fn on_overwrite(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        dispatch!(&mut self.kind, on_overwrite(slot, new, entries));
    }

    #[inline(always)]
    fn ignored_hits(&self) -> IgnoredHits {
        dispatch!(&self.kind, ignored_hits())
    }

    #[inline(always)]
    fn on_hit(&self, meta: &PolicyMeta) {
        if self.ignored_hits.contains(meta) {
            return;
        }
        if let Kind::Adaptive(policy) = &self.kind {
            policy.on_hit(meta);
        } else if let Kind::Worth(policy) = &self.kind {
            policy.on_hit(meta);
        }
    }

    #[inline(always)]
    fn on_miss(&self, hash: u32) {
        if let Kind::Adaptive(policy) = &self.kind {
            policy.on_miss(hash);
        } else if let Kind::Worth(policy) = &self.kind {
            policy.on_miss(hash);
        }
    }

    #[inline(always)]
    fn reorder(&mut self, slot: Slot, entries: &mut impl Metas) {
        match &mut self.kind {
            Kind::List(policy) if self.reorders_on_use => policy.reorder(slot, entries),
            Kind::Lfu(policy) => out_of_line(|| policy.reorder(slot, entries)),
            _ => {}
        }
    }

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        let victim = dispatch!(&mut self.kind, victim(entries));
        self.ignored_hits = self.ignored_hits();
        victim
    }

    #[inline(always)]
    fn evict(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        dispatch!(&mut self.kind, evict(entries))
    }

    fn on_remove(&mut self, slot: Slot, why: Removal, entries: &mut impl Entries) {
        dispatch!(&mut self.kind, on_remove(slot, why, entries));
    }

    fn cost(&self, slot: Slot, entries: &impl Entries) -> Cost {
        dispatch!(&self.kind, cost(slot, entries))
    }

    fn standing(&self, slot: Slot, entries: &impl Entries) -> Standing {
        dispatch!(&self.kind, standing(slot, entries))
    }

    fn on_restore(&mut self, slot: Slot, new: Arrival, was: Standing, entries: &mut impl Entries) {
        dispatch!(&mut self.kind, on_restore(slot, new, was, entries));
        self.ignored_hits = self.ignored_hits();
    }

    fn tuning(&self) -> Option<Tuning> {
        dispatch!(&self.kind, tuning())
    }

    fn adopt(&mut self, tuning: Tuning, entries: &impl Entries) {
        dispatch!(&mut self.kind, adopt(tuning, entries));
        self.ignored_hits = self.ignored_hits();
    }

    fn on_move(&mut self, from: Slot, to: Slot, entries: &mut impl Metas) {
        dispatch!(&mut self.kind, on_move(from, to, entries));
    }

    fn on_resize(&mut self, slots: &Range<Slot>, entries: &impl Entries) {
        dispatch!(&mut self.kind, on_resize(slots, entries));
        self.ignored_hits = self.ignored_hits();
    }

    fn next(&self, slot: Option<Slot>, way: Direction, entries: &impl Entries) -> Option<Slot> {
        dispatch!(&self.kind, next(slot, way, entries))
    }
}
