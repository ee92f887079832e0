//! The steps that a call asks of the stores.

use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Action, Call};
use crate::loading::backing::{Reply, Request};
use crate::loading::key_load::{Kept, KeyLoad, Memory, Old};
use crate::loading::loaded::Loaded;
use crate::loading::machine::{Event, Step};
use crate::loading::waiters::Outcome;
use crate::stats::Counter;
use crate::time::Instant;

/// The shortest and the longest pause between two tries for a lease.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(50));

impl<M: Memory<K, V>, K: Hash + Eq + Clone, V: Clone, E> Call<'_, M, K, V, E> {
    pub(super) fn ask_stores(&self) -> Option<Action<K, V>> {
        self.has(asks_stores).then(|| Action::AskStores(Duration::ZERO, self.requests(asks_stores)))
    }

    pub(super) fn pause(&self) -> Option<Action<K, V>> {
        let waited = self.lease_wait_began.filter(|_| self.has(is_pause))?.elapsed();
        Some(Action::AskStores((waited / 4).clamp(PAUSES.0, PAUSES.1), self.requests(is_pause)))
    }

    fn requests(&self, is_wanted: fn(Step) -> bool) -> Vec<(K, Request<V>)> {
        let request = |load: &KeyLoad<K, V>| match load.machine.step() {
            Step::Announce if load.machine.plan().is_detached => Request::Refresh,
            Step::Announce => Request::Supersede,
            Step::Lease => Request::Lease,
            Step::Store => Request::Store(load.value.clone()),
            _ => Request::Fetch,
        };
        let wanted = self.keys.iter().filter(|load| is_wanted(load.machine.step()));
        wanted.map(|load| (load.key.clone(), request(load))).collect()
    }

    pub(super) fn on_replies(&mut self, replies: Vec<Reply<V>>, lease_wait: Duration) {
        let was_asked = if self.has(asks_stores) { asks_stores } else { is_pause };
        let mut replies = replies.into_iter();
        for load in self.keys.iter_mut().filter(|load| was_asked(load.machine.step())) {
            let event = match (load.machine.step(), replies.next().unwrap_or(Reply::Nothing)) {
                (Step::Store, reply) => {
                    load.on_stored(reply);
                    Event::Nothing
                }
                (Step::Fetch, Reply::Old { copy, is_servable }) => {
                    self.runner.run(|| load.on_old_value(self.memory, copy, is_servable));
                    Event::OldValue
                }
                (Step::Lease, Reply::Taken)
                    if load.old.as_ref().is_some_and(|old| old.is_servable) =>
                {
                    load.give_way(self.memory);
                    Event::GaveWay
                }
                (Step::Fetch | Step::Pause | Step::Lease, Reply::Found(found)) => {
                    load.value = Some(found);
                    Event::Value
                }
                (_, Reply::Leased) => {
                    self.runner.is_past_lease.store(true, Relaxed);
                    Event::LeaseGranted
                }
                // A load here that holds the lease is one that this caller has given up on.
                (_, Reply::Taken)
                    if self.lease_wait_began.get_or_insert_with(Instant::now).elapsed()
                        < lease_wait
                        && !load
                            .in_flight
                            .is_some_and(|it| self.memory.may_hold_lease_itself(it)) =>
                {
                    Event::LeaseTaken
                }
                _ => Event::Nothing,
            };
            load.machine.advance(event);
        }
    }
}

impl<K, V: Clone> KeyLoad<K, V> {
    fn on_stored(&mut self, reply: Reply<V>) {
        self.is_outdated = matches!(reply, Reply::Outdated);
        let ttl = match reply {
            Reply::Stored(ttl) => Some(ttl),
            Reply::Unstored(ttl, cause) => {
                self.unstored = Some(cause);
                ttl
            }
            _ => None,
        };
        if let Some(loaded) = &mut self.value {
            (loaded.ttl, loaded.store) = (ttl, ttl.is_some());
        }
    }

    fn on_old_value(&mut self, memory: &impl Memory<K, V>, value: Loaded<V>, is_servable: bool) {
        let keep = |id| memory.keep_old((id, self.began), &self.key, &value, is_servable);
        let kept = self.in_flight.map_or(Kept::Outdated, keep);
        let is_fallback = kept == Kept::NoRoom { may_stand_in: true };
        self.old =
            (kept != Kept::Outdated).then(|| Box::new(Old { value, is_servable, is_fallback }));
    }

    /// Leaves the refresh to whoever has the lease, and takes the old value.
    fn give_way(&mut self, memory: &impl Memory<K, V>) {
        self.value = self.old.take().map(|old| old.value);
        memory
            .stats()
            .add(Counter::StaleHits, self.value.as_ref().is_some_and(|it| it.is_stale).into());
        if let Some(id) = self.in_flight.take() {
            memory.release(id, false, || Outcome::Retry);
        }
    }
}

fn asks_stores(step: Step) -> bool {
    matches!(step, Step::Announce | Step::Fetch | Step::Lease | Step::Store)
}

fn is_pause(step: Step) -> bool {
    step == Step::Pause
}
