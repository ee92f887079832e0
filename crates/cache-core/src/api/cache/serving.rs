//! Holding entries back while it is not known whether another machine has changed them.

use std::sync::atomic::Ordering::SeqCst;

use super::handle::Cache;
use crate::expiry::NEVER;
use crate::time::Instant;

impl<K, V, S> Cache<K, V, S> {
    /// The present, on the cache's clock.
    pub fn now(&self) -> Instant {
        self.inner.shards.read(0).shard.deadlines().timeline().instant()
    }

    /// From `deadline` on the cache's clock, every read and load is a miss, until a later call moves the
    /// deadline or lifts it with `None`. The entries stay, and calls that only inspect still see them.
    ///
    /// `Tiered` moves the deadline each time it has heard of other machines' changes. So a process that was
    /// paused serves nothing old when it continues.
    ///
    /// ```
    /// let cache = cache_core::Cache::new(10);
    /// cache.insert("k", 1);
    /// cache.serve_until(Some(cache.now()));
    /// assert_eq!(cache.get("k"), None);
    /// cache.serve_until(None);
    /// assert_eq!(cache.get("k"), Some(1));
    /// ```
    pub fn serve_until(&self, deadline: Option<Instant>) {
        let timeline = self.inner.shards.timeline();
        let moment = deadline.map_or(NEVER, |deadline| timeline.moment_of(deadline));
        self.inner.serves_until.store(moment, SeqCst);
        if deadline.is_some() {
            self.inner.shards.add_read_hook();
        }
    }

    /// Whether the deadline of [`serve_until`](Self::serve_until) has come. `hash` picks the shard whose
    /// clock is asked.
    #[inline]
    pub(super) fn is_suspended(&self, hash: u64) -> bool {
        let until = self.inner.serves_until.load(SeqCst);
        until != NEVER && self.inner.shards.has_reached(until, hash)
    }
}
