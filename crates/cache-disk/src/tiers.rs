//! Changing a tiered cache's entries without going through it.

use std::io;
use std::sync::Arc;

use cache_tier::Inspector;

use crate::DiskCache;
use crate::error::{Context, Result};

impl DiskCache {
    /// Tells the running tiered caches of a change that this cache's own calls have made, or may have made in part.
    pub(crate) fn tell_tiers<T>(&self, keys: &[impl AsRef<str>], changed: Result<T>) -> Result<T> {
        let is_tiered = |key: &_| Inspector::cache_of(AsRef::as_ref(key)).is_some();
        if !keys.iter().any(is_tiered) {
            return changed;
        }
        let told = Inspector::new(Arc::new(self.clone())).announce(keys);
        let changed = changed?;
        told.map_err(io::Error::other).context("tell the tiered caches over", self.dir())?;
        Ok(changed)
    }
}
