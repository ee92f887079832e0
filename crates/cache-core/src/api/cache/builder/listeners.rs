//! The options that tell the user what happens in a cache.

use std::sync::Arc;

use super::Builder;
use crate::api::listeners::{Lookup, WithKey};
use crate::background::Spawner;
use crate::shard::RemovalCause;

impl<K, V, S> Builder<K, V, S> {
    /// Calls `listener` after each read that counts as a hit or a miss.
    ///
    /// ```
    /// use cache_core::Cache;
    ///
    /// let cache = Cache::<String, u64>::builder()
    ///     .on_get(|lookup| println!("{:?} -> {:?}", lookup.key, lookup.value))
    ///     .build();
    /// ```
    pub fn on_get(mut self, listener: impl Fn(Lookup<'_, K, V>) + Send + Sync + 'static) -> Self
    where
        K: Clone,
    {
        self.listeners.get = Some(WithKey { clone_key: K::clone, call: Arc::new(listener) });
        self
    }

    /// Calls `listener` with the key, the new value and the live value it replaced, after each
    /// write that stores, and after that write's removal events.
    #[doc(alias = "on_set")]
    pub fn on_insert(
        mut self,
        listener: impl Fn(&K, &V, Option<&V>) + Send + Sync + 'static,
    ) -> Self
    where
        K: Clone,
    {
        let call = Arc::new(listener);
        self.listeners.insert = Some(WithKey { clone_key: K::clone, call });
        self
    }

    /// Calls `listener` once for each value that leaves, with the cause.
    ///
    /// An expired entry is reported when a later call reclaims it, or [`housekeeping`](Self::housekeeping)
    /// does. Dropping the cache reports nothing.
    #[doc(alias("on_delete", "eviction_listener"))]
    pub fn on_remove(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.listeners.remove = Some(Arc::new(listener));
        self
    }

    /// As [`on_remove`](Self::on_remove), for a listener that has async work to do. Each future runs as
    /// a task of `spawner`, which may be a tokio `Handle`. Nothing waits for those tasks or orders them.
    ///
    /// ```
    /// # #[cfg(feature = "tokio")] tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let (closed, mut hear) = tokio::sync::mpsc::channel(16);
    /// let sessions = cache_core::Cache::<u64, String>::builder()
    ///     .on_remove_async(tokio::runtime::Handle::current(), move |id, _user, _cause| {
    ///         let closed = closed.clone();
    ///         async move { _ = closed.send(id).await }
    ///     })
    ///     .build();
    /// sessions.insert(7, "root".into());
    /// sessions.remove(&7);
    /// assert_eq!(hear.recv().await, Some(7));
    /// # });
    /// ```
    #[doc(alias = "async_eviction_listener")]
    pub fn on_remove_async<F: Future<Output = ()> + Send + 'static>(
        self,
        spawner: impl Spawner,
        listener: impl Fn(K, V, RemovalCause) -> F + Send + Sync + 'static,
    ) -> Self
    where
        K: Clone,
        V: Clone,
    {
        self.on_remove(move |key, value, cause| {
            spawner.spawn(Box::pin(listener(key.clone(), value.clone(), cause)));
        })
    }
}
