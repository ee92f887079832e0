//! Entries that have left a shard, on their way to be reported and dropped.

/// Why a value left the cache. Every value given to a cache is reported exactly once, unless it
/// is handed straight back or is still inside when the cache is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// The policy chose it to make room.
    #[doc(alias = "FULL")]
    Evicted,
    /// Its time ran out. A dead entry always leaves with this cause, even when it is overwritten,
    /// removed or cleared before being reclaimed.
    Expired,
    /// It was removed by key, by a selector or by an update.
    #[doc(alias = "DELETE")]
    Removed,
    /// [`Cache::pop`](crate::Cache::pop) took it.
    #[doc(alias = "POPITEM")]
    Popped,
    /// Another value was written under its key.
    Replaced,
    /// [`Cache::clear`](crate::Cache::clear) was called.
    Cleared,
    /// It was never stored, because it alone exceeds the limit.
    Rejected,
    /// One of its [tags](crate::Cache#tags) was invalidated. As with `Expired`, it leaves with this cause
    /// whatever call reclaims it.
    Invalidated,
}

impl RemovalCause {
    /// Whether the entry was dead before it was removed.
    #[inline]
    pub(crate) fn was_dead(self) -> bool {
        matches!(self, Self::Expired | Self::Invalidated)
    }
}

pub(crate) struct Removed<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) cause: RemovalCause,
}

/// The entries that one call removed. Few writes remove more than two, so those need no
/// allocation.
pub(crate) struct Removals<K, V> {
    first: Option<Removed<K, V>>,
    second: Option<Removed<K, V>>,
    rest: Vec<Removed<K, V>>,
}

impl<K, V> Removals<K, V> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self { first: None, second: None, rest: Vec::new() }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, removed: Removed<K, V>) {
        match (&self.first, &self.second) {
            (None, _) => self.first = Some(removed),
            (_, None) => self.second = Some(removed),
            _ => self.rest.push(removed),
        }
    }

    /// Keeps an entry that had expired, and hands back one that the caller may return to the user.
    #[inline]
    pub(crate) fn unless_expired(&mut self, removed: Removed<K, V>) -> Option<Removed<K, V>> {
        if removed.cause.was_dead() {
            self.push(removed);
            return None;
        }
        Some(removed)
    }

    /// Their number, if they are at most two and all were evicted. That is what nearly every write
    /// comes to, and needs little reporting.
    #[inline(always)]
    pub(crate) fn few_evictions(&self) -> Option<u64> {
        let count = |removed: &Option<Removed<K, V>>| match removed {
            None => Some(0),
            Some(removed) => (removed.cause == RemovalCause::Evicted).then_some(1),
        };
        self.rest.is_empty().then_some(count(&self.first)? + count(&self.second)?)
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + usize::from(self.second.is_some()) + self.rest.len()
    }

    #[inline(always)]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Removed<K, V>> {
        self.first.iter().chain(&self.second).chain(&self.rest)
    }
}
