//! What the stores do before and after a loader runs.

use cache_core::Counter;

use super::read::copy;
use super::{Applied, Found, Stores};
use crate::stack::TierValue;
use crate::stack::names::StoreKey;
use crate::stack::tier::{Fills, LeaseAnswer, Outcome, Write};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::stack) enum Purpose {
    /// No tier had the key.
    Miss,
    /// It replaces the value, unless another load does so first.
    Refresh,
    /// As after a write, the old value must not be served again.
    Reload,
}

impl Stores {
    /// Tries for each key's lease in the lowest store that gives leases, since that is shared most widely.
    /// A key's value is there too if it has arrived since the [read](Self::read).
    pub(in crate::stack) async fn lease<V: TierValue>(
        &self,
        fills: &mut [Fills],
        keys: &[StoreKey],
        first: usize,
    ) -> Vec<(LeaseAnswer, Option<Found<V>>)> {
        let mut results: Vec<_> = keys.iter().map(|_| (LeaseAnswer::Unsupported, None)).collect();
        for (depth, tier) in self.tiers.iter().enumerate().rev() {
            let (uppers, [own, ..]) = fills.split_at_mut(depth) else { break };
            let is_open = |(result, key): &(&mut (_, Option<_>), &StoreKey)| {
                result.0 == LeaseAnswer::Unsupported && result.1.is_none() && !own.has_failed(key)
            };
            let (open, wanted): (Vec<_>, Vec<_>) =
                results.iter_mut().zip(keys).filter(is_open).map(|it| (it.0, it.1.clone())).unzip();
            if wanted.is_empty() {
                continue;
            }
            let answers = tier.checked(own.lease(&wanted).await).unwrap_or_default();
            let is_readable =
                self.readable(first).iter().any(|it| std::sync::Arc::ptr_eq(it, tier));
            let mut copies = Vec::new();
            for ((result, key), (lease, stored)) in open.into_iter().zip(&wanted).zip(answers) {
                // A value of another type was counted as damaged by the read.
                let decode = |stored: crate::stack::tier::Stored| {
                    Some(Found { value: crate::Codec::decode_own(&stored.bytes).ok()?, stored })
                };
                *result = (lease, stored.filter(|_| is_readable).and_then(decode));
                if let Some(found) = &result.1 {
                    copies.push(copy(key, &found.stored));
                }
            }
            if !copies.is_empty() {
                self.copy_up(uppers, copies).await;
            }
        }
        results
    }

    /// Begins the fills of a load that reads no store first.
    pub(in crate::stack) async fn begin(
        &self,
        fills: &mut [Fills],
        keys: &[StoreKey],
        purpose: Purpose,
    ) {
        let is_reload = purpose == Purpose::Reload;
        for (depth, (tier, fills)) in self.tiers.iter().zip(fills).enumerate() {
            let is_begun = tier.checked(fills.begin(keys, is_reload).await).is_ok();
            if is_begun && is_reload && depth + 1 == self.tiers.len() {
                _ = tier.checked(fills.note_entries(keys).await);
            }
        }
    }

    /// Stores what was loaded. The lowest store that works decides whether a value is out of date.
    pub(in crate::stack) async fn store(
        &self,
        fills: Vec<Fills>,
        writes: &[Write],
        purposes: &[Purpose],
    ) -> (Vec<Outcome>, Applied) {
        let (mut verdicts, mut applied) = (vec![Outcome::Failed; writes.len()], Applied::default());
        let lowest = fills.last().map(|it| (Fills::new(&it.tier, it.io), it.io));
        let noted: Vec<_> = writes.iter().map(|it| fills.last()?.noted_entry(&it.0)).collect();
        for (depth, fills) in fills.into_iter().enumerate().rev() {
            let (mut places, mut own) = (Vec::new(), Vec::new());
            for (at, (key, value)) in writes.iter().enumerate() {
                let is_outdated = verdicts[at] == Outcome::Outdated;
                if !is_outdated || purposes[at] == Purpose::Reload {
                    places.push(at);
                    own.push((key.clone(), value.clone().filter(|_| !is_outdated)));
                }
                if fills.has_failed(key) && !applied.failed.contains(&depth) {
                    applied.failed.push(depth);
                }
            }
            let must_go = |at: usize, outcome| {
                purposes[places[at]] != Purpose::Miss
                    && (outcome == Outcome::Failed || verdicts[places[at]] == Outcome::Written)
            };
            let outcomes = self.finish(fills, depth, &own, must_go, &mut applied).await;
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
        if let Some((fills, io)) = lowest.filter(|_| !refused.is_empty()) {
            let (tier, depth) = (fills.tier.clone(), self.tiers.len() - 1);
            let removed = applied.note(&tier, depth, fills.remove_unreplaced(&refused).await);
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
    pub(in crate::stack) fn or_report<T>(&self, result: Result<T, crate::CodecError>) -> Option<T> {
        let report = |error: &_| {
            tracing::error!(%error, "an entry cannot be stored below memory");
            self.tiers.iter().for_each(|tier| tier.counters.count(Counter::Errors));
        };
        result.inspect_err(report).ok()
    }
}
