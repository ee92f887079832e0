//! What the stores do before and after a loader runs.

mod backing;
mod finish;
mod permits;

use std::sync::atomic::Ordering::SeqCst;

use cache_core::Counter;

use super::lifetimes::Freshness;
use super::names::StoreKey;
use super::reading::{Found, Reader, Wanted};
use super::writing::{Applied, Write};
use super::{Shared, TierKey, TierValue};
use crate::store_kit::io::Io;
pub(crate) use backing::Loads;
pub(crate) use finish::Outcome;
pub(crate) use permits::{LeaseAnswer, Permits};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// No tier had the key.
    Miss,
    /// A store had only a value to stand in for an error.
    Expired,
    /// It replaces a value that may be served meanwhile, unless another load does so first.
    Refresh,
    /// It replaces the value whatever that is. If a caller waits for it, the old one must not be served again.
    Reload { is_awaited: bool },
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// One for each tier.
    pub(crate) fn permits(&self, io: Io) -> Vec<Permits> {
        self.tiers.iter().map(|tier| Permits::new(tier, io)).collect()
    }

    /// Tries for each key's lease in the lowest store that gives leases, since that is shared most widely.
    /// A key's entry is there too if a fresh one has arrived since the [read](Self::read).
    async fn lease(
        &self,
        permits: &mut [Permits],
        keys: &[Wanted<'_, K>],
        is_refresh: bool,
    ) -> Vec<(LeaseAnswer, Option<Found<V>>)> {
        let mut results: Vec<_> = keys.iter().map(|_| (LeaseAnswer::Unsupported, None)).collect();
        let (were_confirmed, repairs) = (self.top.is_confirmed(), self.repairs());
        for (depth, tier) in self.tiers.iter().enumerate().rev() {
            let (uppers, [own, ..]) = permits.split_at_mut(depth) else { break };
            let is_open = |at: &usize| {
                matches!(results[*at], (LeaseAnswer::Unsupported, None))
                    && !own.has_failed(&keys[*at].0)
            };
            let open: Vec<_> = (0..keys.len()).filter(is_open).collect();
            if open.is_empty() {
                continue;
            }
            let names: Vec<_> = open.iter().map(|&at| keys[at].0.clone()).collect();
            let answers = tier.checked(own.lease(&names, is_refresh).await).unwrap_or_default();
            let is_readable = !tier.is_behind.load(SeqCst)
                && answers.iter().any(|it| it.1.is_some())
                && self.is_intact_since(own.io, repairs).await;
            for (&at, (lease, stored)) in open.iter().zip(answers) {
                let judge =
                    |stored| self.judge(&Reader::Again(keys[at].1), depth, stored, were_confirmed);
                let found = stored.filter(|_| is_readable).and_then(judge);
                results[at] = (lease, found.filter(|it| it.freshness == Freshness::Fresh));
            }
            let hits: Vec<_> =
                open.iter().filter_map(|&at| Some((&keys[at], results[at].1.as_ref()?))).collect();
            if !hits.is_empty() {
                self.pass_on(own.io, uppers, &hits).await;
            }
        }
        results
    }

    /// Begins the permits of a load that reads no store first, and cancels all others.
    async fn begin_reload(&self, permits: &mut [Permits], keys: &[StoreKey]) {
        for (depth, (tier, permits)) in self.tiers.iter().zip(permits).enumerate() {
            let is_begun = tier.checked(permits.begin(keys, true).await).is_ok();
            if is_begun && depth + 1 == self.tiers.len() {
                _ = tier.checked(permits.note_entries(keys).await);
            }
        }
    }

    /// Stores what was loaded. The lowest store that works decides whether a value is out of date.
    async fn store(
        &self,
        permits: Vec<Permits>,
        writes: &[Write],
        purposes: &[Purpose],
    ) -> (Vec<Outcome>, Applied) {
        let (mut verdicts, mut applied) =
            (vec![Outcome::Failed; writes.len()], self.begin_change());
        let lowest = permits.last().map(|it| (Permits::new(&it.tier, it.io), it.io));
        let noted: Vec<_> = writes.iter().map(|it| permits.last()?.noted_entry(&it.0)).collect();
        for (depth, permits) in permits.into_iter().enumerate().rev() {
            let (mut places, mut own) = (Vec::new(), Vec::new());
            for (at, (key, value)) in writes.iter().enumerate() {
                let is_outdated = verdicts[at] == Outcome::Outdated;
                if !is_outdated || matches!(purposes[at], Purpose::Reload { .. }) {
                    places.push(at);
                    own.push((key.clone(), value.clone().filter(|_| !is_outdated)));
                }
                if permits.has_failed(key) {
                    applied.fail(depth, || {
                        permits.tier.error("it did not answer when the load began".into())
                    });
                }
            }
            let must_go = |at: usize, outcome| {
                !matches!(purposes[places[at]], Purpose::Miss | Purpose::Expired)
                    && (outcome == Outcome::Failed || verdicts[places[at]] == Outcome::Written)
            };
            let outcomes = self.finish(permits, depth, &own, must_go, &mut applied).await;
            for (at, outcome) in places.into_iter().zip(outcomes) {
                if verdicts[at] == Outcome::Failed {
                    verdicts[at] = outcome;
                }
            }
        }
        let refused =
            writes.iter().zip(noted).zip(&verdicts).filter(|it| *it.1 == Outcome::Outdated);
        let refused: Vec<_> =
            refused.filter_map(|((write, noted), _)| Some((write.0.clone(), noted?))).collect();
        if let Some((permits, io)) = lowest.filter(|_| !refused.is_empty()) {
            let (tier, depth) = (permits.tier.clone(), self.tiers.len() - 1);
            let removed = applied.note(&tier, depth, permits.remove_unreplaced(&refused).await);
            applied.unreplaced =
                removed.unwrap_or_else(|| refused.into_iter().map(|it| it.0).collect());
            for (depth, tier) in self.tiers[..depth].iter().enumerate().rev() {
                let removed = tier.remove(io, &applied.unreplaced).await;
                applied.note(tier, depth, removed);
            }
        }
        (verdicts, applied)
    }

    /// For an entry that cannot be encoded, in a call that cannot return the error.
    pub(crate) fn or_report<T>(&self, result: Result<T, crate::CodecError>) -> Option<T> {
        let report = |error: &_| {
            tracing::error!(%error, "an entry cannot be stored below memory");
            self.tiers.iter().for_each(|tier| tier.counters.count(Counter::Errors));
        };
        result.inspect_err(report).ok()
    }
}
