//! Reading down the stores, and copying what is found to those above.

mod found;
#[cfg(feature = "tokio")]
mod gathering;
#[cfg(feature = "tokio")]
mod merging;
mod one_store;

use std::sync::atomic::Ordering::SeqCst;

use cache_core::Counter;

use super::lifetimes::Freshness;
use super::loading::Permits;
use super::names::StoreKey;
use super::writing::Write;
use super::{Shared, TierKey, TierValue};
use crate::StoreError;
use crate::store_kit::io::Io;
pub(crate) use found::{Found, Reader};
pub(crate) use one_store::Stored;

#[cfg(feature = "tokio")]
pub(crate) type Gathering = gathering::Gathering<merging::Read>;

/// A key, with its name in the stores.
pub(crate) type Wanted<'a, K> = (StoreKey, &'a K);

/// Which entries end the search for a key.
pub(crate) type IsEnough = fn(Freshness) -> bool;

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// Each key's entry from the first store that has one which `is_enough`, or else the youngest of any use. For
    /// those keys, `permits` are left begun in every tier but the lowest.
    pub(crate) async fn read(
        &self,
        permits: &mut [Permits],
        keys: &[Wanted<'_, K>],
        is_enough: IsEnough,
    ) -> Vec<Option<Found<V>>> {
        let were_confirmed = self.top.is_confirmed();
        let mut best: Vec<Option<Found<V>>> = keys.iter().map(|_| None).collect();
        let mut open: Vec<_> = (0..keys.len()).collect();
        let names = |open: &[usize]| open.iter().map(|&at| keys[at].0.clone()).collect::<Vec<_>>();
        for (depth, tier) in self.tiers.iter().enumerate() {
            let (uppers, [own, ..]) = permits.split_at_mut(depth) else { break };
            let mut has_failed = false;
            if !tier.is_behind.load(SeqCst) {
                let entries = tier.checked(self.read_store(own.io, depth, &names(&open)).await);
                has_failed = entries.is_err();
                let mut entries = entries.unwrap_or_default().into_iter();
                let mut hits = Vec::new();
                open.retain(|&at| {
                    let found =
                        self.counted(keys[at].1, depth, entries.next().flatten(), were_confirmed);
                    if depth + 1 == self.tiers.len() && !has_failed {
                        best[at].take_if(|it| !it.is_confirmed);
                        self.drop_unconfirmed(keys[at].1, found.as_ref());
                    }
                    let is_hit = found.as_ref().is_some_and(|it| is_enough(it.freshness));
                    let is_younger =
                        |it: &Found<V>| best[at].as_ref().is_none_or(|best| it.age < best.age);
                    if let Some(found) = found.filter(|it| is_hit || is_younger(it)) {
                        best[at] = Some(found);
                    }
                    hits.extend(is_hit.then_some(at));
                    !is_hit
                });
                let hits: Vec<_> = hits
                    .into_iter()
                    .filter_map(|at| Some((&keys[at], best[at].as_ref()?)))
                    .collect();
                if depth > 0 && !hits.is_empty()
                    || hits.iter().any(|it| it.1.stored.header.is_none())
                {
                    Box::pin(self.pass_on(own.io, uppers, &hits)).await;
                }
            }
            if open.is_empty() {
                break;
            } else if has_failed {
                own.begin_failed(&names(&open));
            } else if depth + 1 < self.tiers.len() {
                _ = tier.checked(Box::pin(own.begin(&names(&open), false)).await);
            }
        }
        best
    }

    /// As [`read`](Self::read), for a caller that loads nothing.
    pub(crate) async fn read_all(&self, io: Io, keys: &[Wanted<'_, K>]) -> Vec<Option<Found<V>>> {
        let mut permits = self.permits(io);
        let found = self.read(&mut permits, keys, Freshness::is_alive).await;
        for permits in permits {
            permits.abandon().await;
        }
        found
    }

    /// A lone store has nothing to copy to, which spares most of the bookkeeping.
    pub(crate) async fn read_one(&self, io: Io, key: Wanted<'_, K>) -> Option<Found<V>> {
        let [tier] = &self.tiers[..] else {
            return Box::pin(self.read_all(io, &[key])).await.pop()?;
        };
        let repairs = self.repairs();
        let entry = tier.checked(tier.read_one(io, &key.0).await);
        let (has_answered, entry) = (entry.is_ok(), entry.unwrap_or_default());
        let is_intact = entry.is_none() || self.is_intact_since(io, repairs).await;
        let found = self.counted(key.1, 0, entry.filter(|_| is_intact), true);
        if has_answered {
            self.drop_unconfirmed(key.1, found.as_ref());
        }
        let found = found?;
        if found.stored.header.is_none() {
            Box::pin(self.pass_on(io, &mut [], &[(&key, &found)])).await;
        }
        Some(found)
    }

    async fn read_store(
        &self,
        io: Io,
        depth: usize,
        keys: &[StoreKey],
    ) -> Result<Vec<Option<Stored>>, StoreError> {
        let (tier, repairs) = (&self.tiers[depth], self.repairs());
        let entries = match keys {
            [key] => vec![tier.read_one(io, key).await?],
            keys => tier.read(io, keys, true).await?,
        };
        let is_intact = depth + 1 < self.tiers.len() || self.is_intact_since(io, repairs).await;
        Ok(if is_intact { entries } else { Vec::new() })
    }

    /// The lowest store keeps an entry for its stale times. So if it has none, a copy that no log confirms may have been
    /// removed, and must not stand in for an error.
    fn drop_unconfirmed(&self, key: &K, in_lowest: Option<&Found<V>>) {
        if in_lowest.is_none()
            && !self.lifetimes.memory.stale_on_error.is_zero()
            && !self.top.is_confirmed()
        {
            self.top.discard(&[super::key::digest(key)]);
        }
    }

    /// Judges an entry, and counts a hit or a miss.
    fn counted(
        &self,
        key: &K,
        depth: usize,
        stored: Option<Stored>,
        were_confirmed: bool,
    ) -> Option<Found<V>> {
        let found =
            stored.and_then(|stored| self.judge(&Reader::Key(key), depth, stored, were_confirmed));
        let is_hit = found.as_ref().is_some_and(|it| it.freshness.is_alive());
        self.tiers[depth].counters.count(if is_hit { Counter::Hits } else { Counter::Misses });
        found
    }

    /// Copies what one store had to the stores above it, whose `permits` are begun. An entry from an earlier release is
    /// also written back with a header, so that from now on it ages, and a change of its type or code ends it.
    pub(crate) async fn pass_on(
        &self,
        io: Io,
        permits: &mut [Permits],
        hits: &[(&Wanted<'_, K>, &Found<V>)],
    ) {
        let copy = |((name, key), found): &(&Wanted<'_, K>, &Found<V>)| {
            Some((name.clone(), Some(self.copy_for_stores(key, found)?)))
        };
        let copies: Vec<Write> =
            hits.iter().filter(|_| !permits.is_empty()).filter_map(copy).collect();
        for (depth, permits) in permits.iter_mut().enumerate().rev() {
            let permits = permits.split_off(copies.iter().map(|it| &it.0));
            let (tier, copies) = (permits.tier.clone(), self.for_tier(&copies, depth));
            io.complete(async move { _ = tier.checked(permits.finish(&copies, true).await.1) })
                .await;
        }

        let bare = hits.iter().filter(|it| it.1.stored.header.is_none());
        let (writes, seen): (Vec<_>, Vec<_>) =
            bare.filter_map(|hit| Some((copy(hit)?, hit.1.stored.encoded().to_vec()))).unzip();
        if let Some((_, found)) = hits.first().filter(|_| !writes.is_empty()) {
            let rewritten = Permits::new(&self.tiers[found.depth], io)
                .rewrite(self.for_tier(&writes, found.depth), seen);
            if let Err(error) = io.complete(rewritten).await {
                tracing::debug!(%error, "an entry from an earlier release stays without a header");
            }
        }
    }

    /// The live entry of `key` in the first store that has one. Nothing is copied, and no hit or miss counted.
    pub(crate) async fn peek(&self, io: Io, key: StoreKey, digest: u64) -> Option<Found<V>> {
        let (keys, were_confirmed, repairs) = ([key], self.top.is_confirmed(), self.repairs());
        for (depth, tier) in self.tiers.iter().enumerate().filter(|it| !it.1.is_behind.load(SeqCst))
        {
            let stored =
                tier.checked(tier.read(io, &keys, false).await).unwrap_or_default().pop().flatten();
            let found = stored.and_then(|stored| {
                self.judge(&Reader::Digest(digest), depth, stored, were_confirmed)
            });
            if let Some(found) = found.filter(|it| it.freshness.is_alive()) {
                return self.is_intact_since(io, repairs).await.then_some(found);
            }
        }
        None
    }

    /// The keys of the live entries in one store. The entries are read only if some may be dead to this cache.
    pub(crate) async fn live_keys(
        &self,
        io: Io,
        depth: usize,
    ) -> Result<Vec<StoreKey>, StoreError> {
        let (tier, were_confirmed) = (&self.tiers[depth], self.top.is_confirmed());
        let repairs = self.repairs();
        let mut keys = tier.keys(io).await?;
        if !self.is_intact_since(io, repairs).await {
            keys = tier.keys(io).await?;
        }
        let rules = self.lifetimes.memory;
        let are_all_live = were_confirmed
            && self.source.is_none()
            && self.lifetimes.in_stores(self.default_ttl(None)) == cache_core::Ttl::Never
            && rules.stale_on_error.max(rules.stale_while_refresh).is_zero();
        if are_all_live && !tier.has_invalidations(io).await? {
            return Ok(keys);
        }
        let judge = |stored| self.judge(&Reader::Listing, depth, stored, were_confirmed);
        tier.keys_where(io, &keys, |stored| judge(stored).is_some_and(|it| it.freshness.is_alive()))
            .await
    }
}
