//! What a cache tells its owner.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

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
    pub(crate) call: Box<F>,
}

type OnGet<K, V> = dyn Fn(Lookup<'_, K, V>) + Send + Sync;
type OnInsert<K, V> = dyn Fn(&K, &V, Option<&V>) + Send + Sync;
pub(crate) type OnRemove<K, V> = dyn Fn(&K, &V, RemovalCause) + Send + Sync;

pub(crate) struct Listeners<K, V> {
    pub(crate) get: Option<WithKey<K, OnGet<K, V>>>,
    pub(crate) insert: Option<WithKey<K, OnInsert<K, V>>>,
    pub(crate) remove: Option<Box<OnRemove<K, V>>>,
}

impl<K, V> Default for Listeners<K, V> {
    fn default() -> Self {
        Self { get: None, insert: None, remove: None }
    }
}

/// Delivers the events of one call. A listener's panic waits until all have been delivered.
#[derive(Default)]
pub(crate) struct Delivery {
    first_panic: Option<Box<dyn Any + Send>>,
}

impl Delivery {
    pub(crate) fn send(&mut self, event: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(event)) {
            self.first_panic.get_or_insert(panic);
        }
    }

    pub(crate) fn finish(self) {
        if let Some(panic) = self.first_panic {
            resume_unwind(panic);
        }
    }
}
