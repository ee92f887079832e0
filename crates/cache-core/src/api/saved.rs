//! A cache and its entries as plain data, between an export and an import.

use std::time::Duration;

use crate::policy::{Standing, Tuning};
use crate::time::SystemTime;
use crate::ttl::Ttl;

/// What an export says of the cache as a whole.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SavedCache {
    /// When the export began, by the cache's clock. The entries' lifetimes count from then.
    pub saved_at: SystemTime,
    /// The lifetime that the cache gave to entries written without one.
    pub ttl: Ttl,
    /// What its policy had learnt, if anything.
    pub tuning: Option<Tuning>,
    /// If it was the top tier over a shared store, how far it had read that store's change log. Without this, a top
    /// tier takes none of the entries, since it cannot tell which have changed.
    pub log_position: Option<[u8; 24]>,
}

impl SavedCache {
    /// A cache with no TTL that has learnt nothing.
    pub fn new(saved_at: SystemTime) -> Self {
        Self { saved_at, ttl: Ttl::Never, tuning: None, log_position: None }
    }
}

/// One entry of an export. Its durations count from [`SavedCache::saved_at`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedEntry<K, V> {
    /// Its key.
    pub key: K,
    /// Its value.
    pub value: V,
    /// The time until its TTL ends.
    pub ttl: Ttl,
    /// The time until it idles out.
    pub idle: Ttl,
    /// The time until it is due for a refresh.
    pub refresh: Ttl,
    /// The time since it was loaded, if that is known.
    pub age: Option<Duration>,
    /// The time since it expired, if it is kept only to be served stale.
    pub stale_for: Duration,
    /// How long it took to load, in nanoseconds, if the cache
    /// [timed its loads](crate::Builder::cost_by_load_time).
    pub load_nanos: Option<u64>,
    /// What the eviction policy knew of it.
    pub standing: Standing,
    /// Its [tags](crate::Cache#tags).
    pub tags: Vec<String>,
}

impl<K, V> SavedEntry<K, V> {
    /// An entry that never expires, and of which nothing else is known.
    pub fn new(key: K, value: V) -> Self {
        let (never, standing) = (Ttl::Never, Standing::default());
        Self {
            key,
            value,
            ttl: never,
            idle: never,
            refresh: never,
            age: None,
            stale_for: Duration::ZERO,
            load_nanos: None,
            standing,
            tags: Vec::new(),
        }
    }
}
