//! The steps that the stores add to a load.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cache_core::loading::{Backing, Replies, Reply, Request};
use cache_core::{Loaded, Ttl};

use super::gates::Ticket;
use super::write::each;
use super::{Inner, TierKey, TierValue};
use crate::{Hold, Lease};

/// One call's loads. A store that fails is a miss, so no step has an error.
pub(super) struct Loads<K: TierKey, V> {
    inner: Arc<Inner<K, V>>,
    attempts: HashMap<K, Attempt>,
    is_async: bool,
}

/// One key's way from a miss in memory to the stores. A key that cannot be encoded has none.
struct Attempt {
    ticket: Ticket,
    lease: Option<Hold>,
    is_reload: bool,
}

impl<K: TierKey, V: TierValue> Loads<K, V> {
    pub(super) fn new(inner: &Arc<Inner<K, V>>) -> Self {
        Self { inner: inner.clone(), attempts: HashMap::new(), is_async: false }
    }

    fn answer(&mut self, requests: Vec<(K, Request<V>)>) -> Vec<Reply<V>> {
        let is_fetch = |(_, request): &&(K, _)| matches!(request, Request::Fetch);
        let mut found = self.fetch(requests.iter().filter(is_fetch).map(|(key, _)| key));
        let reply = |(key, request)| match request {
            Request::Fetch => found.remove(&key).map(Reply::Found),
            Request::Supersede => self.begin_reload(key, true),
            Request::Refresh => self.begin_reload(key, false),
            Request::Lease => self.lease(&key),
            Request::Store(loaded) => self.store(&key, loaded),
            _ => None,
        };
        requests.into_iter().map(reply).map(|reply| reply.unwrap_or(Reply::Nothing)).collect()
    }

    /// Takes new tickets, since what happened before a fetch does not outdate a loader that follows it.
    fn fetch<'k>(&mut self, keys: impl Iterator<Item = &'k K>) -> HashMap<K, Loaded<V>> {
        let inner = &self.inner;
        let (keys, tickets): (Vec<_>, Vec<_>) =
            keys.filter_map(|key| Some((key.clone(), inner.or_report(inner.ticket(key))?))).unzip();
        let mut found = HashMap::new();
        for (record, (key, ticket)) in
            inner.fetch(&tickets).into_iter().zip(keys.into_iter().zip(tickets))
        {
            let lease = self.attempts.remove(&key).and_then(|earlier| earlier.lease);
            match record {
                Some((value, ttl)) => {
                    _ = found.insert(key, Loaded::with_ttl(value, inner.in_memory(ttl)));
                }
                None => _ = self.attempts.insert(key, Attempt { ticket, lease, is_reload: false }),
            }
        }
        found
    }

    fn begin_reload(&mut self, key: K, supersedes: bool) -> Option<Reply<V>> {
        let mut ticket = self.inner.or_report(self.inner.ticket(&key))?;
        if supersedes {
            _ = ticket.write(|| ());
            ticket = ticket.renewed();
        }
        self.attempts.insert(key, Attempt { ticket, lease: None, is_reload: true });
        None
    }

    /// From the lowest store that gives leases, since that is shared most widely.
    fn lease(&mut self, key: &K) -> Option<Reply<V>> {
        let attempt = self.attempts.get_mut(key)?;
        let tiers = self.inner.tiers.iter().rev();
        let mut answers =
            tiers.filter_map(|it| it.checked(it.store.lease(&attempt.ticket.key)).ok());
        let Lease::Granted(lease) = answers.find(|it| !matches!(it, Lease::Unsupported))? else {
            return Some(Reply::Taken);
        };
        attempt.lease = Some(lease);
        Some(Reply::Leased)
    }

    fn store(&mut self, key: &K, loaded: Option<Loaded<V>>) -> Option<Reply<V>> {
        let (inner, attempt) = (&self.inner, self.attempts.remove(key));
        let loaded = loaded.filter(|it| it.parts().1 && it.tags().is_empty());
        let own_ttl = loaded.as_ref().and_then(|loaded| loaded.parts().2);
        let ttl: Ttl = own_ttl.unwrap_or(inner.ttl).jittered(inner.ttl_jitter);
        let bytes =
            loaded.as_ref().and_then(|it| inner.or_report(inner.codec.encode(it.parts().0)));
        let reply = loaded.is_some().then(|| Reply::Stored(inner.in_memory(ttl)));
        let Some(attempt) = attempt.filter(|it| bytes.is_some() || it.is_reload) else {
            return reply;
        };

        let Attempt { ticket, is_reload, .. } = &attempt;
        let is_current = ticket.write_if_unchanged(*is_reload, || {
            _ = each(&inner.tiers, |tier| match &bytes {
                Some(bytes) => tier.insert_many(&[(&ticket.key, bytes, ttl)]),
                None => tier.remove_many(&[&ticket.key]).map(drop),
            });
            // The memory's own claim is void if a read has promoted the old value meanwhile.
            match loaded {
                Some(loaded) => {
                    let kept = Loaded::with_ttl(loaded.into_parts().0, inner.in_memory(ttl));
                    inner.memory.begin_write(key.clone()).overwrite(kept);
                }
                None => _ = inner.memory.remove(key),
            }
            if *is_reload {
                _ = inner.tell_others(Some(key));
            }
        });
        if is_current { reply } else { Some(Reply::Nothing) }
    }
}

impl<K: TierKey, V: TierValue, E> Backing<K, V, E> for Loads<K, V> {
    fn perform(&mut self, requests: Vec<(K, Request<V>)>) -> Result<Vec<Reply<V>>, E> {
        Ok(self.answer(requests))
    }

    /// Each step holds a blocking thread only briefly, so waiters cannot starve a lease's holder.
    fn perform_async<'a>(&'a mut self, requests: Vec<(K, Request<V>)>) -> Replies<'a, V, E>
    where
        E: 'a,
    {
        self.is_async = true;
        Box::pin(async move {
            #[cfg(feature = "tokio")]
            if tokio::runtime::Handle::try_current().is_ok() {
                let mut moved = std::mem::replace(self, Self::new(&self.inner));
                let work = move || (moved.answer(requests), moved);
                // While the runtime shuts down, the load goes on without the stores.
                let Ok((replies, moved)) = crate::store_kit::unblock(work).await else {
                    return Ok(Vec::new());
                };
                *self = moved;
                return Ok(replies);
            }
            Ok(self.answer(requests))
        })
    }

    fn lease_wait(&self) -> Duration {
        self.inner.lease_wait
    }
}

/// Giving a lease back is a call to a store, so a task leaves that to a blocking thread.
impl<K: TierKey, V> Drop for Loads<K, V> {
    fn drop(&mut self) {
        #[cfg(feature = "tokio")]
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && self.is_async
            && !self.attempts.is_empty()
        {
            let attempts = std::mem::take(&mut self.attempts);
            runtime.spawn_blocking(|| drop(attempts));
        }
    }
}
