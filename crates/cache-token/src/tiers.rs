//! Changing a tiered cache's entries without going through it.

use std::sync::Arc;

use cache_tier::Inspector;

use crate::error::Result;
use crate::{TokenCache, TokenError};

pub(crate) fn is_tiered(hash: &str) -> bool {
    Inspector::cache_of(hash).is_some()
}

impl TokenCache {
    /// Tells the running tiered caches what this cache's own calls have changed. Inside the change's transaction,
    /// neither takes effect without the other.
    pub(crate) fn tell_tiers(&self, hashes: &[String]) -> Result<()> {
        if hashes.iter().any(|hash| is_tiered(hash)) {
            Inspector::new(Arc::new(self.clone())).announce(hashes).map_err(|error| {
                let cause = format_args!("cannot tell the tiered caches over it: {error}");
                TokenError::file(self.0.database.name(), None, cause)
            })?;
        }
        Ok(())
    }
}
