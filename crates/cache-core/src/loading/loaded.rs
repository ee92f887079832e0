//! A loader's result.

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
/// let unworthy = Loaded::uncached("partial page");
/// ```
#[derive(Clone, Debug)]
pub struct Loaded<V> {
    pub(crate) value: V,
    pub(crate) ttl: Option<Ttl>,
    pub(crate) store: bool,
}

impl<V> Loaded<V> {
    /// A value to store with the lifetime that the cache gives it.
    pub fn new(value: V) -> Self {
        Self { value, ttl: None, store: true }
    }

    /// A value to store with its own lifetime.
    pub fn with_ttl(value: V, ttl: impl Into<Ttl>) -> Self {
        Self { value, ttl: Some(ttl.into()), store: true }
    }

    /// A value for the caller and those already waiting, which is not stored. Any older value
    /// is removed.
    pub fn uncached(value: V) -> Self {
        Self { value, ttl: None, store: false }
    }

    /// The value, whether it is to be stored, and its own lifetime. For cache-tier.
    #[doc(hidden)]
    pub fn into_parts(self) -> (V, bool, Option<Ttl>) {
        (self.value, self.store, self.ttl)
    }
}
