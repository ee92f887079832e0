//! Atomic read-modify-write of one key.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::handle::Cache;
use crate::concurrent::{Locked, Outcome, Precondition};
use crate::loading::{self, InFlightId, Joined, Limits, Purpose, Runner, Turn, Waiters};
use crate::time::Instant;
use crate::ttl::Ttl;

/// Attempts and waits after which a blocking update queues for its turn. Until then none waits for
/// another, which is much faster while they seldom collide.
const TRIES_OUT_OF_TURN: usize = 3;
/// So many async updates watch the one whose turn it is. Each of its steps wakes them, so the others sleep
/// until they are that near, and look for a stall at this interval.
const WATCHERS: (usize, Duration) = (8, Duration::from_secs(1));
/// Attempts after which an update ignores writes from its own closure, so that it ends.
const STRICT_ATTEMPTS: usize = 16;

/// What [`Cache::update`] does with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<V> {
    /// Leaves it as it is.
    Keep,
    /// Writes this value, with the cache's TTL.
    Insert(V),
    /// Writes this value, with a lifetime of its own.
    InsertWithTtl(V, Ttl),
    /// Writes this value and keeps the entry's deadline, as a rate limiter's counter needs. With
    /// no live entry it is `Insert`.
    Replace(V),
    /// Removes it.
    Remove,
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Reads, decides and writes `key` as one atomic step. Returns the value stored or kept.
    ///
    /// `decide` gets the live value and runs unlocked, so it may use the cache and delays no read.
    /// If the key is written meanwhile, or its entry leaves, `decide` runs again on the new state;
    /// keep side effects out of it. One that itself writes the key every time is in the end
    /// allowed to overwrite that write. The read is not a use.
    ///
    /// Updates of one key that keep colliding take turns, so other updates make `decide` run at most
    /// four times. A wait for a turn ends as [one for a load](#loading) does.
    ///
    /// ```
    /// use cache_core::{Cache, Change};
    ///
    /// let visits: Cache<&str, u64> = Cache::new(100);
    /// let count = || visits.update("/", |seen| Change::Insert(seen.map_or(1, |n| n + 1)));
    /// assert_eq!((count(), count()), (Some(1), Some(2)));
    /// ```
    #[doc(alias("compute", "and_compute_with", "upsert"))]
    pub fn update(&self, key: K, mut decide: impl FnMut(Option<&V>) -> Change<V>) -> Option<V> {
        let mut update = Update::new(self, key, false);
        let runner = update.runner.clone();
        runner.run(|| {
            loop {
                match update.begin() {
                    Ok(current) => {
                        let change = decide(current.as_ref());
                        if let Some(result) = update.apply(current, change) {
                            return result;
                        }
                    }
                    Err(first) => update.on_waited(&first, &first.block(update.limits())),
                }
            }
        })
    }

    /// As [`update`](Self::update), for a decision that awaits.
    ///
    /// Async updates of one key take turns in the order of their arrival, so one never makes another
    /// decide again. Only a plain write or removal does, or the entry's leaving. Dropping the future
    /// changes nothing, and passes the turn on. While more than eight updates of one key are queued, a
    /// thread that all caches share keeps their timers.
    ///
    /// ```
    /// use cache_core::{Cache, Change};
    ///
    /// # futures_lite::future::block_on(async {
    /// let stock: Cache<&str, u64> = Cache::new(100);
    /// let sell = |left: Option<u64>| async move {
    ///     let left = left.unwrap_or(async { 10 }.await);
    ///     Change::Insert(left.saturating_sub(1))
    /// };
    /// assert_eq!(stock.update_async("tea", sell).await, Some(9));
    /// # });
    /// ```
    pub async fn update_async<F: Future<Output = Change<V>>>(
        &self,
        key: K,
        mut decide: impl FnMut(Option<V>) -> F,
    ) -> Option<V> {
        let mut update = Update::new(self, key, true);
        let runner = update.runner.clone();
        let steps = async {
            loop {
                match update.begin() {
                    Ok(current) => {
                        let change = decide(current.clone()).await;
                        if let Some(result) = update.apply(current, change) {
                            return result;
                        }
                    }
                    Err(first) => {
                        let outcome = first.wait(update.limits()).await;
                        update.on_waited(&first, &outcome);
                    }
                }
            }
        };
        runner.watching(std::pin::pin!(steps)).await
    }
}

/// The state of one update. Dropping it frees the key, which makes a panic or a cancellation safe.
struct Update<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    key: K,
    hash: u64,
    runner: Arc<Runner>,
    tries: usize,
    /// False once the update that has the turn has been found to depend on this one.
    takes_turns: bool,
    turn: Option<Turn>,
    in_flight: Option<InFlightId>,
    attempts: usize,
    /// Whether its next wait may be for a turn other than the first.
    may_sleep: bool,
    is_asleep: bool,
}

impl<'a, K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Update<'a, K, V, S> {
    fn new(cache: &'a Cache<K, V, S>, key: K, is_task: bool) -> Self {
        Self {
            cache,
            hash: cache.inner.shards.hash(&key),
            key,
            runner: Runner::new(is_task, cache.load_wait(), None),
            tries: if is_task { TRIES_OUT_OF_TURN } else { 0 },
            takes_turns: true,
            turn: None,
            in_flight: None,
            attempts: 0,
            may_sleep: is_task,
            is_asleep: false,
        }
    }

    fn limits(&self) -> Limits {
        let (is_asleep, may_use_timer) =
            (self.is_asleep, self.is_asleep || self.cache.has_load_wait());
        let deadline = is_asleep.then(|| Instant::now() + WATCHERS.1);
        Limits { deadline, can_take_over: true, may_use_timer, is_asleep }
    }

    /// Reads the live value, or joins the waiters of the update whose turn it is.
    fn begin(&mut self) -> Result<Option<V>, Joined<()>> {
        self.tries += 1;
        let mut locked = self.cache.inner.shards.write(self.hash);
        let Locked { shard, in_flight } = &mut *locked;
        if self.takes_turns && self.tries > TRIES_OUT_OF_TURN && self.turn.is_none() {
            let turn = self.turn.insert(Waiters::new(self.runner.clone()));
            in_flight.turns.enqueue(self.hash, turn.clone());
        }
        if let Some(first) = in_flight.turns.first(self.hash).filter(|_| self.takes_turns) {
            if !self.turn.as_ref().is_some_and(|own| Arc::ptr_eq(own, first)) {
                let own = self.turn.as_ref().filter(|_| self.may_sleep);
                let far =
                    own.and_then(|own| in_flight.turns.far_ahead_of(self.hash, own, WATCHERS.0));
                self.is_asleep = far.is_some();
                return Err(Joined::new(far.unwrap_or(first).clone()));
            }
            in_flight.cancel_updates(self.hash);
        }
        self.attempts += 1;
        let is_strict = self.attempts <= STRICT_ATTEMPTS;
        let purpose = if is_strict { Purpose::Update } else { Purpose::UpdateIgnoringOwnWrites };
        self.in_flight = Some(in_flight.add(self.hash, self.key.clone(), &self.runner, purpose, 0));
        Ok(shard.find_live(self.hash, &self.key).map(|slot| shard.value(slot).clone()))
    }

    fn on_waited(&mut self, first: &Joined<()>, outcome: &loading::Outcome<()>) {
        if matches!(outcome, loading::Outcome::Circular) {
            self.takes_turns = false;
            self.turn.take().inspect(|own| self.end_turn(own));
        } else if self.is_asleep {
            self.may_sleep = !matches!(outcome, loading::Outcome::TimedOut);
        } else if first.has_given_up() {
            self.end_turn(&first.waiters);
        } else {
            self.may_sleep = self.runner.is_task();
        }
    }

    /// The update's result, or `None` if it must start over.
    #[expect(clippy::option_option)]
    fn apply(&mut self, current: Option<V>, change: Change<V>) -> Option<Option<V>> {
        let (cache, id) = (self.cache, self.in_flight?);
        let precondition = match current {
            Some(_) => Precondition::StillPresent(id),
            None => Precondition::Uncancelled(id),
        };
        let write = |value: V, ttl, precondition| match cache.write(
            self.key.clone(),
            value.clone(),
            ttl,
            precondition,
        ) {
            Outcome::Stored(_) => Some(Some(value)),
            Outcome::Refused(_) => Some(None),
            Outcome::Declined(..) => None,
        };
        let result = match change {
            Change::Keep => Some(current),
            Change::Replace(value) if current.is_some() => {
                write(value, None, Precondition::StillPresentKeepingTtl(id))
            }
            Change::Insert(value) | Change::Replace(value) => write(value, None, precondition),
            Change::InsertWithTtl(value, ttl) => write(value, Some(ttl), precondition),
            Change::Remove => cache.remove_then(&self.key, precondition, || ()).map(|_| None),
        };
        self.in_flight = None;
        cache.forget(id);
        result
    }
}

impl<K, V, S> Update<'_, K, V, S> {
    fn end_turn(&self, turn: &Turn) {
        if self.cache.inner.shards.write(self.hash).in_flight.turns.remove(self.hash, turn) {
            turn.finish(loading::Outcome::Value(()));
        }
    }
}

impl<K, V, S> Drop for Update<'_, K, V, S> {
    fn drop(&mut self) {
        self.in_flight.inspect(|&id| self.cache.forget(id));
        self.turn.as_ref().inspect(|own| self.end_turn(own));
    }
}
