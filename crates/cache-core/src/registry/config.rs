//! A cache's settings as data.

use crate::policy::Policy;
use crate::ttl::Ttl;

/// Settings for a cache in a [`Registry`](crate::Registry). One that is not set is left alone.
///
/// With the `serde` feature it reads from any self-describing format. Unknown fields are errors.
///
/// | Field | Values |
/// |---|---|
/// | `max_entries` | a number, where 0 stores nothing; `"unbounded"` or null |
/// | `policy` | `"adaptive"`, `"lru"`, `"fifo"`, `"lifo"`, `"mru"`, `"lfu"`, `"random"`, `"worth"`, in any case |
/// | `cost_by_load_time` | `true` or `false` |
/// | `ttl` | seconds, where 0 is already dead; a text such as `"5m"` or `"1h 30m"`; `"never"` or null |
/// | `stats` | `true` or `false` |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Deserialize), serde(default, deny_unknown_fields))]
#[must_use]
pub struct CacheConfig {
    #[cfg_attr(feature = "serde", serde(deserialize_with = "super::parse::max_entries"))]
    pub(super) max_entries: Option<usize>,
    pub(super) policy: Option<Policy>,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "super::parse::ttl"))]
    pub(super) ttl: Option<Ttl>,
    pub(super) stats: Option<bool>,
    pub(super) cost_by_load_time: Option<bool>,
}

impl CacheConfig {
    /// Sets nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// As [`Builder::max_entries`](crate::Builder::max_entries).
    pub fn max_entries(self, limit: usize) -> Self {
        Self { max_entries: Some(limit), ..self }
    }

    /// As [`Builder::policy`](crate::Builder::policy).
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy: Some(policy), ..self }
    }

    /// As [`Builder::cost_by_load_time`](crate::Builder::cost_by_load_time). Like the policy, it is
    /// fixed when the cache is created.
    pub fn cost_by_load_time(self, enabled: bool) -> Self {
        Self { cost_by_load_time: Some(enabled), ..self }
    }

    /// As [`Builder::ttl`](crate::Builder::ttl).
    pub fn ttl(self, ttl: impl Into<Ttl>) -> Self {
        Self { ttl: Some(ttl.into()), ..self }
    }

    /// As [`Builder::stats`](crate::Builder::stats).
    pub fn stats(self, enabled: bool) -> Self {
        Self { stats: Some(enabled), ..self }
    }

    pub(super) fn or(self, defaults: Self) -> Self {
        // A default policy gives way to a cost that is set here, and a default cost to a policy.
        let by_cost = (self.cost_by_load_time == Some(true)).then_some(Policy::Worth);
        let may_have_cost = self.policy.is_none_or(|policy| policy == Policy::Worth);
        Self {
            cost_by_load_time: self
                .cost_by_load_time
                .or(defaults.cost_by_load_time.filter(|_| may_have_cost)),
            max_entries: self.max_entries.or(defaults.max_entries),
            policy: self.policy.or(by_cost).or(defaults.policy),
            ttl: self.ttl.or(defaults.ttl),
            stats: self.stats.or(defaults.stats),
        }
    }
}
