//! Copying a running cache, one entry at a time.

use std::fmt;
use std::time::Duration;

use super::handle::Cache;
use crate::api::saved::{SavedCache, SavedEntry};
use crate::concurrent::{Cursors, Pinned};
use crate::expiry::{NEVER, Nanos, ttl_of};
use crate::shard::Exported;
use crate::tags::Tags;

impl<K, V, S> Cache<K, V, S> {
    /// Copies the entries, live or kept to be served stale, with their lifetimes and what the policy knows of them, for
    /// [`import`](Self::import). To keep them in a file, use `Persist` from `cache-stack` instead.
    ///
    /// The iterator holds a lock only while it clones one entry, and the cache does not shrink its
    /// tables meanwhile. Its memory is constant. It is not a snapshot: it gives every entry that stays
    /// throughout, each as it was at some moment, but may miss one that is overwritten with a heavier
    /// value meanwhile. It may give an entry more than once if the cache is used meanwhile, or if another
    /// export was open when it began.
    ///
    /// ```
    /// use std::convert::Infallible;
    /// use cache_core::Cache;
    ///
    /// let old = Cache::new(100);
    /// old.insert("a", 1);
    /// let export = old.export();
    /// let (about, entries) = (export.about(), export.collect::<Vec<_>>());
    ///
    /// let new = Cache::new(100);
    /// let read = || entries.iter().cloned().map(Ok::<_, Infallible>);
    /// assert_eq!(new.import(&about, read), Ok(1));
    /// assert_eq!(new.get("a"), Some(1));
    /// ```
    pub fn export(&self) -> Export<'_, K, V, S> {
        let timeline = self.inner.shards.timeline();
        // In this order, the moment between the two readings shortens lifetimes.
        let (saved_at, began) = (timeline.wall(), timeline.now());
        let confirmation = &self.inner.confirmation;
        let log_position =
            confirmation.state().oldest_position().filter(|_| confirmation.is_bounded());
        let about = SavedCache {
            saved_at,
            ttl: self.ttl(),
            tuning: self.inner.shards.tuning(),
            log_position,
        };
        Export {
            cache: self,
            about,
            began,
            cursors: self.inner.shards.begin_export(),
            _pinned: self.inner.shards.pin(),
        }
    }
}

/// The iterator of [`Cache::export`].
#[must_use]
pub struct Export<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    about: SavedCache,
    began: Nanos,
    cursors: Cursors<'a>,
    _pinned: Pinned<'a, K, V, S>,
}

impl<K, V, S> Export<'_, K, V, S> {
    /// What an import needs besides the entries.
    pub fn about(&self) -> SavedCache {
        self.about
    }

    /// Whether entries may be missing, because other threads made a table be rebuilt 64 times while it
    /// was being listed. Ask once the iterator has ended.
    pub fn has_given_up(&self) -> bool {
        self.cursors.has_given_up()
    }
}

impl<K: Clone, V: Clone, S> Iterator for Export<'_, K, V, S> {
    type Item = SavedEntry<K, V>;

    fn next(&mut self) -> Option<Self::Item> {
        let (shards, began) = (&self.cache.inner.shards, self.began);
        let Exported { key, value, moments, refresh, standing, cost, tags } =
            std::iter::from_fn(|| shards.export_next(&mut self.cursors))
                .filter(|entry| !entry.tags.as_ref().is_some_and(Tags::is_invalidated))
                .find(|entry| {
                    entry.moments.ttl.min(entry.moments.idle).saturating_add(shards.rules.grace())
                        > began
                })?;
        let until = |moment: Nanos| match moment {
            NEVER => ttl_of(NEVER),
            _ => ttl_of(moment.saturating_sub(began)),
        };
        let [ttl, idle, refresh] = [moments.ttl, moments.idle, refresh].map(until);
        let age = moments.loaded.map(|loaded| Duration::from_nanos(began.saturating_sub(loaded)));
        let stale_for = Duration::from_nanos(began.saturating_sub(moments.ttl.min(moments.idle)));
        let load_nanos = cost.amount().filter(|_| self.cache.times_loads());
        let tags = tags.as_ref().map(Tags::names).unwrap_or_default();
        Some(SavedEntry {
            key,
            value,
            ttl,
            idle,
            refresh,
            age,
            stale_for,
            load_nanos,
            standing,
            tags,
        })
    }
}

impl<K, V, S> fmt::Debug for Export<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").field("about", &self.about).finish_non_exhaustive()
    }
}
