//! One key of a loading call, and what the call needs from the cache for it.

use std::sync::Arc;

use super::in_flight::InFlightId;
use super::loaded::Loaded;
use super::machine::{Holding, Machine, Plan, Situation};
use super::runner::Runner;
use super::waiters::{Joined, Outcome, SharedError};
use crate::expiry::Nanos;
use crate::stats::{Counter, StatsControl};
use crate::tags::TagTime;

/// Whether a caller takes the value of the load that it waits for. The first load that it finds may have
/// begun before an invalidation that the caller came after, so it can be worth waiting for a second.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    /// The cache is not hearing of invalidations.
    Never,
    UnlessInvalidated,
    /// The load began after this call did.
    Always,
}

/// A key's [`Machine`], and what its steps have gathered.
pub(crate) struct KeyLoad<K, V> {
    pub(crate) key: K,
    pub(crate) machine: Machine,
    /// The right to load the key and store its value.
    pub(crate) in_flight: Option<InFlightId>,
    pub(crate) joined: Option<Joined<Loaded<V>>>,
    pub(crate) value: Option<Loaded<V>>,
    /// The value that the load is to replace, if the loader wants it or a store has given it.
    pub(crate) old: Option<Box<Old<V>>>,
    pub(crate) error: Option<SharedError>,
    /// The value came from this call's loader.
    pub(crate) is_loaded: bool,
    /// The stores have replied that the value is out of date.
    pub(super) is_outdated: bool,
    /// Why a store may still have the value that this load replaces.
    pub(super) unstored: Option<Arc<str>>,
    /// When the key was last claimed.
    pub(crate) began: Began,
    pub(crate) trust: Trust,
}

/// When a value began to be computed or read. It reflects no later change.
#[derive(Clone, Copy, Default)]
pub(crate) struct Began {
    pub(crate) tags: TagTime,
    pub(crate) at: Nanos,
}

pub(crate) struct Old<V> {
    pub(crate) value: Loaded<V>,
    /// Callers may have it while it is being replaced.
    pub(crate) is_servable: bool,
    /// The memory has no room for it, and it may stand in if the load fails.
    pub(crate) is_fallback: bool,
}

/// What became of a store's old value in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kept {
    Yes,
    NoRoom {
        may_stand_in: bool,
    },
    /// The key has changed since the load began.
    Outdated,
}

/// Where the value that a load commits has come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Loader,
    /// The loader, and it has replaced another in the stores. A cancelled in-flight entry then removes the key,
    /// because a read may have copied that other value to memory since.
    Replacement,
    Stores,
}

impl<K, V> KeyLoad<K, V> {
    pub(crate) fn new(key: K, plan: Plan) -> Self {
        Self {
            key,
            machine: Machine::new(plan),
            in_flight: None,
            joined: None,
            value: None,
            old: None,
            error: None,
            is_loaded: false,
            is_outdated: false,
            unstored: None,
            began: Began::default(),
            trust: Trust::UnlessInvalidated,
        }
    }

    /// A key that needs no load.
    pub(crate) fn hit(key: K, value: V) -> Self {
        let mut load = Self { value: Some(Loaded::new(value)), ..Self::new(key, Plan::default()) };
        let holding = Holding::Fresh;
        load.machine.claim(Situation {
            holding,
            is_loading: false,
            is_refreshing: false,
            has_just_failed: false,
        });
        load
    }

    /// Ends a load that has brought no value.
    pub(crate) fn abandon(&mut self, memory: &impl Memory<K, V>, outcome: Outcome<Loaded<V>>) {
        if self.machine.is_leading() {
            memory.stats().count(Counter::LoadFailures);
        }
        if let Some(id) = self.in_flight.take() {
            memory.release(id, false, || outcome);
        }
    }
}

/// The memory cache, as loading sees it. No method waits for a load.
pub(crate) trait Memory<K, V> {
    fn stats(&self) -> &StatsControl;

    /// With the key's shard locked, lets the machine choose a role, and gives `load` what that role
    /// needs: a value, an error, a place among the waiters, or an in-flight entry for `runner`.
    fn claim(&self, load: &mut KeyLoad<K, V>, runner: &Arc<Runner>);

    /// Counts a hit or a miss, and tells the listener, which any load of `runner` has to wait for.
    fn report_read(&self, key: &K, value: Option<&V>, runner: Option<&Arc<Runner>>);

    /// An old value that may stand in for one that did not come.
    fn stand_in(&self, key: &K) -> Option<Loaded<V>>;

    /// Copies a store's old value to memory, while its load goes on. Those who wait for that get the value if it
    /// `is_servable`.
    fn keep_old(
        &self,
        id: (InFlightId, Began),
        key: &K,
        old: &Loaded<V>,
        is_servable: bool,
    ) -> Kept;

    /// Writes the value, or removes the old one, unless the in-flight entry was cancelled. Calls `done` before
    /// any listener.
    fn commit(
        &self,
        id: (InFlightId, Began),
        key: &K,
        value: Option<&Loaded<V>>,
        source: Source,
        done: impl FnOnce(),
    );

    /// Whether a tag of the value was invalidated after `began`.
    fn is_invalidated(&self, value: &Loaded<V>, began: Began) -> bool;

    /// Ends an in-flight entry, and hands `outcome` to its waiters.
    fn release(
        &self,
        id: InFlightId,
        has_stored: bool,
        outcome: impl FnOnce() -> Outcome<Loaded<V>>,
    );

    /// Whether another load of this cache may hold the lease of this in-flight entry's key.
    fn may_hold_lease_itself(&self, id: InFlightId) -> bool;

    /// The cache's time, if anything needs to know how long loads take.
    fn load_clock(&self, key: &K) -> Option<Nanos>;
}
