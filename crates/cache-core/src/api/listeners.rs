//! What a cache tells its owner.

use std::sync::Arc;

use crate::shard::RemovalCause;

/// A read, as [`Builder::on_get`](crate::Builder::on_get) reports it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lookup<'a, K, V> {
    /// The key. It is `None` for a miss of [`Cache::get`](crate::Cache::get) and its kin, which
    /// take any borrowed form of a key and cannot make a `K` of it.
    /// [`Cache::get_or_load`](crate::Cache::get_or_load) and the other loading calls always name it.
    pub key: Option<&'a K>,
    /// The value on a hit, `None` on a miss.
    pub value: Option<&'a V>,
}

/// A listener that needs its own copy of a key that stays in the cache.
pub(crate) struct WithKey<K, F: ?Sized> {
    pub(crate) clone_key: fn(&K) -> K,
    pub(crate) call: Arc<F>,
}

impl<K, F: ?Sized> Clone for WithKey<K, F> {
    fn clone(&self) -> Self {
        Self { clone_key: self.clone_key, call: self.call.clone() }
    }
}

type OnGet<K, V> = dyn Fn(Lookup<'_, K, V>) + Send + Sync;
type OnInsert<K, V> = dyn Fn(&K, &V, Option<&V>) + Send + Sync;
pub(crate) type OnRemove<K, V> = dyn Fn(&K, &V, RemovalCause) + Send + Sync;

#[derive(Clone)]
pub(crate) struct Listeners<K, V> {
    pub(crate) get: Option<WithKey<K, OnGet<K, V>>>,
    pub(crate) insert: Option<WithKey<K, OnInsert<K, V>>>,
    pub(crate) remove: Option<Arc<OnRemove<K, V>>>,
}

impl<K, V> Default for Listeners<K, V> {
    fn default() -> Self {
        Self { get: None, insert: None, remove: None }
    }
}
