//! Reading down the tiers, and promoting.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Instant;

use cache_core::{Counter, Equivalent, Ttl};
use serde::Serialize;

use super::gates::Ticket;
use super::{Inner, TierError, TierKey, TierValue, Tiered, key};
use crate::Codec;

impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// The value of `key` from the first tier that has it. It never waits for a loader.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a memory hit must cost what it does without tiers")]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.memory.get(key).or_else(|| self.inner.get_below(key.to_owned()))
    }

    /// The entries of those `keys` that have one, in order. Each store is asked once.
    pub fn get_many(&self, keys: impl IntoIterator<Item = K>) -> Vec<(K, V)> {
        let inner = &self.inner;
        let mut found: Vec<_> = keys.into_iter().map(|key| (self.memory.get(&key), key)).collect();
        let missing = found.iter_mut().filter(|(value, _)| value.is_none());
        let (slots, tickets): (Vec<_>, Vec<_>) = missing
            .filter_map(|slot| inner.or_report(inner.ticket(&slot.1)).map(|ticket| (slot, ticket)))
            .unzip();
        for (((value, key), ticket), record) in
            slots.into_iter().zip(&tickets).zip(inner.fetch(&tickets))
        {
            if let Some((fetched, ttl)) = record {
                ticket.if_unchanged(|| {
                    _ = self.memory.add_with_ttl(
                        key.clone(),
                        fetched.clone(),
                        inner.in_memory(ttl),
                    );
                });
                *value = Some(fetched);
            }
        }
        found.into_iter().filter_map(|(value, key)| Some((key, value?))).collect()
    }

    /// Whether any tier that answers has `key`. It promotes nothing.
    pub fn contains_key<Q: Hash + Equivalent<K> + Serialize + ?Sized>(&self, key: &Q) -> bool {
        let in_stores = |ticket: Ticket| {
            self.inner.tiers.iter().any(|tier| {
                tier.get_many(&[&ticket.key], &self.inner.gates).iter().any(Option::is_some)
            })
        };
        self.memory.contains_key(key) || self.inner.ticket(key).is_ok_and(in_stores)
    }

    /// The number of keys that any tier has. It lists every store.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    pub fn len(&self) -> Result<usize, TierError> {
        Ok(self.texts()?.len())
    }

    /// Whether no tier has a key.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    pub fn is_empty(&self) -> Result<bool, TierError> {
        Ok(self.len()? == 0)
    }

    /// The keys that any tier has, sorted, where keys are text.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    pub fn keys(&self) -> Result<Vec<String>, TierError>
    where
        K: AsRef<str>,
    {
        Ok(self
            .texts()?
            .iter()
            .filter_map(|text| text.strip_prefix(key::TEXT))
            .map(String::from)
            .collect())
    }

    fn texts(&self) -> Result<BTreeSet<String>, TierError> {
        let (mut texts, prefix) = (
            self.memory.keys().iter().map(key::text_of).collect::<Result<BTreeSet<_>, _>>()?,
            &self.inner.prefix,
        );
        for tier in &self.inner.tiers {
            texts.extend(
                tier.checked(tier.store.keys(prefix))?
                    .iter()
                    .filter_map(|key| key.strip_prefix(prefix))
                    .map(String::from),
            );
        }
        Ok(texts)
    }
}

impl<K: TierKey, V: TierValue> Inner<K, V> {
    #[cold]
    pub(super) fn get_below(&self, key: K) -> Option<V> {
        let pending = self.memory.begin_write(key);
        let (value, ttl) = self.fetch(&[self.or_report(self.ticket(pending.key()))?]).pop()??;
        pending.promote(cache_core::Loaded::with_ttl(value.clone(), self.in_memory(ttl)));
        Some(value)
    }

    /// Each key's value and time left, from the first store that has it. It is copied to the
    /// stores above.
    pub(super) fn fetch(&self, tickets: &[Ticket]) -> Vec<Option<(V, Ttl)>> {
        let mut found: Vec<_> = tickets.iter().map(|_| None).collect();
        for (depth, tier) in self.tiers.iter().enumerate() {
            let (slots, wanted): (Vec<_>, Vec<_>) =
                found.iter_mut().zip(tickets).filter(|(slot, _)| slot.is_none()).unzip();
            if wanted.is_empty() {
                break;
            }
            let (keys, asked) =
                (wanted.iter().map(|ticket| &*ticket.key).collect::<Vec<_>>(), Instant::now());
            for ((slot, ticket), record) in
                slots.into_iter().zip(wanted).zip(tier.get_many(&keys, &self.gates))
            {
                *slot = record.and_then(|record| {
                    let value = Codec::decode(&record.bytes).inspect_err(|error| {
                        tier.counters.count(Counter::Damaged);
                        tracing::warn!(tier = tier.store.name(), %error, "a stored value is of another type");
                    });
                    let left = || match record.ttl {
                        Ttl::After(ttl) => ttl.saturating_sub(asked.elapsed()).into(),
                        Ttl::Never => Ttl::Never,
                    };
                    let value = value.ok()?;
                    for upper in self.tiers[..depth].iter().rev() {
                        ticket.if_unchanged(|| _ = upper.insert_many(&[(&ticket.key, &record.bytes, left())]));
                    }
                    Some((value, left()))
                });
                tier.counters.count(if slot.is_some() { Counter::Hits } else { Counter::Misses });
            }
        }
        found
    }
}
