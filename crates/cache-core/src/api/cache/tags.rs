//! Invalidating many entries with one call.

use std::hash::{BuildHasher, Hash};

use super::handle::Cache;
use crate::concurrent::{Outcome, Precondition};
use crate::loading::{Began, Loaded};
use crate::shard::Details;

/// # Tags
///
/// A tag is any text that names something that entries depend on, such as `"user:7"`. An entry gets its
/// tags from [`insert_tagged`](Self::insert_tagged), or from its loader through [`Loaded::tagged`]. A later
/// write replaces them, and an [`update`](Self::update) keeps them.
///
/// ```
/// use cache_core::{Cache, Loaded};
///
/// let pages: Cache<&str, String> = Cache::new(1_000);
/// pages.insert_tagged("/profile", "profile".into(), ["user:7"]);
/// pages.load("/team", || Ok::<_, ()>(Loaded::new("team".into()).tagged(["user:7", "team:2"])))?;
///
/// pages.invalidate_tag("user:7");
/// assert!(pages.is_empty());
/// # Ok::<(), ()>(())
/// ```
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// As [`insert`](Self::insert), with tags.
    pub fn insert_tagged(
        &self,
        key: K,
        value: V,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Option<V> {
        let loaded = Loaded::new(value).tagged(tags);
        let plain = self.details_of_write(self.inner.shards.hash(&key), &key);
        let details = (
            None,
            loaded.cost,
            Some(Details { tags: self.inner.tags.resolve(loaded.tags()), ..plain }),
        );
        self.write_then(key, loaded.value, details, Precondition::None, || ()).replaced()
    }

    /// Ends every entry that has `tag`. It takes the same time for one entry as for a million.
    ///
    /// The entries are never served again, not even stale. Their memory is freed, and the listener hears of
    /// them as [`Invalidated`](crate::RemovalCause::Invalidated), when they are next read, written or
    /// evicted, or by [`remove_expired`](Self::remove_expired).
    ///
    /// A load that is under way and turns out to have `tag` is not stored. For that the cache remembers
    /// about the last 25,000 invalidations, and a tagged load that outlasts more is not stored either.
    pub fn invalidate_tag(&self, tag: impl AsRef<str>) {
        self.inner.tags.invalidate(tag.as_ref());
    }

    /// Writes a value that was computed or read since `began`. If one of its tags was invalidated after
    /// that, it changes nothing, and hands back the key and `done`.
    pub(super) fn write_loaded<F: FnOnce()>(
        &self,
        key: K,
        loaded: Loaded<V>,
        (began, precondition): (Began, Precondition),
        done: F,
    ) -> Result<Outcome<K, V>, (K, F)> {
        let tags = self.inner.tags.resolve(loaded.tags());
        if self.inner.tags.any_invalidated_since(loaded.tags(), began.tags) {
            return Err((key, done));
        }
        let copy = self.inner.confirmation.mark(&key, || began.at.checked_sub(loaded.checked_ago));
        let details = Details { tags, age: loaded.age.unwrap_or(0), copy };
        Ok(self.write_then(
            key,
            loaded.value,
            (loaded.ttl, loaded.cost, Some(details)),
            precondition,
            done,
        ))
    }
}

impl<K, V, S> Cache<K, V, S> {
    pub(super) fn began(&self, hash: u64) -> Began {
        Began { tags: self.inner.tags.now(), at: self.recent_time(hash) }
    }
}
