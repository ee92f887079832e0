//! Writes and removals, which reach every tier.

use std::collections::HashMap;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use cache_core::{Equivalent, Loaded, PendingWrite, Ttl};
use serde::Serialize;

use super::TierError;
use crate::store_kit::io::{Io, block_on};
use crate::tiered::change_log::{Change, ChangedKey};
use crate::tiered::names::StoreKey;
use crate::tiered::writing::Value;
use crate::tiered::{Shared, TierKey, TierValue, Tiered, key};

/// Entries in one call to a store.
const BATCH: usize = 256;

/// # Writing
///
/// Each of these fails with the lowest tier that failed, having taken effect in the others; or,
/// having changed nothing, if a key or value to be written cannot be encoded.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Stores `value` in every tier, with the [cache's lifetime](crate::TieredBuilder::ttl).
    pub fn insert(&self, key: K, value: V) -> Result<(), TierError> {
        self.insert_many([(key, value)])
    }

    /// As [`insert`](Self::insert), with a lifetime of its own.
    pub fn insert_with_ttl(&self, key: K, value: V, ttl: impl Into<Ttl>) -> Result<(), TierError> {
        self.write([(key, Loaded::with_ttl(value, ttl))])
    }

    /// As [`insert`](Self::insert), with tags by which to [invalidate](Self::invalidate_tag) it.
    pub fn insert_tagged(
        &self,
        key: K,
        value: V,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), TierError> {
        self.write([(key, Loaded::new(value).tagged(tags))])
    }

    /// Inserts all, with few calls to each store. It is not atomic.
    pub fn insert_many(&self, entries: impl IntoIterator<Item = (K, V)>) -> Result<(), TierError> {
        self.write(entries.into_iter().map(|(key, value)| (key, Loaded::new(value))))
    }

    fn write(&self, entries: impl IntoIterator<Item = (K, Loaded<V>)>) -> Result<(), TierError> {
        block_on(self.shared.write(Io::Blocking, self.shared.encode_all(entries)?))
    }

    /// Removes `key` from every tier, and says whether any had it. A load of it that is under way is not
    /// stored.
    pub fn remove<Q: Hash + Equivalent<K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> Result<bool, TierError> {
        let change = change_of(key);
        block_on(self.shared.remove(Io::Blocking, change, |memory| memory.remove(key).is_some()))
    }

    /// Removes the text keys that start with `prefix` from every tier.
    pub fn remove_prefix(&self, prefix: &str) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        block_on(self.shared.remove_prefix(Io::Blocking, prefix))
    }

    /// Removes the text keys that match `glob` from every tier. It lists every store.
    #[cfg(feature = "glob")]
    pub fn remove_many(&self, glob: &cache_core::Glob) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        block_on(self.shared.remove_glob(Io::Blocking, glob))
    }

    /// Makes every entry that has `tag` a miss in every tier, and keeps out the results of running loads that
    /// turn out to have it. It is one small write to each store, however many entries there are. They keep
    /// their space in a store until they expire, are evicted or are replaced.
    ///
    /// ```
    /// use cache_tier::{Cache, Tiered};
    ///
    /// let pages: Tiered<String, String> = Tiered::builder(Cache::new(100)).build();
    /// pages.insert_tagged("/profile/7".into(), "<h1>".into(), ["user:7", "team:2"])?;
    /// pages.invalidate_tag("user:7")?;
    /// assert_eq!(pages.get("/profile/7"), None);
    /// # Ok::<(), cache_tier::TierError>(())
    /// ```
    pub fn invalidate_tag(&self, tag: impl AsRef<str>) -> Result<(), TierError> {
        block_on(self.shared.invalidate_tag(Io::Blocking, tag.as_ref()))
    }

    /// Removes this namespace's entries of this version from every tier, and no others.
    pub fn clear(&self) -> Result<(), TierError> {
        block_on(self.shared.clear(Io::Blocking))
    }

    /// Removes what this namespace's lower [versions](crate::TieredBuilder::version) have left in the stores,
    /// and returns how many records that was. Call it once no process runs them. It lists every store.
    pub fn remove_old_versions(&self) -> Result<usize, TierError> {
        block_on(self.shared.remove_old_versions(Io::Blocking)).into_result()
    }
}

/// Entries that are ready to be written, each key once.
pub(crate) type Encoded<K, V> = Vec<(StoreKey, K, V, Value)>;

pub(crate) fn change_of<Q: Serialize + ?Sized>(key: &Q) -> Change {
    Change::Key(ChangedKey::new(&key::text_of(key)))
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    pub(crate) fn encode_all(
        &self,
        entries: impl IntoIterator<Item = (K, Loaded<V>)>,
    ) -> Result<Encoded<K, V>, TierError> {
        let encode = |(key, loaded): (K, Loaded<V>)| {
            let (store_key, encoded) = (self.store_key(&key)?, self.encode(&key, &loaded, None).1?);
            Ok((store_key, key, loaded.into_parts().0, encoded))
        };
        let mut all: Encoded<K, V> =
            entries.into_iter().map(encode).collect::<Result<_, TierError>>()?;
        if all.len() > 1 {
            let last: HashMap<_, _> =
                all.iter().enumerate().map(|(at, entry)| (&entry.1, at)).collect();
            let mut is_last = all
                .iter()
                .enumerate()
                .map(|(at, entry)| last.get(&entry.1) == Some(&at))
                .collect::<Vec<_>>()
                .into_iter();
            all.retain(|_| is_last.next().unwrap_or(true));
        }
        Ok(all)
    }

    pub(crate) async fn write(&self, io: Io, entries: Encoded<K, V>) -> Result<(), TierError> {
        self.catch_up_if_due(io).await;
        let (mut rest, mut result) = (entries.into_iter(), Ok(()));
        while rest.len() > 0 {
            let (mut writes, mut copies, mut changes) = (Vec::new(), Vec::new(), Vec::new());
            for (store_key, key, value, encoded) in rest.by_ref().take(BATCH) {
                changes.extend(
                    self.change_log.as_ref().map(|_| Change::Key(self.changed_key(&store_key))),
                );
                let ttl = self.in_memory(encoded.header.ttl, Duration::ZERO);
                copies.push((
                    self.memory().begin_write(key),
                    Loaded::with_ttl(value, ttl).tagged(&encoded.tags),
                ));
                writes.push((store_key, Some(encoded)));
            }
            let _running = self.running_change();
            let applied = self.write_to_stores(io, &writes, &changes).await;
            let is_in_a_store = applied.failed.len() < self.tiers.len();
            let announced = self.announce(io, &changes, Some(&applied)).await;
            // A listener that panics over one key must not leave the others their old values.
            let commit = |(pending, copy): (PendingWrite<'_, K, V, _>, _)| {
                let commit =
                    || if is_in_a_store { pending.commit(copy) } else { pending.overwrite(copy) };
                catch_unwind(AssertUnwindSafe(commit))
            };
            copies
                .into_iter()
                .map(commit)
                .fold(Ok(()), Result::and)
                .unwrap_or_else(|it| resume_unwind(it));
            result = result.and(applied.into_result()).and(announced);
        }
        result
    }

    /// Returns whether any tier had something to remove.
    pub(crate) async fn remove(
        &self,
        io: Io,
        change: Change,
        from_memory: impl FnOnce(&cache_core::Cache<K, V>) -> bool,
    ) -> Result<bool, TierError> {
        self.catch_up_if_due(io).await;
        let _running = self.running_change();
        let applied = self.remove_from_stores(io, &change).await;
        let announced = self.announce(io, &[change], Some(&applied)).await;
        // Last, since a listener may panic.
        let was_in_memory = from_memory(self.memory());
        let removed = applied.into_result()?;
        announced.map(|()| was_in_memory || removed > 0)
    }

    pub(crate) async fn remove_prefix(&self, io: Io, prefix: &str) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let matches = |key: &K| key.as_ref().starts_with(prefix);
        self.remove(io, Change::Prefix(prefix.into()), |memory| memory.remove_many(matches) > 0)
            .await
            .map(drop)
    }

    #[cfg(feature = "glob")]
    pub(crate) async fn remove_glob(&self, io: Io, glob: &cache_core::Glob) -> Result<(), TierError>
    where
        K: AsRef<str>,
    {
        let matches = |key: &K| glob.is_match(key.as_ref());
        self.remove(io, Change::Glob(glob.clone()), |memory| memory.remove_many(matches) > 0)
            .await
            .map(drop)
    }

    pub(crate) async fn invalidate_tag(&self, io: Io, tag: &str) -> Result<(), TierError> {
        let from_memory = |memory: &cache_core::Cache<K, V>| {
            memory.invalidate_tag(tag);
            false
        };
        self.remove(io, Change::Tag(tag.into()), from_memory).await.map(drop)
    }

    pub(crate) async fn clear(&self, io: Io) -> Result<(), TierError> {
        let from_memory = |memory: &cache_core::Cache<K, V>| {
            memory.clear();
            false
        };
        self.remove(io, Change::All, from_memory).await.map(drop)
    }
}
