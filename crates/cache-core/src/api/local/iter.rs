//! Going through the entries. None of it counts as a use.

use std::fmt;
use std::iter::FusedIterator;

use super::cache::LocalCache;
use crate::expiry::Nanos;
use crate::shard::{Order, RemovalCause, Shard};
use crate::table::Slot;

impl<K, V, S> LocalCache<K, V, S> {
    /// The live entries, next victim first. Under the default policy and the random one they come
    /// in no particular order. It is not a use.
    ///
    /// ```
    /// use cache_core::{LocalCache, Policy};
    ///
    /// let mut cache = LocalCache::builder().max_entries(10).policy(Policy::Lru).build();
    /// cache.extend([("a", 1), ("b", 2)]);
    /// cache.get("a");
    /// let most_recent_first: Vec<_> = cache.iter().rev().collect();
    /// assert_eq!(most_recent_first, [(&"a", &1), (&"b", &2)]);
    /// ```
    pub fn iter(&self) -> LocalIter<'_, K, V> {
        let shard = &self.shard;
        LocalIter { shard, order: shard.order(), now: shard.deadlines().now() }
    }

    /// The live keys, in the order of [`iter`](Self::iter).
    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    /// The live values, in the order of [`iter`](Self::iter).
    pub fn values(&self) -> impl DoubleEndedIterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    /// The live entries in no particular order, for changing their values in place. Each keeps its
    /// weight and its deadline.
    pub fn iter_mut(&mut self) -> LocalIterMut<'_, K, V> {
        let now = self.shard.deadlines().now();
        LocalIterMut(Box::new(self.shard.iter_mut(now).map(|(_, key, value)| (key, value))))
    }
}

/// The entries of a [`LocalCache`] that were alive when [`LocalCache::iter`] was called.
#[must_use]
pub struct LocalIter<'a, K, V> {
    shard: &'a Shard<K, V>,
    order: Order<'a, K, V>,
    now: Nanos,
}

fn if_alive<K, V>(shard: &Shard<K, V>, slot: Slot, now: Nanos) -> Option<(&K, &V)> {
    (!shard.deadlines().is_expired(slot, now)).then(|| (shard.key(slot), shard.value(slot)))
}

impl<'a, K, V> Iterator for LocalIter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        self.order.find_map(|slot| if_alive(self.shard, slot, self.now))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (all, most) = self.order.size_hint();
        (if self.shard.deadlines().next_due() > self.now { all } else { 0 }, most)
    }
}

impl<K, V> DoubleEndedIterator for LocalIter<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.order.by_ref().rev().find_map(|slot| if_alive(self.shard, slot, self.now))
    }
}

impl<K, V> FusedIterator for LocalIter<'_, K, V> {}

impl<K, V> fmt::Debug for LocalIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalIter").finish_non_exhaustive()
    }
}

impl<'a, K, V, S> IntoIterator for &'a LocalCache<K, V, S> {
    type Item = (&'a K, &'a V);
    type IntoIter = LocalIter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// The live entries of a [`LocalCache`] that has been consumed, in the order of
/// [`LocalCache::iter`].
#[derive(Debug)]
#[must_use]
pub struct LocalIntoIter<K, V>(std::vec::IntoIter<(K, V)>);

impl<K, V> Iterator for LocalIntoIter<K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K, V> DoubleEndedIterator for LocalIntoIter<K, V> {
    fn next_back(&mut self) -> Option<(K, V)> {
        self.0.next_back()
    }
}

impl<K, V> ExactSizeIterator for LocalIntoIter<K, V> {}
impl<K, V> FusedIterator for LocalIntoIter<K, V> {}

impl<K, V, S> IntoIterator for LocalCache<K, V, S> {
    type Item = (K, V);
    type IntoIter = LocalIntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        let now = self.shard.deadlines().now();
        let live =
            self.shard.into_removed(now).filter(|entry| entry.cause != RemovalCause::Expired);
        LocalIntoIter(live.map(|entry| (entry.key, entry.value)).collect::<Vec<_>>().into_iter())
    }
}

/// The entries of a [`LocalCache`] that were alive when [`LocalCache::iter_mut`] was called.
#[must_use]
pub struct LocalIterMut<'a, K, V>(Box<dyn Iterator<Item = (&'a K, &'a mut V)> + 'a>);

impl<'a, K, V> Iterator for LocalIterMut<'a, K, V> {
    type Item = (&'a K, &'a mut V);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

impl<K, V> fmt::Debug for LocalIterMut<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalIterMut").finish_non_exhaustive()
    }
}

impl<'a, K, V, S> IntoIterator for &'a mut LocalCache<K, V, S> {
    type Item = (&'a K, &'a mut V);
    type IntoIter = LocalIterMut<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}
