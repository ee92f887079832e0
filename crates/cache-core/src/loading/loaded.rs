//! What a loader gives to the cache, and what the cache gives to the caller.

use std::sync::Arc;
use std::time::Duration;

use crate::expiry::{Nanos, nanos};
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
    pub(crate) tags: Option<Arc<Vec<String>>>,
    /// The time since it was loaded, if that is known. Its `ttl` counts from then.
    pub(crate) age: Option<Nanos>,
    pub(crate) is_stale: bool,
    pub(crate) is_unchanged: bool,
    /// For a copy of a copy: how long before it was read it was last known to be current.
    pub(crate) checked_ago: Nanos,
}

impl<V> Loaded<V> {
    /// A value to store with the lifetime that the cache gives it.
    pub fn new(value: V) -> Self {
        Self {
            value,
            ttl: None,
            store: true,
            cost: Cost::UNKNOWN,
            tags: None,
            age: Some(0),
            is_stale: false,
            is_unchanged: false,
            checked_ago: 0,
        }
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

    /// For a store's entry, which was loaded `age` ago and lives for `ttl` from then.
    #[doc(hidden)]
    pub fn copied(value: V, age: Duration, ttl: Ttl, checked_ago: Duration) -> Self {
        let is_stale = Ttl::from(age) >= ttl;
        Self {
            age: Some(nanos(age)),
            is_stale,
            checked_ago: nanos(checked_ago),
            ..Self::with_ttl(value, ttl)
        }
    }

    /// Whether it came from [`Aged::unchanged`].
    #[doc(hidden)]
    pub fn is_unchanged(&self) -> bool {
        self.is_unchanged
    }

    #[doc(hidden)]
    pub fn into_aged(self) -> Aged<V> {
        let Self { value, age, is_stale, tags, .. } = self;
        Aged { value, age: age.map(Duration::from_nanos), is_stale, tags }
    }

    /// Each value with no lifetime or tags of its own.
    #[doc(hidden)]
    pub fn each<K>(pairs: impl IntoIterator<Item = (K, V)>) -> Vec<(K, Self)> {
        pairs.into_iter().map(|(key, value)| (key, Self::new(value))).collect()
    }
}

/// A value with its age, from [`Cache::get_aged`](crate::Cache::get_aged) or
/// [`Cache::revalidate`](crate::Cache::revalidate).
#[derive(Clone, Debug)]
pub struct Aged<V> {
    /// The value.
    pub value: V,
    /// The time since it was loaded or written, in any tier or process. It is `None` only in a memory cache that
    /// keeps no [ages](crate::Cache#ages).
    pub age: Option<Duration>,
    /// Whether it has expired, or is a copy of a shared store's entry that could not be confirmed.
    pub is_stale: bool,
    tags: Option<Arc<Vec<String>>>,
}

impl<V> Aged<V> {
    /// A loader's answer that this old value is still right. It keeps its tags, its life starts anew, and other
    /// machines keep their copies.
    pub fn unchanged(self) -> Loaded<V> {
        Loaded { tags: self.tags, is_unchanged: true, ..Loaded::new(self.value) }
    }

    /// As [`unchanged`](Self::unchanged), with a lifetime of its own.
    pub fn unchanged_for(self, ttl: impl Into<Ttl>) -> Loaded<V> {
        Loaded { ttl: Some(ttl.into()), ..self.unchanged() }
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
