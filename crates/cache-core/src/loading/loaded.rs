//! What a loader gives to the cache, and what the cache gives to the caller.

use std::sync::Arc;

use crate::policy::Cost;
use crate::ttl::Ttl;

/// What a loader passed to [`Cache::load`](crate::Cache::load) produced: a value, and how to
/// keep it.
///
/// ```
/// use std::time::Duration;
/// use cache_core::Loaded;
///
/// let usual = Loaded::new("page");
/// let brief = Loaded::with_ttl("token", Duration::from_secs(5));
/// let personal = Loaded::new("profile").tagged(["user:7"]);
/// let unworthy = Loaded::uncached("partial page");
/// ```
#[derive(Clone, Debug)]
pub struct Loaded<V> {
    pub(crate) value: V,
    pub(crate) ttl: Option<Ttl>,
    pub(crate) store: bool,
    /// The time that its load took, if that was measured.
    pub(crate) cost: Cost,
    pub(super) tags: Option<Arc<Vec<String>>>,
}

impl<V> Loaded<V> {
    /// A value to store with the lifetime that the cache gives it.
    pub fn new(value: V) -> Self {
        Self { value, ttl: None, store: true, cost: Cost::UNKNOWN, tags: None }
    }

    /// A value to store with its own lifetime.
    pub fn with_ttl(value: V, ttl: impl Into<Ttl>) -> Self {
        Self { ttl: Some(ttl.into()), ..Self::new(value) }
    }

    /// A value for the caller and those already waiting, which is not stored. Any older value
    /// is removed.
    pub fn uncached(value: V) -> Self {
        Self { store: false, ..Self::new(value) }
    }

    /// Adds [tags](crate::Cache#tags), by which the entry can be invalidated. If one of them was invalidated
    /// while the loader ran, the value is not stored. A `LocalCache` has no tags, and ignores them.
    #[must_use]
    pub fn tagged(mut self, tags: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let mut tags = tags.into_iter().map(|tag| tag.as_ref().to_owned()).peekable();
        if tags.peek().is_some() {
            let all = Arc::make_mut(self.tags.get_or_insert_default());
            all.extend(tags);
            all.sort_unstable();
            all.dedup();
        }
        self
    }

    /// Its tags, sorted and each once.
    pub fn tags(&self) -> &[String] {
        self.tags.as_ref().map_or(&[], |tags| tags)
    }

    /// The value, whether it is to be stored, and its own lifetime if it has one.
    pub fn parts(&self) -> (&V, bool, Option<Ttl>) {
        (&self.value, self.store, self.ttl)
    }

    /// As [`parts`](Self::parts), by value.
    pub fn into_parts(self) -> (V, bool, Option<Ttl>) {
        (self.value, self.store, self.ttl)
    }

    pub(crate) fn each<K>(pairs: impl IntoIterator<Item = (K, V)>) -> Vec<(K, Self)> {
        pairs.into_iter().map(|(key, value)| (key, Self::new(value))).collect()
    }
}

/// A value from [`Cache::entry_ref`](crate::Cache::entry_ref), and where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fetched<V> {
    /// The value.
    pub value: V,
    /// Whether this call's loader gave it, and not the cache or another caller's load.
    pub is_loaded: bool,
}
