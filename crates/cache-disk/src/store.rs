//! The cache as one tier among others.

use cache_tier::Lease;

use crate::{DiskCache, Record, Store, StoreError, Ttl};

impl Store for DiskCache {
    fn name(&self) -> &'static str {
        "disk"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.live()?.get(key)?)
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        Ok(self.insert_with_ttl(key, bytes, ttl)?)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.remove(key)?)
    }

    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        Ok(self.live()?.try_lock(key)?.into())
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.keys()?.into_iter().filter(|key| key.starts_with(prefix)).collect())
    }
}
