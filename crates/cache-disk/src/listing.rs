//! Questions about the whole cache. Each walks the directory and reads every header.

use std::io::ErrorKind;

use crate::cache::Inner;
use crate::error::Result;
use crate::{DiskCache, DiskError};

impl DiskCache {
    /// The live keys, sorted. It walks the directory.
    ///
    /// # Errors
    ///
    /// If the directory or a file cannot be read.
    pub fn keys(&self) -> Result<Vec<String>> {
        let mut keys = self.walk()?.map(|entry| Ok(entry?.0)).collect::<Result<Vec<_>>>()?;
        keys.sort_unstable();
        Ok(keys)
    }

    /// The number of live entries. It walks the directory.
    ///
    /// # Errors
    ///
    /// As for [`keys`](Self::keys).
    #[doc(alias = "size")]
    pub fn len(&self) -> Result<usize> {
        self.walk()?.map(|entry| entry.map(|_| 1)).sum()
    }

    /// Whether there is no live entry.
    ///
    /// # Errors
    ///
    /// As for [`keys`](Self::keys).
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.walk()?.next().transpose()?.is_none())
    }

    /// The lengths of the live entries' files, added up. It walks the directory.
    ///
    /// # Errors
    ///
    /// As for [`keys`](Self::keys).
    pub fn total_bytes(&self) -> Result<u64> {
        self.walk()?.try_fold(0_u64, |total, entry| Ok(total.saturating_add(entry?.1)))
    }

    /// Each live entry's key and file length.
    fn walk(&self) -> Result<impl Iterator<Item = Result<(String, u64)>>> {
        let inner = self.live()?;
        let found =
            inner.ids()?.filter_map(|id| id.and_then(|id| inner.find_by_id(id)).transpose());
        Ok(found.filter(is_open_to_this_user).map(|found| Ok(found?.into_key_and_len())))
    }
}

impl Inner {
    /// Also the keys that only a cache with another version or other lifetimes sees.
    pub(crate) fn stored_keys(&self) -> Result<Vec<String>> {
        let key = |id| Ok(self.open_entry(id)?.and_then(|it| Some(it.header.ok()?.key)));
        let keys = self.ids()?.filter_map(|id| id.and_then(key).transpose());
        let mut keys = keys.filter(is_open_to_this_user).collect::<Result<Vec<_>>>()?;
        keys.sort_unstable();
        Ok(keys)
    }
}

/// Another user's private entries are not this one's to list.
fn is_open_to_this_user<T>(found: &Result<T>) -> bool {
    !matches!(found, Err(DiskError::Io { action: "read", cause, .. }) if cause.kind() == ErrorKind::PermissionDenied)
}
