//! The steps that stores add to a load.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use super::loaded::Loaded;
use crate::ttl::Ttl;

/// What a load asks of the stores, for one key.
#[derive(Debug)]
#[non_exhaustive]
pub enum Request<V> {
    /// A reload begins, so no load that began earlier may be stored from now on.
    Supersede,
    /// As `Supersede`, for a reload that nobody waits for. Other caches may keep the old value to serve it stale.
    Refresh,
    /// Look for the value. Reply [`Reply::Found`] if a store has a fresh one, and give back any lease; or else
    /// [`Reply::Old`].
    Fetch,
    /// Try for the sole right to load the key, without waiting. Reply [`Reply::Leased`] or
    /// [`Reply::Taken`], or [`Reply::Found`] if the value has arrived meanwhile.
    Lease,
    /// The loader has given this value, or `None` if a batch left the key out. Write it unless the key
    /// has changed since the loader began, give back any lease, and reply
    /// [`Reply::Stored`].
    Store(Option<Loaded<V>>),
}

/// What the stores answer to a [`Request`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Reply<V> {
    /// There is no value, there are no leases, or nothing was stored. It answers any request.
    Nothing,
    /// The value, and how the memory is to keep it.
    Found(Loaded<V>),
    /// A value that is due for a refresh, or has expired within a stale time. The load goes on, to replace it.
    Old {
        /// The value, and how the memory is to keep it.
        copy: Loaded<V>,
        /// Whether callers may have it meanwhile. Then this load gives way to whoever has the lease.
        is_servable: bool,
    },
    /// The lease is this load's, until it has stored its value or the backing is dropped.
    Leased,
    /// Someone else has the lease.
    Taken,
    /// The value is stored, and the memory may keep it this long.
    Stored(Ttl),
    /// A store has failed, for this reason, and may still have the value that a reload replaces. The memory may keep
    /// the new one this long, if at all.
    Unstored(Option<Ttl>, Arc<str>),
    /// The value is out of date, so those who may have come after the change wait for one more load.
    Outdated,
}

/// The future of [`Backing::perform_async`].
pub type Replies<'a, V, E> = Pin<Box<dyn Future<Output = Result<Vec<Reply<V>>, E>> + Send + 'a>>;

/// The stores under a memory cache, for the duration of one loading call.
///
/// It carries out single steps and decides nothing. The cache elects one caller for each key, has it
/// ask the stores, wait for a lease, run its loader and store the result, and serves everyone else.
pub trait Backing<K, V, E>: Send {
    /// Gives one reply to each request, in order.
    ///
    /// # Errors
    ///
    /// One that the whole call is to fail with. Reply [`Reply::Nothing`] to go on without the stores.
    fn perform(&mut self, requests: Vec<(K, Request<V>)>) -> Result<Vec<Reply<V>>, E>;

    /// As [`perform`](Self::perform), without blocking the caller's executor.
    fn perform_async<'a>(&'a mut self, requests: Vec<(K, Request<V>)>) -> Replies<'a, V, E>
    where
        K: 'a,
        V: 'a,
        E: 'a;

    /// How long a load waits for whoever holds a lease, before it goes on without.
    fn lease_wait(&self) -> Duration;

    /// Whether this call can use a value that another caller has loaded. If not, it starts over.
    fn accepts(&self, _value: &V) -> bool {
        true
    }
}
