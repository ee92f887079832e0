//! The steps of a load that sync and async callers share. Only their waiting differs.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::handle::Cache;
use crate::concurrent::{Locked, Precondition};
use crate::expiry::{Age, Nanos};
use crate::loading::{InFlightId, Loaded, Purpose, Runner, WaitOutcome, Waiters};
use crate::policy::Cost;
use crate::stats::Counter;

/// What a caller that needs a key's value does next.
pub(super) enum Role<'a, K, V, S> {
    Ready(V),
    Load(LoadGuard<'a, K, V, S>),
    Wait(K, Arc<Waiters<V>>),
}

/// Owns an in-flight entry. Dropping it frees the key and sends any waiters back to try again,
/// which is what makes a panic or a cancellation safe.
pub(super) struct InFlightGuard<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    id: Option<InFlightId>,
}

impl<'a, K, V, S> InFlightGuard<'a, K, V, S> {
    pub(super) fn new(cache: &'a Cache<K, V, S>, id: InFlightId) -> Self {
        Self { cache, id: Some(id) }
    }

    fn release(&mut self, for_waiters: impl FnOnce() -> Option<V>) {
        let Some(id) = self.id.take() else { return };
        let entry = self.cache.inner.shards.write(id.hash).in_flight.remove(id);
        if let Some(entry) = entry {
            entry.finish(for_waiters);
        }
    }
}

impl<K, V, S> Drop for InFlightGuard<'_, K, V, S> {
    fn drop(&mut self) {
        self.release(|| None);
    }
}

/// The duty to load one key.
pub(super) struct LoadGuard<'a, K, V, S> {
    in_flight: InFlightGuard<'a, K, V, S>,
    hash: u64,
    key: K,
    runner: Arc<Runner>,
    has_loaded: bool,
    /// When the load began, if the cache times its loads.
    started: Option<Nanos>,
}

impl<K, V, S> Drop for LoadGuard<'_, K, V, S> {
    fn drop(&mut self) {
        let counter = if self.has_loaded { Counter::Loads } else { Counter::LoadFailures };
        self.in_flight.cache.inner.stats.count(counter);
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> LoadGuard<'_, K, V, S> {
    pub(super) fn key(&self) -> &K {
        &self.key
    }

    /// Whether the key's own load depends on this caller. This load then has no in-flight entry, so
    /// its value goes to this caller alone.
    pub(super) fn is_circular(&self) -> bool {
        self.in_flight.id.is_none()
    }

    /// The time that the load has taken, if the cache times its loads, shared among this many keys.
    pub(super) fn cost(&self, keys: usize) -> Cost {
        self.started.map_or(Cost::UNKNOWN, |started| {
            let now = self.in_flight.cache.inner.shards.timeline().now();
            Cost::new(now.saturating_sub(started) / keys as u64)
        })
    }

    /// Stores the value unless the load was cancelled, and hands it to the waiters.
    pub(super) fn succeed(self, loaded: Loaded<V>) -> V {
        let cost = self.cost(1);
        self.succeed_at(cost, loaded)
    }

    pub(super) fn succeed_at(mut self, cost: Cost, Loaded { value, ttl, store }: Loaded<V>) -> V {
        self.has_loaded = true;
        if !store {
            self.store_nothing(|| Some(value.clone()));
        } else if let Some(id) = self.in_flight.id {
            let (cache, key) = (self.in_flight.cache, self.key.clone());
            let release = || self.in_flight.release(|| Some(value.clone()));
            let precondition = Precondition::Uncancelled(id);
            self.runner
                .run(|| cache.write_then(key, value.clone(), (ttl, cost), precondition, release));
        }
        value
    }

    /// Ends a load whose outcome is not stored. An older value goes: it has been superseded.
    pub(super) fn store_nothing(mut self, for_waiters: impl FnOnce() -> Option<V>) {
        if let Some(id) = self.in_flight.id {
            let cache = self.in_flight.cache;
            let release = || self.in_flight.release(for_waiters);
            self.runner
                .run(|| cache.remove_then(&self.key, Precondition::Uncancelled(id), release));
        }
    }

    /// Returns the old value that may stand in for a failed load, and hands it to the waiters.
    pub(super) fn fail(mut self) -> Option<V> {
        let shards = &self.in_flight.cache.inner.shards;
        let locked = shards.read(self.hash);
        let (shard, now) = (&locked.shard, locked.shard.deadlines().now());
        let old = shard.find(self.hash, &self.key).and_then(|slot| {
            let age = shard.deadlines().age(slot, now);
            if age.is_alive() {
                shard.record_use(slot, now);
            }
            is_within(age, shards.rules.stale_on_error).then(|| shard.value(slot).clone())
        });
        drop(locked);
        self.in_flight.release(|| old.clone());
        old
    }

    pub(super) fn finish<E>(self, result: Result<Loaded<V>, E>) -> Result<V, E> {
        match result {
            Ok(loaded) => Ok(self.succeed(loaded)),
            Err(error) => self.fail().ok_or(error),
        }
    }
}

fn is_within(age: Age, max_stale: Nanos) -> bool {
    !matches!(age, Age::Expired(overdue) if overdue >= max_stale)
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Starts a load in place of any that is under way, whatever the entry's age.
    pub(super) fn supersede(&self, key: K, runner: &Arc<Runner>) -> LoadGuard<'_, K, V, S> {
        let (hash, copy) = (self.inner.shards.hash(&key), key.clone());
        let mut locked = self.inner.shards.write(hash);
        locked.in_flight.cancel(hash, &key);
        let id = locked.in_flight.add(hash, copy, runner.clone(), Purpose::Load);
        drop(locked);
        self.load_guard(Some(id), hash, key, runner)
    }

    /// The role of a caller that found nothing fresh, reported as a hit or a miss.
    pub(super) fn first_role(&self, key: K, runner: &Arc<Runner>) -> Role<'_, K, V, S> {
        let named = self.inner.listeners.get.is_some().then(|| key.clone());
        let role = self.role(key, runner);
        let value = if let Role::Ready(value) = &role { Some(value) } else { None };
        runner.run(|| self.report_read(named.as_ref(), value));
        role
    }

    pub(super) fn role_after(
        &self,
        outcome: WaitOutcome<V>,
        key: K,
        runner: &Arc<Runner>,
    ) -> Role<'_, K, V, S> {
        match outcome {
            WaitOutcome::Value(value) => Role::Ready(value),
            WaitOutcome::Abandoned => self.role(key, runner),
            WaitOutcome::Stalled(waiters) => {
                let hash = self.inner.shards.hash(&key);
                let mut locked = self.inner.shards.write(hash);
                let active = locked.in_flight.active_load(hash, &key);
                if let Some(stalled) = active.filter(|load| load.is_awaited_by(&waiters)) {
                    stalled.cancel();
                }
                drop(locked);
                self.role(key, runner)
            }
            WaitOutcome::Circular => {
                Role::Load(self.load_guard(None, self.inner.shards.hash(&key), key, runner))
            }
        }
    }

    fn role(&self, key: K, runner: &Arc<Runner>) -> Role<'_, K, V, S> {
        let shards = &self.inner.shards;
        let (hash, copy) = (shards.hash(&key), key.clone());
        let mut locked = shards.write(hash);
        let Locked { shard, in_flight } = &mut *locked;
        let active = in_flight.active_load(hash, &key);
        if let Some(slot) = shard.find(hash, &key) {
            let now = shard.deadlines().now();
            let age = shard.deadlines().age(slot, now);
            let may_be_stale = active.is_some() && is_within(age, shards.rules.stale_while_refresh);
            if age == Age::Fresh || may_be_stale {
                if age.is_alive() {
                    shard.record_use(slot, now);
                    if shards.policy.reorders_on_use() {
                        shard.reorder(slot);
                    }
                }
                return Role::Ready(shard.value(slot).clone());
            }
        }
        if let Some(load) = active {
            return Role::Wait(key, load.join());
        }
        // A task may have moved to another thread while it waited.
        runner.move_here();
        let id = in_flight.add(hash, copy, runner.clone(), Purpose::Load);
        drop(locked);
        Role::Load(self.load_guard(Some(id), hash, key, runner))
    }

    fn load_guard(
        &self,
        id: Option<InFlightId>,
        hash: u64,
        key: K,
        runner: &Arc<Runner>,
    ) -> LoadGuard<'_, K, V, S> {
        let in_flight = InFlightGuard { cache: self, id };
        let started =
            self.inner.per_entry.times_loads().then(|| self.inner.shards.timeline().now());
        LoadGuard { in_flight, hash, key, runner: runner.clone(), has_loaded: false, started }
    }
}
