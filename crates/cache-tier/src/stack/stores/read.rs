//! Reading down the stores, and copying what is found to those above.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use cache_core::{Counter, Ttl};

use super::Stores;
use crate::Codec;
use crate::stack::TierValue;
use crate::stack::io::Io;
use crate::stack::names::StoreKey;
use crate::stack::tier::{Fills, Stored, Tier, Value, Write};

pub(in crate::stack) struct Found<V> {
    pub(in crate::stack) value: V,
    pub(in crate::stack) stored: Stored,
}

impl<V: TierValue> Found<V> {
    /// Counts a hit or a miss.
    fn decode(tier: &Tier, stored: Option<Stored>) -> Option<Self> {
        let found = stored.and_then(|stored| {
            let value = Codec::decode_own(&stored.bytes)
                .inspect_err(|error| tier.count_damage(error))
                .ok()?;
            Some(Self { value, stored })
        });
        tier.counters.count(if found.is_some() { Counter::Hits } else { Counter::Misses });
        found
    }
}

impl Stores {
    /// Each key's value from the first store that has it, among those from the depth `first` on. For the
    /// keys that none has, `fills` are left begun in every tier but the lowest.
    pub(in crate::stack) async fn read<V: TierValue>(
        &self,
        fills: &mut [Fills],
        keys: &[StoreKey],
        first: usize,
    ) -> Vec<Option<Found<V>>> {
        let mut found: Vec<_> = keys.iter().map(|_| None).collect();
        let mut wanted = keys.to_vec();
        for (depth, tier) in self.tiers.iter().enumerate() {
            let (uppers, [own, ..]) = fills.split_at_mut(depth) else { break };
            let mut has_failed = false;
            if depth >= first && !tier.is_behind.load(SeqCst) {
                let entries = tier.checked(match &wanted[..] {
                    [key] => tier.read_one(own.io, key).await.map(|entry| vec![entry]),
                    keys => tier.read(own.io, keys, true).await,
                });
                has_failed = entries.is_err();
                let (mut entries, mut copies) =
                    (entries.unwrap_or_default().into_iter(), Vec::new());
                wanted.clear();
                for (slot, key) in found.iter_mut().zip(keys).filter(|it| it.0.is_none()) {
                    *slot = Found::decode(tier, entries.next().flatten());
                    match slot {
                        Some(hit) if depth > 0 => copies.push(copy(key, &hit.stored)),
                        Some(_) => {}
                        None => wanted.push(key.clone()),
                    }
                }
                if !copies.is_empty() {
                    Box::pin(self.copy_up(uppers, copies)).await;
                }
            }
            if wanted.is_empty() {
                break;
            } else if has_failed {
                own.begin_failed(&wanted);
            } else if depth + 1 < self.tiers.len() {
                _ = tier.checked(Box::pin(own.begin(&wanted, false)).await);
            }
        }
        found
    }

    /// As [`read`](Self::read), for a caller that loads nothing.
    pub(in crate::stack) async fn read_all<V: TierValue>(
        &self,
        io: Io,
        keys: &[StoreKey],
        first: usize,
    ) -> Vec<Option<Found<V>>> {
        let mut fills = self.fills(io);
        let found = self.read(&mut fills, keys, first).await;
        for fills in fills {
            fills.abandon().await;
        }
        found
    }

    /// A lone store has nothing to copy to, which spares most of the bookkeeping.
    pub(in crate::stack) async fn read_one<V: TierValue>(
        &self,
        io: Io,
        key: StoreKey,
        first: usize,
    ) -> Option<Found<V>> {
        let [tier] = &self.tiers[..] else {
            return Box::pin(self.read_all(io, &[key], first)).await.pop()?;
        };
        let entry = tier.read_one(io, &key).await;
        Found::decode(tier, tier.checked(entry).unwrap_or_default())
    }

    pub(super) async fn copy_up(&self, uppers: &mut [Fills], copies: Vec<Write>) {
        for (depth, fills) in uppers.iter_mut().enumerate().rev() {
            let fills = fills.split_off(copies.iter().map(|it| &it.0));
            let (tier, io, copies) = (fills.tier.clone(), fills.io, self.for_tier(&copies, depth));
            io.complete(async move { _ = tier.checked(fills.finish(&copies, true).await.1) }).await;
        }
    }

    /// No tier keeps a value longer than those below it may.
    pub(super) fn for_tier(&self, writes: &[Write], depth: usize) -> Vec<Write> {
        let (mut writes, longest) = (writes.to_vec(), self.capped(Ttl::Never, depth + 1));
        writes
            .iter_mut()
            .filter_map(|it| it.1.as_mut())
            .for_each(|it| it.ttl = it.ttl.min(longest));
        writes
    }

    /// The entry of `key` in the first store that has one. Nothing is copied, and no hit or miss counted.
    pub(in crate::stack) async fn peek(
        &self,
        io: Io,
        key: StoreKey,
        first: usize,
    ) -> Option<Stored> {
        let keys = [key];
        for tier in self.readable(first) {
            let entries = tier.checked(tier.read(io, &keys, false).await);
            if let Some(stored) = entries.unwrap_or_default().pop().flatten() {
                return Some(stored);
            }
        }
        None
    }

    pub(in crate::stack) fn readable(&self, first: usize) -> Vec<&Arc<Tier>> {
        self.tiers.iter().skip(first).filter(|tier| !tier.is_behind.load(SeqCst)).collect()
    }
}

pub(super) fn copy(key: &StoreKey, stored: &Stored) -> Write {
    let value = Value {
        bytes: stored.bytes[..].into(),
        tags: stored.tags.clone(),
        ttl: stored.time_left(),
    };
    (key.clone(), Some(value))
}
