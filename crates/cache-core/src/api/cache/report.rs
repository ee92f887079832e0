//! Telling the statistics and the listeners what happened, once the locks are released.

use super::handle::Cache;
use crate::api::listeners::Lookup;
use crate::concurrent::ReportingExpiry;
use crate::delivery::Delivery;
use crate::shard::{RemovalCause, Removals, Removed};
use crate::stats::Counter;

impl<K, V, S> Cache<K, V, S> {
    #[inline]
    pub(super) fn report_read(&self, key: Option<&K>, value: Option<&V>) {
        self.inner.stats.count_read(value.is_some());
        if let Some(listener) = &self.inner.listeners.get {
            (listener.call)(Lookup { key, value });
        }
    }

    /// Reports `removals`, then the entry that the call returns, then the entry that it stored.
    #[inline(always)]
    pub(super) fn report(
        &self,
        mut removals: Removals<K, V>,
        returned: Option<&Removed<K, V>>,
        stored: Option<&(K, V)>,
    ) {
        self.report_in_place(&mut removals, returned, stored);
    }

    /// It spares a copy of `removals`, but may leave their destructors to the caller. If one of those
    /// panics while the caller returns, the value that it returns is leaked.
    #[inline(always)]
    pub(super) fn report_in_place(
        &self,
        removals: &mut Removals<K, V>,
        returned: Option<&Removed<K, V>>,
        stored: Option<&(K, V)>,
    ) {
        let inner = &*self.inner;
        let is_heard = inner.listeners.remove.is_some()
            || stored.is_some()
            || inner.default_limit.is_pending();
        match removals.few_evictions() {
            Some(count) if !is_heard => inner.stats.add(Counter::Evictions, count),
            _ => self.deliver(removals, returned, stored),
        }
    }

    #[inline(never)]
    fn deliver(
        &self,
        removals: &mut Removals<K, V>,
        returned: Option<&Removed<K, V>>,
        stored: Option<&(K, V)>,
    ) {
        let inner = &*self.inner;
        let has_expired = removals.iter().any(|removed| removed.cause.was_dead());
        let _nesting = has_expired.then(ReportingExpiry::enter);
        // Bound after `_nesting`, so that the values' destructors run inside it.
        let removals = std::mem::replace(removals, Removals::new());

        let mut delivery = Delivery::default();
        for Removed { key, value, cause } in removals.iter().chain(returned) {
            match cause {
                RemovalCause::Evicted => inner.stats.count(Counter::Evictions),
                RemovalCause::Expired => inner.stats.count(Counter::Expirations),
                RemovalCause::Rejected => inner.stats.count(Counter::Rejections),
                _ => {}
            }
            inner.default_limit.on_removal::<K, V>(*cause);
            if let Some(listener) = &inner.listeners.remove {
                delivery.send(|| listener(key, value, *cause));
            }
        }
        if let (Some(listener), Some((key, value))) = (&inner.listeners.insert, stored) {
            delivery.send(|| (listener.call)(key, value, returned.map(|old| &old.value)));
        }
        delivery.finish();
    }

    /// Runs a step on the shards, and reports the entries that it removed.
    pub(super) fn reporting<T>(&self, step: impl FnOnce(&mut Removals<K, V>) -> T) -> T {
        let mut removals = Removals::new();
        let result = step(&mut removals);
        self.report(removals, None, None);
        result
    }
}
