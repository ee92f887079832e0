//! How long an entry lives, by one cache's settings. Every lifetime counts from the entry's load.

use std::time::Duration;

use cache_core::Ttl;
use cache_core::internal::LifetimeRules;

use super::{Shared, TierKey, TierValue};

pub(crate) struct Lifetimes {
    /// The builder's, if it was given one.
    pub(crate) ttl: Option<Ttl>,
    pub(crate) ttl_jitter: f64,
    pub(crate) memory: LifetimeRules,
}

/// Where an entry stands in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    RefreshDue,
    /// Expired, and within `stale_while_refresh`.
    Stale,
    /// Expired, and within `stale_on_error` only.
    StandIn,
}

impl Freshness {
    pub(crate) fn is_alive(self) -> bool {
        matches!(self, Self::Fresh | Self::RefreshDue)
    }
}

pub(crate) fn plus(ttl: Ttl, span: Duration) -> Ttl {
    let Ttl::After(ttl) = ttl else { return Ttl::Never };
    ttl.checked_add(span).map_or(Ttl::Never, Ttl::After)
}

pub(crate) fn minus(ttl: Ttl, span: Duration) -> Ttl {
    if let Ttl::After(ttl) = ttl { ttl.saturating_sub(span).into() } else { Ttl::Never }
}

impl Lifetimes {
    /// A store does not see the uses in memory, so there an entry's idle time counts from its load.
    pub(crate) fn in_stores(&self, ttl: Ttl) -> Ttl {
        ttl.min(self.memory.time_to_idle)
    }

    /// `None` if an entry of this age and TTL is of no use.
    pub(crate) fn freshness(&self, age: Duration, ttl: Ttl) -> Option<Freshness> {
        let is_within = |stale| Ttl::from(age) < plus(self.in_stores(ttl), stale);
        if is_within(Duration::ZERO) {
            Some(if Ttl::from(age) < self.memory.refresh_after {
                Freshness::Fresh
            } else {
                Freshness::RefreshDue
            })
        } else if is_within(self.memory.stale_while_refresh) {
            Some(Freshness::Stale)
        } else {
            is_within(self.memory.stale_on_error).then_some(Freshness::StandIn)
        }
    }

    /// How long after its load a store keeps an entry with this TTL.
    pub(crate) fn kept_for(&self, ttl: Ttl) -> Ttl {
        plus(self.in_stores(ttl), self.memory.stale_while_refresh.max(self.memory.stale_on_error))
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// The lifetime of an entry that has none of its own. `ttl_with` is asked if the key is known.
    pub(crate) fn default_ttl(&self, entry: Option<(&K, &V)>) -> Ttl {
        let by_entry = entry.and_then(|(key, value)| self.top.ttl_for(key, value));
        match (by_entry, self.lifetimes.ttl) {
            (None, None) => self.ttl_of_tiers(),
            (by_entry, named) => by_entry.unwrap_or_default().min(named.unwrap_or_default()),
        }
    }

    /// A TTL on the memory must end the entry, unless a store has one that does. Otherwise the expired copy would be
    /// read back for ever.
    fn ttl_of_tiers(&self) -> Ttl {
        let named = self
            .tiers
            .iter()
            .map(|tier| tier.store().longest_ttl())
            .rfind(|ttl| *ttl != Ttl::Never);
        match self.memory().ttl() {
            Ttl::Never => Ttl::Never,
            in_memory @ Ttl::After(_) => named.unwrap_or(in_memory),
        }
    }

    /// The lifetime of a new entry, which may have one of its `own`.
    pub(crate) fn ttl_for(&self, key: &K, value: &V, own: Option<Ttl>) -> Ttl {
        own.unwrap_or_else(|| self.default_ttl(Some((key, value))))
            .jittered(self.lifetimes.ttl_jitter)
    }

    /// How long after its load the memory keeps a copy that it takes at this age.
    pub(crate) fn in_memory(&self, ttl: Ttl, age: Duration) -> Ttl {
        ttl.min(plus(self.capped(self.memory().ttl(), 0), age))
    }

    /// `ttl`, or less if the settings of a store from `depth` down end entries sooner.
    pub(crate) fn capped(&self, ttl: Ttl, depth: usize) -> Ttl {
        self.tiers.iter().skip(depth).map(|tier| tier.store().longest_ttl()).fold(ttl, Ttl::min)
    }
}
