//! The steps that the stores add to a load.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cache_core::Loaded;
use cache_core::loading::{Backing, Replies, Reply, Request};

use super::io::{Io, block_on};
use super::names::StoreKey;
use super::stores::Purpose;
use super::tier::{Fills, LeaseAnswer, Outcome, Value, Write};
use super::{Stack, TierKey, TierValue};

/// One call's loads. A store that fails is a miss, so no step has an error.
pub(super) struct Loads<K, V> {
    stack: Arc<Stack<K, V>>,
    /// The keys that are past their first step. One that cannot be encoded has no store key.
    attempts: HashMap<K, (Option<StoreKey>, Purpose)>,
    /// One for each tier, from the first step on.
    fills: Vec<Fills>,
}

/// The requests of one kind, with the places of their replies.
struct Step<K> {
    places: Vec<(usize, K)>,
    keys: Vec<StoreKey>,
}

/// A loaded value, or the finding that its key has none to keep.
struct Ending<K> {
    key: K,
    write: Write,
    purpose: Purpose,
}

impl<K> Default for Step<K> {
    fn default() -> Self {
        Self { places: Vec::new(), keys: Vec::new() }
    }
}

impl<K: TierKey, V: TierValue> Loads<K, V> {
    pub(super) fn new(stack: &Arc<Stack<K, V>>) -> Self {
        Self { stack: stack.clone(), attempts: HashMap::new(), fills: Vec::new() }
    }

    async fn answer(&mut self, io: Io, requests: Vec<(K, Request<V>)>) -> Vec<Reply<V>> {
        let stack = self.stack.clone();
        if self.fills.is_empty() {
            self.fills = stack.stores.fills(io);
        }
        let mut replies: Vec<_> = requests.iter().map(|_| Reply::Nothing).collect();
        let [mut reads, mut leases, mut refreshes, mut reloads] = <[Step<K>; 4]>::default();
        let (mut ended, mut ending_places, mut endings) = (Vec::new(), Vec::new(), Vec::new());
        for (at, (key, request)) in requests.into_iter().enumerate() {
            let (step, purpose) = match request {
                // The lease step reads too, so one who waits for a lease is counted as one miss.
                Request::Fetch if self.attempts.contains_key(&key) => continue,
                Request::Fetch => (&mut reads, Purpose::Miss),
                Request::Lease => (&mut leases, Purpose::Miss),
                Request::Refresh => (&mut refreshes, Purpose::Refresh),
                Request::Supersede => (&mut reloads, Purpose::Reload),
                Request::Store(loaded) => {
                    let value;
                    (replies[at], value) = self.encode(&key, loaded);
                    if let Some((Some(store_key), purpose)) = self.attempts.remove(&key) {
                        ended.push(store_key.clone());
                        if value.is_some() || purpose != Purpose::Miss {
                            ending_places.push(at);
                            endings.push(Ending { key, write: (store_key, value), purpose });
                        }
                    }
                    continue;
                }
                _ => continue,
            };
            let first_step = || (stack.stores.or_report(stack.store_key(&key)), purpose);
            let attempt = self.attempts.entry(key.clone()).or_insert_with(first_step);
            attempt.1 = purpose;
            if let Some(store_key) = &attempt.0 {
                step.keys.push(store_key.clone());
                step.places.push((at, key));
            }
        }

        let fills = self.split_off(&ended);
        if endings.is_empty() {
            for fills in fills {
                fills.abandon().await;
            }
        } else {
            let (outcomes, mut replaced) =
                io.complete(store(stack.clone(), io, fills, endings)).await;
            replaced.1.clear();
            for (at, _) in
                ending_places.into_iter().zip(outcomes).filter(|it| it.1 == Outcome::Outdated)
            {
                replies[at] = Reply::Outdated;
            }
        }
        for (step, purpose) in [(refreshes, Purpose::Refresh), (reloads, Purpose::Reload)] {
            if !step.keys.is_empty() {
                stack.stores.begin(&mut self.fills, &step.keys, purpose).await;
            }
        }
        self.look_up(reads, leases, &mut replies).await;
        replies
    }

    async fn look_up(&mut self, reads: Step<K>, leases: Step<K>, replies: &mut [Reply<V>]) {
        let (stack, mut results) = (self.stack.clone(), Vec::new());
        if !reads.keys.is_empty() {
            if let Some(lowest) = self.fills.last_mut() {
                lowest.watch(&reads.keys);
            }
            let found =
                stack.stores.read(&mut self.fills, &reads.keys, stack.first_readable()).await;
            results.extend(
                reads
                    .places
                    .into_iter()
                    .zip(found.into_iter().map(|it| (LeaseAnswer::Unsupported, it))),
            );
        }
        if !leases.keys.is_empty() {
            let answers =
                stack.stores.lease(&mut self.fills, &leases.keys, stack.first_readable()).await;
            results.extend(leases.places.into_iter().zip(answers));
        }
        let mut ended = Vec::new();
        for ((at, key), result) in results {
            replies[at] = match result {
                (_, Some(found)) => {
                    ended.extend(self.attempts.remove(&key).and_then(|it| it.0));
                    Reply::Found(stack.copy_for_memory(&key, found))
                }
                (LeaseAnswer::Granted, None) => Reply::Leased,
                (LeaseAnswer::Taken, None) => Reply::Taken,
                (LeaseAnswer::Unsupported, None) => Reply::Nothing,
            };
        }
        for fills in self.split_off(&ended) {
            fills.abandon().await;
        }
    }

    fn split_off(&mut self, keys: &[StoreKey]) -> Vec<Fills> {
        self.fills.iter_mut().map(|fills| fills.split_off(keys)).collect()
    }

    /// The reply unless the value is out of date, and what the stores are to keep.
    fn encode(&self, key: &K, loaded: Option<Loaded<V>>) -> (Reply<V>, Option<Value>) {
        let Some(loaded) = loaded.filter(|it| it.parts().1) else { return (Reply::Nothing, None) };
        let (stack, (value, _, ttl)) = (&self.stack, loaded.parts());
        let ttl = stack.ttl_for(key, value, ttl);
        let bytes = stack.stores.or_report(stack.codec.encode(value));
        let value =
            bytes.map(|bytes| Value { bytes: bytes.into(), tags: loaded.tags().to_vec(), ttl });
        (Reply::Stored(stack.in_memory(ttl)), value)
    }
}

/// Keys that have new values in the stores. If the caller has been cancelled and cannot put those in memory,
/// dropping this removes the old ones.
struct Replaced<K: TierKey, V: TierValue>(Arc<Stack<K, V>>, Vec<K>);

impl<K: TierKey, V: TierValue> Drop for Replaced<K, V> {
    fn drop(&mut self) {
        self.1.iter().for_each(|key| _ = self.0.memory.remove(key));
    }
}

/// Stores `endings`, and tells other caches of those that replace a value.
async fn store<K: TierKey, V: TierValue>(
    stack: Arc<Stack<K, V>>,
    io: Io,
    fills: Vec<Fills>,
    endings: Vec<Ending<K>>,
) -> (Vec<Outcome>, Replaced<K, V>) {
    let (keys, (writes, purposes)): (Vec<_>, (Vec<_>, Vec<_>)) =
        endings.into_iter().map(|it| (it.key, (it.write, it.purpose))).unzip();
    let (outcomes, applied) = stack.stores.store(fills, &writes, &purposes).await;

    let (mut replaced, mut changes, mut overtaken) =
        (Replaced(stack.clone(), Vec::new()), Vec::new(), Vec::new());
    let mut unreplaced = Vec::new();
    for (at, key) in keys.into_iter().enumerate() {
        match (purposes[at], outcomes[at]) {
            (Purpose::Miss, _) | (Purpose::Refresh, Outcome::Outdated) => continue,
            (Purpose::Reload, Outcome::Outdated) => {
                overtaken.push(stack.change_at(&writes[at].0, &key));
                unreplaced.extend(applied.unreplaced.contains(&writes[at].0).then(|| key.clone()));
            }
            _ => changes.push(stack.change_at(&writes[at].0, &key)),
        }
        replaced.1.push(key);
    }
    _ = stack.announce(io, &changes, Some(&applied)).await;
    // A plain load may have overtaken the reload, and those announce nothing.
    _ = stack.announce(io, &overtaken, None).await;
    for key in unreplaced {
        stack.memory.remove(&key);
    }
    (outcomes, replaced)
}

impl<K: TierKey, V: TierValue, E> Backing<K, V, E> for Loads<K, V> {
    fn perform(&mut self, requests: Vec<(K, Request<V>)>) -> Result<Vec<Reply<V>>, E> {
        Ok(block_on(self.answer(Io::Blocking, requests)))
    }

    fn perform_async<'a>(&'a mut self, requests: Vec<(K, Request<V>)>) -> Replies<'a, V, E>
    where
        E: 'a,
    {
        Box::pin(async move { Ok(self.answer(Io::Async, requests).await) })
    }

    fn lease_wait(&self) -> Duration {
        self.stack.lease_wait
    }
}
