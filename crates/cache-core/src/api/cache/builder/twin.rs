//! Building a cache with the settings of a live one.

use std::sync::PoisonError;

use super::Builder;
use crate::api::cache::handle::Cache;
use crate::api::settings::Settings;
use crate::hasher::DefaultHashBuilder;
use crate::stats::StatsState;

impl<K: Clone, V: Clone> Cache<K, V> {
    /// An empty cache with this one's limits, lifetimes, policy and listeners.
    pub(in crate::api::cache) fn empty_twin(&self) -> Self {
        let inner = &*self.inner;
        let settings = Settings {
            max_entries: Some(self.max_entries().unwrap_or(usize::MAX)),
            max_weight: self.max_weight(),
            policy: Some(self.policy()),
            ttl: self.ttl(),
            rules: inner.shards.rules,
            timeline: Some(inner.shards.timeline()),
            stats: inner.stats.state() == StatsState::Active,
        };
        let builder = Builder {
            settings,
            shards: None,
            per_entry: inner.per_entry.clone(),
            listeners: inner.listeners.clone(),
            fallback: inner.fallback.read().unwrap_or_else(PoisonError::into_inner).clone(),
            load_wait: inner.load_wait,
            housekeeping: inner.housekeeping,
            hasher: DefaultHashBuilder::default(),
        };
        builder.build()
    }
}
