//! The steps that the stores add to a load.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_core::Loaded;
use cache_core::loading::{Backing, Replies, Reply, Request};

use super::{LeaseAnswer, Outcome, Permits, Purpose};
use crate::store_kit::io::{Io, block_on};
use crate::tiered::change_log::Change;
use crate::tiered::lifetimes::Freshness;
use crate::tiered::names::StoreKey;
use crate::tiered::writing::{Value, Write};
use crate::tiered::{Shared, TierKey, TierValue};

/// One call's loads. A store that fails is a miss, so no step has an error.
pub(crate) struct Loads<K, V> {
    shared: Arc<Shared<K, V>>,
    /// The keys that are past their first step.
    attempts: HashMap<K, Attempt>,
    /// One for each tier, from the first step on.
    permits: Vec<Permits>,
    /// Why a store may still have the value that a reload was to replace.
    pub(crate) failure: Option<Arc<str>>,
    /// From the first write on. The memory takes the values before this is dropped.
    running_change: Option<Arc<()>>,
}

struct Attempt {
    /// `None` for a key that cannot be encoded.
    store_key: Option<StoreKey>,
    purpose: Purpose,
    /// The value reflects no change after this.
    began: Instant,
}

/// The requests of one kind, each with the place of its reply.
type Step<K> = Vec<(usize, K, StoreKey)>;

/// A loaded value, or the finding that its key has none to keep.
struct Ending<K> {
    key: K,
    write: Write,
    purpose: Purpose,
    is_unchanged: bool,
}

impl<K: TierKey, V: TierValue> Loads<K, V> {
    pub(crate) fn new(shared: &Arc<Shared<K, V>>) -> Self {
        Self {
            shared: shared.clone(),
            attempts: HashMap::new(),
            permits: Vec::new(),
            failure: None,
            running_change: None,
        }
    }

    async fn answer(&mut self, io: Io, requests: Vec<(K, Request<V>)>) -> Vec<Reply<V>> {
        let shared = self.shared.clone();
        if self.permits.is_empty() {
            shared.catch_up_if_due(io).await;
            self.permits = shared.permits(io);
        }
        let mut replies: Vec<_> = requests.iter().map(|_| Reply::Nothing).collect();
        let [mut reads, mut leases, mut refresh_leases, mut reloads] = <[Step<K>; 4]>::default();
        let mut loaded = Vec::new();
        for (at, (key, request)) in requests.into_iter().enumerate() {
            let known = self.attempts.get(&key).map(|it| it.purpose);
            let (step, purpose) = match request {
                // The lease step reads too, so one who waits for a lease is counted as one miss.
                Request::Fetch if known.is_some() => continue,
                Request::Fetch => (&mut reads, Purpose::Miss),
                Request::Lease if known == Some(Purpose::Refresh) => {
                    (&mut refresh_leases, Purpose::Refresh)
                }
                Request::Lease => (&mut leases, known.unwrap_or(Purpose::Miss)),
                Request::Refresh => (&mut reloads, Purpose::Reload { is_awaited: false }),
                Request::Supersede => (&mut reloads, Purpose::Reload { is_awaited: true }),
                Request::Store(value) => {
                    loaded.push((at, key, value));
                    continue;
                }
                _ => continue,
            };
            let began = shared.settings.clock.now();
            let first_step =
                || Attempt { store_key: shared.or_report(shared.store_key(&key)), purpose, began };
            let attempt = self.attempts.entry(key.clone()).or_insert_with(first_step);
            (attempt.purpose, attempt.began) = (purpose, began);
            step.extend(attempt.store_key.clone().map(|store_key| (at, key, store_key)));
        }

        if !loaded.is_empty() {
            self.store(io, loaded, &mut replies).await;
        }
        if !reloads.is_empty() {
            let keys: Vec<_> = reloads.into_iter().map(|it| it.2).collect();
            shared.begin_reload(&mut self.permits, &keys).await;
        }
        let mut ended = self.fetch(&reads, &mut replies).await;
        ended.extend(self.lease(&leases, false, &mut replies).await);
        ended.extend(self.lease(&refresh_leases, true, &mut replies).await);
        for permits in self.split_off(&ended) {
            permits.abandon().await;
        }
        replies
    }

    /// Returns the keys whose loads are over.
    async fn fetch(&mut self, step: &Step<K>, replies: &mut [Reply<V>]) -> Vec<StoreKey> {
        let (shared, mut ended) = (&self.shared, Vec::new());
        if step.is_empty() {
            return ended;
        }
        let wanted: Vec<_> =
            step.iter().map(|(_, key, store_key)| (store_key.clone(), key)).collect();
        let found = shared.read(&mut self.permits, &wanted, |it| it == Freshness::Fresh).await;
        for ((at, key, store_key), found) in step.iter().zip(found) {
            let Some(found) = found else { continue };
            let (freshness, copy) = (found.freshness, shared.copy_for_memory(found));
            replies[*at] = if freshness == Freshness::Fresh {
                self.attempts.remove(key);
                ended.push(store_key.clone());
                Reply::Found(copy)
            } else {
                let is_servable = freshness != Freshness::StandIn;
                let purpose = if is_servable { Purpose::Refresh } else { Purpose::Expired };
                self.attempts.entry(key.clone()).and_modify(|it| it.purpose = purpose);
                Reply::Old { copy, is_servable }
            };
        }
        ended
    }

    /// Returns the keys whose values have arrived meanwhile.
    async fn lease(
        &mut self,
        step: &Step<K>,
        is_refresh: bool,
        replies: &mut [Reply<V>],
    ) -> Vec<StoreKey> {
        let (shared, mut ended) = (&self.shared, Vec::new());
        if step.is_empty() {
            return ended;
        }
        let wanted: Vec<_> =
            step.iter().map(|(_, key, store_key)| (store_key.clone(), key)).collect();
        let answers = shared.lease(&mut self.permits, &wanted, is_refresh).await;
        for ((at, key, store_key), answer) in step.iter().zip(answers) {
            replies[*at] = match answer {
                (_, Some(found)) => {
                    self.attempts.remove(key);
                    ended.push(store_key.clone());
                    Reply::Found(shared.copy_for_memory(found))
                }
                (LeaseAnswer::Granted, None) => Reply::Leased,
                (LeaseAnswer::Taken, None) => Reply::Taken,
                (LeaseAnswer::Unsupported, None) => Reply::Nothing,
            };
        }
        ended
    }

    async fn store(
        &mut self,
        io: Io,
        loaded: Vec<(usize, K, Option<Loaded<V>>)>,
        replies: &mut [Reply<V>],
    ) {
        let (mut ended, mut places, mut endings) = (Vec::new(), Vec::new(), Vec::new());
        for (at, key, loaded) in loaded {
            let attempt = self.attempts.remove(&key);
            let is_unchanged = loaded.as_ref().is_some_and(Loaded::is_unchanged);
            let value;
            (replies[at], value) = self.encode(&key, loaded, attempt.as_ref().map(|it| it.began));
            if let Some(Attempt { store_key: Some(store_key), purpose, .. }) = attempt {
                ended.push(store_key.clone());
                if value.is_some() || purpose != Purpose::Miss {
                    places.push((at, purpose));
                    endings.push(Ending { key, write: (store_key, value), purpose, is_unchanged });
                }
            }
        }
        let permits = self.split_off(&ended);
        if endings.is_empty() {
            for permits in permits {
                permits.abandon().await;
            }
            return;
        }
        self.running_change = self.running_change.take().or_else(|| self.shared.running_change());
        let (outcomes, mut replaced, failure) =
            io.complete(store(self.shared.clone(), io, permits, endings)).await;
        replaced.1.clear();
        for ((at, purpose), outcome) in places.into_iter().zip(outcomes) {
            let failure =
                failure.clone().filter(|_| purpose == Purpose::Reload { is_awaited: true });
            self.failure = self.failure.take().or(failure.clone());
            replies[at] = match (std::mem::replace(&mut replies[at], Reply::Nothing), failure) {
                (Reply::Stored(ttl), Some(cause)) if outcome != Outcome::Outdated => {
                    Reply::Unstored(Some(ttl), cause)
                }
                (_, Some(cause)) => Reply::Unstored(None, cause),
                _ if outcome == Outcome::Outdated => Reply::Outdated,
                (reply, None) => reply,
            };
        }
    }

    fn split_off(&mut self, keys: &[StoreKey]) -> Vec<Permits> {
        self.permits.iter_mut().map(|permits| permits.split_off(keys)).collect()
    }

    /// The reply unless the value is out of date, and what the stores are to keep.
    fn encode(
        &self,
        key: &K,
        loaded: Option<Loaded<V>>,
        began: Option<Instant>,
    ) -> (Reply<V>, Option<Value>) {
        let Some(loaded) = loaded.filter(|it| it.parts().1) else { return (Reply::Nothing, None) };
        let shared = &self.shared;
        let (ttl, value) = shared.encode(key, &loaded, began);
        (Reply::Stored(shared.in_memory(ttl, Duration::ZERO)), shared.or_report(value))
    }
}

/// Keys that have new values in the stores. If the caller has been cancelled and cannot put those in memory,
/// dropping this removes the old ones.
struct Replaced<K: TierKey, V: TierValue>(Arc<Shared<K, V>>, Vec<K>);

impl<K: TierKey, V: TierValue> Drop for Replaced<K, V> {
    fn drop(&mut self) {
        self.1.iter().for_each(|key| _ = self.0.memory().remove(key));
    }
}

/// Stores `endings`, and tells other caches of those that replace a live value. Also returns why a store may still have
/// an old one.
async fn store<K: TierKey, V: TierValue>(
    shared: Arc<Shared<K, V>>,
    io: Io,
    permits: Vec<Permits>,
    endings: Vec<Ending<K>>,
) -> (Vec<Outcome>, Replaced<K, V>, Option<Arc<str>>) {
    let (writes, purposes): (Vec<_>, Vec<_>) =
        endings.iter().map(|it| (it.write.clone(), it.purpose)).unzip();
    let (outcomes, applied) = shared.store(permits, &writes, &purposes).await;
    let mut replaced = Replaced(shared.clone(), Vec::new());
    let (mut changes, mut overtaken, mut unreplaced) = (Vec::new(), Vec::new(), Vec::new());
    for (Ending { key, write: (store_key, value), purpose, is_unchanged }, &outcome) in
        endings.into_iter().zip(&outcomes)
    {
        let named = || shared.changed_key(&store_key);
        match (purpose, outcome) {
            (Purpose::Miss | Purpose::Expired, _) | (Purpose::Refresh, Outcome::Outdated) => {
                continue;
            }
            (Purpose::Reload { .. }, Outcome::Outdated) => {
                overtaken.push(Change::Key(named()));
                unreplaced.extend(applied.unreplaced.contains(&store_key).then(|| key.clone()));
            }
            (Purpose::Refresh, _) if is_unchanged => {}
            (Purpose::Reload { is_awaited: true }, _)
            | (Purpose::Reload { .. }, Outcome::Failed) => {
                changes.push(Change::Key(named()));
            }
            _ if value.is_none() => changes.push(Change::Key(named())),
            _ => changes.push(Change::Refresh(named())),
        }
        replaced.1.push(key);
    }
    let announced = shared.announce(io, &changes, Some(&applied)).await;
    // A plain load may have overtaken the reload, and those announce nothing.
    let announced = announced.and(shared.announce(io, &overtaken, None).await);
    for key in unreplaced {
        shared.memory().remove(&key);
    }
    let failure = applied.into_result().and(announced).err();
    if failure.is_some() && purposes.iter().any(|it| matches!(it, Purpose::Reload { .. })) {
        shared.finish_changes_on_thread();
    }
    (outcomes, replaced, failure.map(|error| error.to_string().into()))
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
        self.shared.lease_wait
    }
}
