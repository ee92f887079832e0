//! What can go wrong.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use cache_tier::CodecError;
use cache_tier::store_kit::entry_id;

use crate::format::LONGEST_KEY;

pub(crate) type Result<T, E = DiskError> = std::result::Result<T, E>;

/// Why a call on a [`DiskCache`](crate::DiskCache) failed. Damage is never an error: it is a miss.
///
/// Its text has no key or value. It names an entry by the digest that is also the [file's name](crate::DiskCache::path_of).
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// The system refused, as when the disk is full or permission is lacking.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The system's reason.
        cause: io::Error,
    },
    /// The entry alone would exceed `max_bytes`. Nothing was changed.
    #[error(
        "the entry {} is too large: it needs at least {bytes} bytes, and max_bytes is {limit}",
        entry_id(key)
    )]
    #[non_exhaustive]
    TooLarge {
        /// Its key.
        key: String,
        /// The length of its file, header and key included.
        bytes: u64,
        /// The cache's limit.
        limit: u64,
    },
    /// The key is longer than 1 MiB.
    #[error("a key of {bytes} bytes is too long: the limit is {LONGEST_KEY}")]
    #[non_exhaustive]
    KeyTooLong {
        /// Its length.
        bytes: usize,
    },
    /// A value could not be encoded, or the stored one is not of the type asked for.
    #[error("the entry {}: {cause}", entry_id(key))]
    #[non_exhaustive]
    Codec {
        /// Its key.
        key: String,
        /// What did not fit.
        cause: CodecError,
    },
    /// The key has no entry, and [`OnMiss::error`](crate::OnMiss::error) is in force.
    #[error("there is no entry {}", entry_id(key))]
    #[non_exhaustive]
    Missing {
        /// The key.
        key: String,
    },
    /// [`DiskCache::destroy`](crate::DiskCache::destroy) was called on this cache or a clone.
    #[error("the cache in {} has been destroyed; open it anew", dir.display())]
    #[non_exhaustive]
    Destroyed {
        /// Its directory.
        dir: PathBuf,
    },
    /// The cache was opened [read-only](crate::DiskBuilder::read_only).
    #[error("the cache in {} was opened read-only", dir.display())]
    #[non_exhaustive]
    ReadOnly {
        /// Its directory.
        dir: PathBuf,
    },
    /// An async call was made outside a tokio runtime, or during its shutdown.
    #[error("async calls need a running tokio runtime")]
    NoRuntime,
}

impl DiskError {
    pub(crate) fn codec(key: &str) -> impl FnOnce(CodecError) -> Self {
        move |cause| Self::Codec { key: key.into(), cause }
    }
}

/// A derived form would show the key.
impl fmt::Debug for DiskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DiskError({self})")
    }
}

/// Keeps the kind of the system's error.
impl From<DiskError> for io::Error {
    fn from(error: DiskError) -> Self {
        let kind = match &error {
            DiskError::Io { cause, .. } => cause.kind(),
            DiskError::TooLarge { .. } => io::ErrorKind::FileTooLarge,
            DiskError::ReadOnly { .. } => io::ErrorKind::ReadOnlyFilesystem,
            DiskError::Missing { .. } => io::ErrorKind::NotFound,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

pub(crate) trait Context<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T>;

    /// A file that is not there is no error: another process may have removed it.
    fn if_present(self) -> io::Result<Option<T>>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| DiskError::Io { action, path: path.into(), cause })
    }

    fn if_present(self) -> io::Result<Option<T>> {
        match self {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }
}
