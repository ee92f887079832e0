//! Reads, and copying what they find into memory.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::atomic::Ordering::SeqCst;

use cache_core::internal::get_unless_due;
use cache_core::{Aged, Equivalent, Loaded, Ttl};
use serde::Serialize;

use super::TierError;
use crate::record::header::key_digest;
use crate::store_kit::io::{Io, block_on};
use crate::tiered::lifetimes::minus;
use crate::tiered::names::StoreKey;
use crate::tiered::{Shared, TierKey, TierValue, Tiered, key};

impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// The value of `key` from the first tier that has it. It never waits for a loader.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a memory hit must cost what it does without tiers")]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        match get_unless_due(&self.memory, key) {
            Ok(Some(value)) => Some(value),
            missed => self.get_below(key.to_owned(), missed.is_err()),
        }
    }

    #[cold]
    fn get_below(&self, key: K, is_check_due: bool) -> Option<V> {
        block_on(self.shared.get_below(Io::Blocking, key, is_check_due))
    }

    /// As [`get`](Self::get), with the time since the value was loaded, in any process. If no tier has a live value, it
    /// gives one that is kept for the memory's stale times.
    pub fn get_aged<Q: ToOwned<Owned = K> + ?Sized>(&self, key: &Q) -> Option<Aged<V>> {
        block_on(self.shared.get_aged(Io::Blocking, key.to_owned()))
    }

    /// The entries of those `keys` that have one, in order. Each store is asked once.
    pub fn get_many(&self, keys: impl IntoIterator<Item = K>) -> Vec<(K, V)> {
        block_on(self.shared.get_many(Io::Blocking, keys.into_iter().collect()))
    }

    /// Whether any tier that answers has `key`. It promotes nothing.
    pub fn contains_key<Q: Hash + Equivalent<K> + Serialize + ?Sized>(&self, key: &Q) -> bool {
        block_on(self.shared.catch_up_if_due(Io::Blocking));
        block_on(self.shared.contains_key(Io::Blocking, key))
    }

    /// The time that the entry of `key` has left in the first store that has it, or else in memory, where a
    /// copy may end sooner. It promotes nothing.
    pub fn ttl_of<Q: Hash + Equivalent<K> + Serialize + ?Sized>(&self, key: &Q) -> Option<Ttl> {
        block_on(self.shared.catch_up_if_due(Io::Blocking));
        block_on(self.shared.ttl_of(Io::Blocking, key))
    }

    /// The number of keys that any tier has. It lists every store, and reads the entries if they have lifetimes
    /// or tags have been invalidated.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    pub fn len(&self) -> Result<usize, TierError> {
        Ok(block_on(self.shared.key_texts(Io::Blocking))?.len())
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
        block_on(self.shared.keys(Io::Blocking))
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    pub(crate) async fn get_below(&self, io: Io, key: K, is_check_due: bool) -> Option<V> {
        if is_check_due {
            Box::pin(self.catch_up(io)).await;
            if let Some(value) = self.memory().get(&key) {
                return Some(value);
            }
        }
        let (copy, is_alive) = self.copy_from_stores(io, key).await?;
        is_alive.then(|| copy.into_parts().0)
    }

    /// Also says whether the entry is alive. Only then is it copied to memory.
    async fn copy_from_stores(&self, io: Io, key: K) -> Option<(Loaded<V>, bool)> {
        if self.tiers.is_empty() {
            return None;
        }
        let store_key = self.or_report(self.store_key(&key))?;
        let pending = self.memory().begin_copy(key);
        let found = self.read_one(io, (store_key, pending.key())).await?;
        let (is_alive, copy) = (found.freshness.is_alive(), self.copy_for_memory(found));
        if is_alive {
            pending.promote(copy.clone());
        }
        Some((copy, is_alive))
    }

    pub(crate) async fn get_aged(&self, io: Io, key: K) -> Option<Aged<V>> {
        self.catch_up_if_due(io).await;
        match self.memory().get_aged(&key) {
            Some(live) if !live.is_stale => Some(live),
            stale => {
                let stored = self.copy_from_stores(io, key.clone()).await;
                // Reading the stores may have shown that the stale copy was removed.
                stored.map(|it| it.0.into_aged()).or_else(|| stale.filter(|_| self.top.holds(&key)))
            }
        }
    }

    pub(crate) async fn get_many(&self, io: Io, keys: Vec<K>) -> Vec<(K, V)> {
        self.catch_up_if_due(io).await;
        let mut values: Vec<_> = keys.iter().map(|key| self.memory().get(key)).collect();
        let (mut missing, mut wanted) = (Vec::new(), Vec::new());
        for (slot, key) in values.iter_mut().zip(&keys).filter(|it| it.0.is_none()) {
            if let Some(store_key) = self.or_report(self.store_key(key)) {
                missing.push((slot, self.memory().begin_copy(key.clone())));
                wanted.push((store_key, key));
            }
        }
        let found = if missing.is_empty() { Vec::new() } else { self.read_all(io, &wanted).await };
        for ((slot, pending), found) in missing.into_iter().zip(found) {
            if let Some(found) = found.filter(|it| it.freshness.is_alive()) {
                *slot = Some(found.value.clone());
                pending.promote(self.copy_for_memory(found));
            }
        }
        keys.into_iter().zip(values).filter_map(|(key, value)| Some((key, value?))).collect()
    }

    pub(crate) fn contains_key<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        io: Io,
        key: &Q,
    ) -> impl Future<Output = bool> + Send + use<'_, K, V, Q> {
        let is_in_memory = self.top.has_current(key);
        let (store_key, digest) =
            ((!is_in_memory).then(|| self.store_key(key).ok()).flatten(), key_digest(key));
        async move { is_in_memory || self.ttl_in_stores(io, store_key, digest).await.is_some() }
    }

    pub(crate) fn ttl_of<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        io: Io,
        key: &Q,
    ) -> impl Future<Output = Option<Ttl>> + Send + use<'_, K, V, Q> {
        let in_memory = self.memory().ttl_of(key).filter(|_| self.top.has_current(key));
        let (store_key, digest) = (self.store_key(key).ok(), key_digest(key));
        async move { self.ttl_in_stores(io, store_key, digest).await.or(in_memory) }
    }

    async fn ttl_in_stores(&self, io: Io, key: Option<StoreKey>, digest: u64) -> Option<Ttl> {
        self.catch_up_if_due(io).await;
        let found = self.peek(io, key?, digest).await?;
        Some(minus(self.lifetimes.in_stores(found.ttl), found.age))
    }

    pub(crate) async fn keys(&self, io: Io) -> Result<Vec<String>, TierError> {
        let texts = self.key_texts(io).await?;
        Ok(texts.iter().filter_map(|text| text.strip_prefix(key::TEXT)).map(String::from).collect())
    }

    pub(crate) async fn key_texts(&self, io: Io) -> Result<BTreeSet<String>, TierError> {
        self.catch_up_if_due(io).await;
        let in_memory = self.memory().keys();
        let mut texts: BTreeSet<_> =
            in_memory.iter().filter(|key| self.top.has_current(*key)).map(key::text_of).collect();
        for (depth, tier) in self
            .tiers
            .iter()
            .enumerate()
            .filter(|it| it.1.is_open() && !it.1.is_behind.load(SeqCst))
        {
            let keys = tier.checked(self.live_keys(io, depth).await)?;
            texts.extend(
                keys.iter()
                    .filter_map(|key| key.strip_prefix(&*self.settings.names.prefix))
                    .map(String::from),
            );
        }
        Ok(texts)
    }
}
