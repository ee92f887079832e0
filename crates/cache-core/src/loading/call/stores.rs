//! The steps that a call asks of the stores.

use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Action, Call};
use crate::loading::backing::{Reply, Request};
use crate::loading::key_load::{KeyLoad, Memory};
use crate::loading::machine::{Event, Step};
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
            Step::Announce if load.machine.plan().is_reload => Request::Supersede,
            Step::Announce => Request::Refresh,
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
                    load.is_outdated = matches!(reply, Reply::Outdated);
                    if let Some(loaded) = &mut load.value {
                        loaded.ttl = if let Reply::Stored(ttl) = reply { Some(ttl) } else { None };
                        loaded.store = loaded.ttl.is_some();
                    }
                    Event::Nothing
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

fn asks_stores(step: Step) -> bool {
    matches!(step, Step::Announce | Step::Fetch | Step::Lease | Step::Store)
}

fn is_pause(step: Step) -> bool {
    step == Step::Pause
}
