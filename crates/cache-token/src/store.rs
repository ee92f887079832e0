//! The cache as one tier among others. A store's key is a hash with no JSON.

use cache_tier::Lease;

use crate::{Record, Store, StoreError, TokenCache, TokenError, Ttl, lease};

impl Store for TokenCache {
    fn name(&self) -> &'static str {
        "token"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        let row = self.0.get(&key.into(), |_, stored| Ok(stored.bytes))?;
        Ok(row
            .map(|row| (row.ttl(self.0.now()), row.value))
            .map(|(ttl, bytes)| Record::new(bytes, ttl)))
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        Ok(self.insert_with_ttl(key, bytes, ttl.min(self.0.settings.ttl))?)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.remove(key)?)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let mut hashes: Vec<_> = self.0.keys(prefix)?.into_iter().map(|key| key.hash).collect();
        hashes.dedup();
        Ok(hashes)
    }

    /// A cache in memory has no other processes, and a read-only one can keep no result for them.
    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        let path = self.0.database.path.as_deref().filter(|_| !self.0.settings.read_only);
        let Some(path) = path else { return Ok(Lease::Unsupported) };
        let cause = |error| format!("cannot lock a file beside it: {error}");
        Ok(lease::take(path, key).map_err(|error| TokenError::file(path, None, cause(error)))?)
    }

    fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), StoreError> {
        self.transaction(|_| {
            entries.iter().try_for_each(|&(key, bytes, ttl)| Store::insert(self, key, bytes, ttl))
        })
    }

    fn remove_many(&self, keys: &[&str]) -> Result<usize, StoreError> {
        Ok(self.transaction(|_| {
            keys.iter().map(|&key| self.remove(key).map(usize::from)).sum::<Result<_, TokenError>>()
        })?)
    }
}
