//! The options that both kinds of cache take, and what they mean for each entry.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::SystemClock;
use crate::expiry::{Nanos, Rules, Timeline, nanos, ttl_of};
use crate::policy::{Cost, Policy};
use crate::shard::{Details, NewEntry, RemovalCause, Size};
use crate::ttl::Ttl;

const DEFAULT_MAX_ENTRIES: usize = 256;

#[derive(Default)]
pub(super) struct Settings {
    pub(super) max_entries: Option<usize>,
    pub(super) max_weight: Option<u64>,
    pub(super) policy: Option<Policy>,
    pub(super) ttl: Ttl,
    pub(super) rules: Rules,
    pub(super) timeline: Option<Timeline>,
    pub(super) stats: bool,
}

impl Settings {
    pub(super) fn limit(&self) -> Size {
        let unnamed = if self.max_weight.is_some() { usize::MAX } else { DEFAULT_MAX_ENTRIES };
        Size { entries: 0, weight: self.max_weight.unwrap_or(u64::MAX) }
            .with_max_entries(self.max_entries.unwrap_or(unnamed))
    }

    /// A cost asks for [`Policy::Worth`], and logs a warning if another policy was chosen.
    pub(super) fn policy<K, V>(&self, per_entry: &PerEntry<K, V>) -> Policy {
        let has_cost = !matches!(per_entry.cost, CostSource::Equal);
        let policy =
            self.policy.unwrap_or(if has_cost { Policy::Worth } else { Policy::default() });
        if has_cost && policy != Policy::Worth {
            tracing::warn!(
                target: "cache_core",
                key_type = std::any::type_name::<K>(),
                value_type = std::any::type_name::<V>(),
                "a cache was given a cost, which its policy {policy:?} ignores; only Worth evicts by cost"
            );
        }
        policy
    }

    pub(super) fn timeline(&self) -> Timeline {
        self.timeline.clone().unwrap_or_else(|| Timeline::new(SystemClock))
    }

    pub(super) fn default_limit_warning(&self) -> DefaultLimitWarning {
        DefaultLimitWarning((self.max_entries.is_none() && self.max_weight.is_none()).into())
    }

    pub(super) fn debug(&self, builder: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(builder)
            .field("max_entries", &self.max_entries)
            .field("max_weight", &self.max_weight)
            .field("policy", &self.policy.unwrap_or_default())
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}

/// Tells a user who chose no limit why entries disappear, once per cache.
pub(super) struct DefaultLimitWarning(AtomicBool);

impl DefaultLimitWarning {
    #[inline(always)]
    pub(super) fn is_pending(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// The user has now chosen a limit.
    pub(super) fn dismiss(&self) {
        self.0.store(false, Relaxed);
    }

    pub(super) fn on_removal<K, V>(&self, cause: RemovalCause) {
        if cause == RemovalCause::Evicted && self.is_pending() && self.0.swap(false, Relaxed) {
            tracing::warn!(
                target: "cache_core",
                key_type = std::any::type_name::<K>(),
                value_type = std::any::type_name::<V>(),
                "a cache has reached its default limit of {DEFAULT_MAX_ENTRIES} entries and has \
                 begun to evict; choose a limit with `max_entries` or `max_weight`, or lift it \
                 with `unbounded`"
            );
        }
    }
}

type Function<K, V, T> = Arc<dyn Fn(&K, &V) -> T + Send + Sync>;

#[derive(Clone)]
pub(super) enum CostSource<K, V> {
    Equal,
    Function(Function<K, V, u64>),
    LoadTime,
}

/// What gives each entry its weight, its lifetime and its cost.
#[derive(Clone)]
pub(super) struct PerEntry<K, V> {
    pub(super) weigher: Option<Function<K, V, u64>>,
    pub(super) ttl: Option<Function<K, V, Option<Ttl>>>,
    pub(super) ttl_jitter: f64,
    pub(super) cost: CostSource<K, V>,
}

impl<K, V> Default for PerEntry<K, V> {
    fn default() -> Self {
        Self { weigher: None, ttl: None, ttl_jitter: 0.0, cost: CostSource::Equal }
    }
}

impl<K, V> PerEntry<K, V> {
    /// A lifetime given with the write comes first, then a computed one, then the default.
    #[inline(always)]
    pub(super) fn new_entry(
        &self,
        (hash, key, value): (u64, K, V),
        ttl: Option<Ttl>,
        default_ttl: Nanos,
        load_time: Cost,
        details: Option<Box<Details>>,
    ) -> NewEntry<K, V> {
        let weight = self.weigher.as_ref().map_or(0, |weigher| weigher(&key, &value).max(1));
        let ttl = ttl.or_else(|| self.ttl.as_ref()?(&key, &value)).map_or(default_ttl, nanos);
        // A copy's lifetime was shortened once, for every tier.
        let is_copy = || details.as_ref().is_some_and(|it| it.copy.is_some());
        let ttl = if self.ttl_jitter > 0.0 && !is_copy() { self.jittered(ttl) } else { ttl };
        let cost = match &self.cost {
            CostSource::Function(cost) => Cost::new(cost(&key, &value)),
            CostSource::LoadTime => load_time,
            CostSource::Equal => Cost::UNKNOWN,
        };
        NewEntry { hash, key, value, weight, ttl, cost, details }
    }

    #[inline(never)]
    fn jittered(&self, ttl: Nanos) -> Nanos {
        nanos(ttl_of(ttl).jittered(self.ttl_jitter))
    }

    pub(super) fn times_loads(&self) -> bool {
        matches!(self.cost, CostSource::LoadTime)
    }

    /// The total weight of entries of this size. Without a weigher each weighs 1.
    pub(super) fn weight_of(&self, size: Size) -> u64 {
        if self.weigher.is_some() { size.weight } else { size.entries }
    }

    /// Whether `free` is too little for even the lightest entry.
    pub(super) fn fits_no_entry(&self, free: Size) -> bool {
        !Size::of_entry(self.weigher.is_some().into()).fits_in(free)
    }

    /// `limit` with a new limit on weight, which without a weigher is the limit on entries.
    pub(super) fn with_max_weight(&self, limit: Size, weight: u64) -> Size {
        match self.weigher {
            Some(_) => Size { weight, ..limit },
            None => limit.with_max_entries(weight.try_into().unwrap_or(usize::MAX)),
        }
    }
}
