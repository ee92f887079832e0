//! The policy of one shard, whichever the user chose.

use std::ops::Range;

use super::adaptive::Adaptive;
use super::choice::Policy;
use super::contract::{Arrival, Direction, Entries, EvictionPolicy, Metas, PolicyMeta, Removal};
use super::cost::Cost;
use super::lfu::Lfu;
use super::list::{End, List};
use super::random::Random;
use super::standing::{Standing, Tuning};
use super::worth::Worth;
use crate::table::Slot;

/// An enum and not a trait object, so that the policies' short methods are inlined.
#[repr(u32)]
pub(crate) enum AnyPolicy {
    Adaptive(Adaptive),
    List(List),
    Lfu(Lfu),
    Random(Random),
    Worth(Worth),
}

impl AnyPolicy {
    pub(crate) fn new(policy: Policy) -> Self {
        match policy {
            Policy::Adaptive => Self::Adaptive(Adaptive::default()),
            Policy::Lru | Policy::Fifo => Self::List(List::new(End::Oldest, policy)),
            Policy::Mru | Policy::Lifo => Self::List(List::new(End::Newest, policy)),
            Policy::Lfu => Self::Lfu(Lfu::default()),
            Policy::Random => Self::Random(Random::default()),
            Policy::Worth => Self::Worth(Worth::default()),
        }
    }
}

/// Only the two most used policies are inlined. The rest are called through one function, which
/// keeps the caller short and spares it a jump table.
macro_rules! dispatch {
    ($any:ident.$($call:tt)+) => {
        match $any {
            Self::Adaptive(policy) => policy.$($call)+,
            Self::List(policy) => policy.$($call)+,
            other => out_of_line(move || match other {
                Self::Lfu(policy) => policy.$($call)+,
                Self::Random(policy) => policy.$($call)+,
                Self::Worth(policy) => policy.$($call)+,
                Self::Adaptive(_) | Self::List(_) => unreachable!("these were matched first"),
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
        dispatch!(self.before_insert(new, entries));
    }

    #[inline(always)]
    fn on_insert(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        dispatch!(self.on_insert(slot, new, entries));
    }

    #[inline(always)]
    fn on_overwrite(&mut self, slot: Slot, new: Arrival, entries: &mut impl Entries) {
        dispatch!(self.on_overwrite(slot, new, entries));
    }

    #[inline(always)]
    fn on_hit(&self, meta: &PolicyMeta) {
        if let Self::Adaptive(policy) = self {
            policy.on_hit(meta);
        } else if let Self::Worth(policy) = self {
            policy.on_hit(meta);
        }
    }

    #[inline(always)]
    fn on_miss(&self, hash: u32) {
        if let Self::Adaptive(policy) = self {
            policy.on_miss(hash);
        } else if let Self::Worth(policy) = self {
            policy.on_miss(hash);
        }
    }

    #[inline(always)]
    fn reorder(&mut self, slot: Slot, entries: &mut impl Entries) {
        match self {
            Self::List(policy) => policy.reorder(slot, entries),
            Self::Lfu(policy) => out_of_line(|| policy.reorder(slot, entries)),
            Self::Adaptive(_) | Self::Random(_) | Self::Worth(_) => {}
        }
    }

    fn victim(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        dispatch!(self.victim(entries))
    }

    #[inline(always)]
    fn evict(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        dispatch!(self.evict(entries))
    }

    #[inline(always)]
    fn likely_victim(&self) -> Option<Slot> {
        dispatch!(self.likely_victim())
    }

    fn on_remove(&mut self, slot: Slot, why: Removal, entries: &mut impl Entries) {
        dispatch!(self.on_remove(slot, why, entries));
    }

    fn cost(&self, slot: Slot, entries: &impl Entries) -> Cost {
        dispatch!(self.cost(slot, entries))
    }

    fn standing(&self, slot: Slot, entries: &impl Entries) -> Standing {
        dispatch!(self.standing(slot, entries))
    }

    fn on_restore(&mut self, slot: Slot, new: Arrival, was: Standing, entries: &mut impl Entries) {
        dispatch!(self.on_restore(slot, new, was, entries));
    }

    fn tuning(&self) -> Option<Tuning> {
        dispatch!(self.tuning())
    }

    fn adopt(&mut self, tuning: Tuning, entries: &impl Entries) {
        dispatch!(self.adopt(tuning, entries));
    }

    fn on_move(&mut self, from: Slot, to: Slot, entries: &mut impl Metas) {
        dispatch!(self.on_move(from, to, entries));
    }

    fn on_resize(&mut self, slots: &Range<Slot>, entries: &impl Entries) {
        dispatch!(self.on_resize(slots, entries));
    }

    fn next(&self, slot: Option<Slot>, way: Direction, entries: &impl Entries) -> Option<Slot> {
        dispatch!(self.next(slot, way, entries))
    }
}
