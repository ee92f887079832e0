//! Reads, and copying what they find into memory.

use std::collections::BTreeSet;
use std::hash::Hash;

use cache_core::{Equivalent, Loaded, Ttl};
use serde::Serialize;

use super::io::{Io, block_on};
use super::names::StoreKey;
use super::stores::Found;
use super::{Stack, TierError, TierKey, TierValue, Tiered, key};

impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// The value of `key` from the first tier that has it. It never waits for a loader.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a memory hit must cost what it does without tiers")]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.memory.get(key).or_else(|| self.get_below(key.to_owned()))
    }

    #[cold]
    fn get_below(&self, key: K) -> Option<V> {
        block_on(self.stack.get_below(Io::Blocking, key))
    }

    /// The entries of those `keys` that have one, in order. Each store is asked once.
    pub fn get_many(&self, keys: impl IntoIterator<Item = K>) -> Vec<(K, V)> {
        block_on(self.stack.get_many(Io::Blocking, keys.into_iter().collect()))
    }

    /// Whether any tier that answers has `key`. It promotes nothing.
    pub fn contains_key<Q: Hash + Equivalent<K> + Serialize + ?Sized>(&self, key: &Q) -> bool {
        block_on(self.stack.contains_key(Io::Blocking, key))
    }

    /// The time that the entry of `key` has left in the first store that has it, or else in memory, where a
    /// copy may end sooner. It promotes nothing.
    pub fn ttl_of<Q: Hash + Equivalent<K> + Serialize + ?Sized>(&self, key: &Q) -> Option<Ttl> {
        block_on(self.stack.ttl_of(Io::Blocking, key))
    }

    /// The number of keys that any tier has. It lists every store, and reads the entries if tags have been
    /// invalidated.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    pub fn len(&self) -> Result<usize, TierError> {
        Ok(block_on(self.stack.key_texts(Io::Blocking))?.len())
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
        block_on(self.stack.keys(Io::Blocking))
    }
}

impl<K: TierKey, V: TierValue> Stack<K, V> {
    pub(super) async fn get_below(&self, io: Io, key: K) -> Option<V> {
        if self.stores.tiers.is_empty() {
            return None;
        }
        let store_key = self.stores.or_report(self.store_key(&key))?;
        let pending = self.memory.begin_copy(key);
        let found = self.stores.read_one::<V>(io, store_key, self.first_readable()).await?;
        let (value, copy) = (found.value.clone(), self.copy_for_memory(pending.key(), found));
        pending.promote(copy);
        Some(value)
    }

    pub(super) async fn get_many(&self, io: Io, keys: Vec<K>) -> Vec<(K, V)> {
        let mut values: Vec<_> = keys.iter().map(|key| self.memory.get(key)).collect();
        let (mut missing, mut store_keys) = (Vec::new(), Vec::new());
        for (slot, key) in values.iter_mut().zip(&keys).filter(|it| it.0.is_none()) {
            if let Some(store_key) = self.stores.or_report(self.store_key(key)) {
                missing.push((slot, self.memory.begin_copy(key.clone())));
                store_keys.push(store_key);
            }
        }
        let found = if missing.is_empty() {
            Vec::new()
        } else {
            self.stores.read_all::<V>(io, &store_keys, self.first_readable()).await
        };
        for ((slot, pending), found) in missing.into_iter().zip(found) {
            if let Some(found) = found {
                *slot = Some(found.value.clone());
                let copy = self.copy_for_memory(pending.key(), found);
                pending.promote(copy);
            }
        }
        keys.into_iter().zip(values).filter_map(|(key, value)| Some((key, value?))).collect()
    }

    pub(super) fn copy_for_memory(&self, key: &K, Found { value, stored }: Found<V>) -> Loaded<V> {
        let ttl = stored.time_left().min(self.memory.ttl_for(key, &value).unwrap_or(Ttl::Never));
        Loaded::with_ttl(value, self.in_memory(ttl)).tagged(stored.tags)
    }

    pub(super) fn contains_key<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        io: Io,
        key: &Q,
    ) -> impl Future<Output = bool> + Send + use<'_, K, V, Q> {
        let is_in_memory = self.serves_copies() && self.memory.contains_key(key);
        let store_key = (!is_in_memory).then(|| self.store_key(key).ok()).flatten();
        async move { is_in_memory || self.ttl_in_stores(io, store_key).await.is_some() }
    }

    pub(super) fn ttl_of<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        io: Io,
        key: &Q,
    ) -> impl Future<Output = Option<Ttl>> + Send + use<'_, K, V, Q> {
        let in_memory = self.memory.ttl_of(key).filter(|_| self.serves_copies());
        let store_key = self.store_key(key).ok();
        async move { self.ttl_in_stores(io, store_key).await.or(in_memory) }
    }

    async fn ttl_in_stores(&self, io: Io, key: Option<StoreKey>) -> Option<Ttl> {
        Some(self.stores.peek(io, key?, self.first_readable()).await?.time_left())
    }

    pub(super) async fn keys(&self, io: Io) -> Result<Vec<String>, TierError> {
        let texts = self.key_texts(io).await?;
        Ok(texts.iter().filter_map(|text| text.strip_prefix(key::TEXT)).map(String::from).collect())
    }

    pub(super) async fn key_texts(&self, io: Io) -> Result<BTreeSet<String>, TierError> {
        let in_memory = if self.serves_copies() { self.memory.keys() } else { Vec::new() };
        let mut texts: BTreeSet<_> = in_memory.iter().map(key::text_of).collect();
        for tier in self.stores.readable(self.first_readable()) {
            let keys = tier.checked(tier.keys(io).await)?;
            texts.extend(
                keys.iter()
                    .filter_map(|key| key.strip_prefix(&*self.names().prefix))
                    .map(String::from),
            );
        }
        Ok(texts)
    }
}
