//! The steps of a load that touch the shards.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use std::sync::atomic::Ordering::Relaxed;

use super::aged::Held;
use super::handle::Cache;
use crate::concurrent::{Locked, Outcome as Written, Precondition};
use crate::expiry::{Age, NEVER, Nanos, nanos};
use crate::loading::{
    Began, Holding, InFlightId, Kept, KeyLoad, Loaded, Memory, Old, Outcome, Purpose, Role, Runner,
    SharedError, Situation, Source, Trust,
};
use crate::stats::{Counter, StatsControl, StatsState};

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Memory<K, V> for Cache<K, V, S> {
    fn stats(&self) -> &StatsControl {
        &self.inner.stats
    }

    fn claim(&self, load: &mut KeyLoad<K, V>, runner: &Arc<Runner>) {
        let shards = &self.inner.shards;
        let hash = shards.hash(&load.key);
        load.began = self.began(hash);
        if load.trust != Trust::Always && self.is_unconfirmed(hash) {
            load.trust = Trust::Never;
        }
        let mut locked = shards.write(hash);
        let Locked { shard, in_flight } = &mut *locked;
        let held = self.held(shard, hash, &load.key);
        let holding = match held.filter(|it| it.is_confirmed).map(|it| it.age) {
            Some(Age::Fresh) => Holding::Fresh,
            Some(Age::RefreshDue) => Holding::RefreshDue,
            Some(Age::Expired(by)) if by < shards.rules.stale_while_refresh => Holding::Stale,
            _ => Holding::Nothing,
        };
        let others = in_flight.survey(hash, &load.key, || shard.deadlines().timeline().now());
        let refreshing = others
            .load
            .and_then(|id| in_flight.runner_of(id))
            .filter(|it| it.is_refresh.load(Relaxed));
        let role = load.machine.claim(Situation {
            holding,
            is_loading: others.load.is_some(),
            is_refreshing: refreshing.is_some(),
            has_just_failed: others.failure.is_some(),
        });
        let plan = load.machine.plan();
        if let Some(runner) = refreshing.filter(|_| plan.is_detached) {
            runner.is_wanted_again.store(true, Relaxed);
        }

        let is_served = matches!(role, Role::Serve | Role::Refresh) && !plan.is_reload;
        if let Some(held) = held.filter(|_| is_served) {
            if holding == Holding::Stale {
                self.inner.stats.count(Counter::StaleHits);
            } else {
                shard.record_use(held.slot, held.now);
                if shards.policy.reorders_on_use() {
                    shard.reorder(held.slot);
                }
            }
            load.value = Some(held.value_in(shard));
        }
        if matches!(role, Role::Lead | Role::Refresh) {
            let old = |held: Held| Old {
                value: held.entry_in(shard),
                is_servable: false,
                is_fallback: false,
            };
            load.old = held.filter(|_| plan.shows_old).map(|held| Box::new(old(held)));
            if plan.is_reload {
                in_flight.cancel(hash, &load.key);
            }
            runner.is_refresh.store(plan.is_detached, Relaxed);
            let key = load.key.clone();
            load.in_flight = Some(in_flight.add(hash, key, runner, Purpose::Load, others.overdue));
        }
        let awaited = match role {
            Role::Wait => others.load,
            Role::Lead if plan.is_background => load.in_flight,
            _ => None,
        };
        let joined = awaited.and_then(|id| in_flight.join(id));
        drop(locked);
        (load.joined, load.error) = (joined, others.failure);
    }

    fn report_read(&self, key: &K, value: Option<&V>, runner: Option<&Arc<Runner>>) {
        let _running = runner.filter(|_| self.inner.listeners.get.is_some()).map(|it| it.enter());
        self.report_read(Some(key), value);
    }

    fn stand_in(&self, key: &K) -> Option<Loaded<V>> {
        let shards = &self.inner.shards;
        let hash = shards.hash(key);
        let shard = &shards.read(hash).shard;
        let held = self.held(shard, hash, key)?;
        match held.age {
            Age::Expired(by) if by >= shards.rules.stale_on_error => return None,
            Age::Expired(_) => self.inner.stats.count(Counter::StaleHits),
            Age::Fresh | Age::RefreshDue => shard.record_use(held.slot, held.now),
        }
        Some(held.value_in(shard))
    }

    fn keep_old(
        &self,
        (id, began): (InFlightId, Began),
        key: &K,
        old: &Loaded<V>,
        is_servable: bool,
    ) -> Kept {
        let shards = &self.inner.shards;
        let age = old.age.unwrap_or(0);
        // Writing the same value again would only tell the listeners of a change that is none.
        let is_in_memory = {
            let shard = &shards.read(id.hash).shard;
            let held = self
                .held(shard, id.hash, key)
                .filter(|it| it.is_confirmed && it.age == Age::RefreshDue);
            held.is_some() && is_servable
        };
        let condition = (began, Precondition::Copy(id));
        let kept = match (!is_in_memory)
            .then(|| self.write_loaded(key.clone(), old.clone(), condition, || ()))
        {
            None if self.is_cancelled(id) || self.is_invalidated(old, began) => Kept::Outdated,
            None | Some(Ok(Written::Stored(_))) => Kept::Yes,
            Some(Ok(Written::Refused(_))) => {
                let expired_for = age.checked_sub(old.ttl.map_or(NEVER, nanos));
                Kept::NoRoom {
                    may_stand_in: expired_for.is_none_or(|by| by < shards.rules.stale_on_error),
                }
            }
            Some(_) => Kept::Outdated,
        };
        if is_servable && kept != Kept::Outdated {
            let waiters = shards.write(id.hash).in_flight.dismiss_waiters(id);
            waiters.finish(|| {
                self.inner.stats.add(Counter::StaleHits, old.is_stale.into());
                Outcome::Value(old.clone())
            });
        }
        kept
    }

    fn commit(
        &self,
        (id, began): (InFlightId, Began),
        key: &K,
        value: Option<&Loaded<V>>,
        source: Source,
        done: impl FnOnce(),
    ) {
        let replaced = source == Source::Replacement;
        let precondition = match source {
            Source::Stores => Precondition::Copy(id),
            _ => Precondition::Uncancelled(id),
        };
        let (unwritten, is_cancelled) = match value.filter(|loaded| loaded.store) {
            Some(loaded) => {
                match self.write_loaded(key.clone(), loaded.clone(), (began, precondition), done) {
                    Ok(written) => (None, matches!(written, Written::Declined(..))),
                    Err((_, done)) => (Some(done), false),
                }
            }
            None => (Some(done), false),
        };
        let is_cancelled = unwritten
            .map_or(is_cancelled, |done| self.remove_then(key, precondition, done).is_none());
        if is_cancelled && replaced {
            self.remove_then(key, Precondition::None, || ());
        }
    }

    fn is_invalidated(&self, value: &Loaded<V>, began: Began) -> bool {
        self.inner.tags.any_invalidated_since(value.tags(), began.tags)
    }

    fn release(
        &self,
        id: InFlightId,
        has_stored: bool,
        outcome: impl FnOnce() -> Outcome<Loaded<V>>,
    ) {
        let ended = self.inner.shards.write(id.hash).in_flight.end(id, has_stored);
        ended.finish(outcome);
    }

    fn may_hold_lease_itself(&self, id: InFlightId) -> bool {
        self.inner.shards.read(id.hash).in_flight.has_other_past_lease(id)
    }

    fn load_clock(&self, key: &K) -> Option<Nanos> {
        let is_needed = self.times_loads() || self.inner.stats.state() == StatsState::Active;
        is_needed.then(|| self.time_at(self.inner.shards.hash(key)))
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The cache's time. Each shard has the clock, so callers of different keys share no lock.
    pub(crate) fn time_at(&self, hash: u64) -> Nanos {
        self.inner.shards.read(hash).shard.deadlines().timeline().now()
    }

    /// Hands `error` to the in-flight entry's waiters, and keeps it for later callers until that moment. The
    /// entry must still be [forgotten](Self::forget).
    pub(crate) fn keep_failure(&self, id: InFlightId, error: &SharedError, until: Nanos) {
        let mut locked = self.inner.shards.write(id.hash);
        let ended = locked.in_flight.keep_failure(id, error.clone(), until);
        drop(locked);
        ended.finish(|| Outcome::Failed(Some(error.clone())));
    }

    pub(crate) fn is_cancelled(&self, id: InFlightId) -> bool {
        !self.inner.shards.read(id.hash).in_flight.is_uncancelled(id)
    }

    /// Ends an in-flight entry. Any who wait for it look at the cache again.
    pub(crate) fn forget(&self, id: InFlightId) {
        let _ended = self.inner.shards.write(id.hash).in_flight.end(id, false);
    }
}
