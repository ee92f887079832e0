//! Looking at the files without changing any.

use std::collections::HashSet;
use std::fmt;
use std::path::Path;
use std::time::SystemTime;

use crate::cache::Inner;
use crate::directory::Id;
use crate::error::{Context, Result};
use crate::format::Unreadable;
use crate::read::Opened;
use crate::stream::{EntryReader, check, damage};
use crate::{DiskCache, Ttl};

/// One open file of the cache, from [`DiskCache::inspect`].
pub struct EntryFile {
    opened: Opened,
    bytes: u64,
    state: FileState,
}

/// What a file's header says.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileState {
    /// An entry of any version, whose value has not been checked.
    Live(FileInfo),
    /// An entry past its TTL or the cache's age limit.
    Expired,
    /// The header or the length is wrong.
    Damaged,
    /// A later release wrote it, or it is compressed and the feature `zstd` is off.
    Newer,
}

/// All that is known of a live entry but its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its key.
    pub key: String,
    /// The [version](crate::DiskBuilder::version) that it was written under.
    pub version: u32,
    /// The length of its value.
    pub value_bytes: u64,
    /// When it was written.
    pub created_at: SystemTime,
    /// Its mtime: the last write, or under LRU the last hit.
    pub used_at: SystemTime,
    /// The time it has left.
    pub ttl: Ttl,
    /// Whether the write named its lifetime. If not, a reader's [`ttl`](crate::DiskBuilder::ttl) applies too.
    pub has_own_ttl: bool,
}

impl DiskCache {
    /// Opens each entry's file in turn, whatever its state or version. It counts no hit, renews no
    /// mtime and removes nothing.
    ///
    /// ```
    /// use cache_disk::{DiskCache, FileState};
    ///
    /// let disk = DiskCache::builder().open()?;
    /// disk.insert("a", b"123")?;
    /// for file in disk.inspect()? {
    ///     assert!(matches!(file?.state(), FileState::Live(info) if info.value_bytes == 3));
    /// }
    /// # Ok::<(), cache_disk::DiskError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the directory or a file cannot be read.
    pub fn inspect(&self) -> Result<impl Iterator<Item = Result<EntryFile>>> {
        let inner = self.live()?;
        Ok(inner
            .ids()?
            .filter_map(|id| id.and_then(|id| inner.inspect(inner.open_entry(id)?)).transpose()))
    }

    /// As [`inspect`](Self::inspect), for the file of one key.
    ///
    /// # Errors
    ///
    /// If that file cannot be read.
    pub fn inspect_key(&self, key: impl AsRef<str>) -> Result<Option<EntryFile>> {
        let key = key.as_ref();
        let is_own =
            |file: &EntryFile| !file.opened.header.as_ref().is_ok_and(|header| header.key != key);
        let inner = self.live()?;
        Ok(inner.inspect(inner.open_file(Id::of(key))?)?.filter(is_own))
    }
}

impl Inner {
    /// Each once, although a file that is replaced during a listing can be listed twice.
    pub(crate) fn ids(&self) -> Result<impl Iterator<Item = Result<Id>>> {
        let mut seen = HashSet::new();
        Ok(self
            .directory
            .entries()?
            .filter(move |id| id.as_ref().map_or(true, |&id| seen.insert(id))))
    }

    fn inspect(&self, opened: Option<Opened>) -> Result<Option<EntryFile>> {
        let Some(opened) = opened else { return Ok(None) };
        let metadata = opened.metadata()?;
        let state = match &opened.header {
            Ok(header) => {
                let now = self.now();
                self.expires_at(header, now).left_at(now).map_or(FileState::Expired, |ttl| {
                    FileState::Live(FileInfo {
                        key: header.key.clone(),
                        version: header.version,
                        value_bytes: header.full_len(),
                        created_at: header.written.into(),
                        used_at: metadata.modified().unwrap_or(header.written.into()),
                        ttl,
                        has_own_ttl: header.has_own_ttl,
                    })
                })
            }
            Err(Unreadable::Damaged | Unreadable::Foreign) => FileState::Damaged,
            Err(Unreadable::Newer) => FileState::Newer,
        };
        Ok(Some(EntryFile { opened, bytes: metadata.len(), state }))
    }
}

impl EntryFile {
    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.opened.path
    }

    /// Its length.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// What its header says.
    pub fn state(&self) -> &FileState {
        &self.state
    }

    /// Checks the value and returns a stream of it, or `None` if it is damaged or unreadable to
    /// this release.
    ///
    /// # Errors
    ///
    /// If the file cannot be read.
    pub fn into_reader(self) -> Result<Option<EntryReader>> {
        let Opened { header: Ok(header), path, mut file } = self.opened else { return Ok(None) };
        match check(&mut file, &header) {
            Err(error) if error.kind() == damage().kind() => Ok(None),
            checked => checked
                .and_then(|()| EntryReader::new(file, &header))
                .context("read", &path)
                .map(Some),
        }
    }
}

impl fmt::Debug for EntryFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EntryFile")
            .field("path", &self.path())
            .field("state", &self.state)
            .finish_non_exhaustive()
    }
}
