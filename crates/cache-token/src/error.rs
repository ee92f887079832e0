//! What can go wrong.

use std::path::{Path, PathBuf};

use cache_tier::CodecError;
use cache_tier::store_kit::entry_id;
use rusqlite::ErrorCode;

pub(crate) type Result<T, E = TokenError> = std::result::Result<T, E>;

/// Why a call on a [`TokenCache`](crate::TokenCache) failed. A damaged entry is no error: it is a
/// miss.
///
/// Its text has no key or value. It names an entry by the XXH3-128 of its hash, and an import names the file at fault.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// Another writer, or for compaction a reader, held the database past the busy timeout.
    #[error("{} is busy: another connection has held it past the timeout", path.display())]
    #[non_exhaustive]
    Busy {
        /// The database.
        path: PathBuf,
    },
    /// The file is damaged, or is no SQLite database.
    #[error("{} is damaged or is not a database; to start afresh, delete it and its -wal and -shm files", path.display())]
    #[non_exhaustive]
    Corrupt {
        /// The file.
        path: PathBuf,
    },
    /// The file is a SQLite database, but not a token cache. It was not changed.
    #[error("{} is another program's database, not a token cache", path.display())]
    #[non_exhaustive]
    Foreign {
        /// The file.
        path: PathBuf,
    },
    /// The file was deleted or replaced while this cache had it open.
    #[error("{} was deleted or replaced while it was open; open it again", path.display())]
    #[non_exhaustive]
    Deleted {
        /// The file.
        path: PathBuf,
    },
    /// A [read-only](crate::TokenBuilder::read_only) cache could take no lock on the file, and its owner changed it
    /// during the call.
    #[error("{} was changed while it was being read; try again", path.display())]
    #[non_exhaustive]
    Changed {
        /// The file.
        path: PathBuf,
    },
    /// The program links a SQLite from before March 2021.
    #[error("SQLite {version} is too old: a token cache needs 3.35 or later")]
    #[non_exhaustive]
    OldSqlite {
        /// Its version.
        version: &'static str,
    },
    /// This process was forked while its parent had the file open. SQLite's locks do not survive that, so the child
    /// can neither use the parent's cache nor open the file anew.
    #[error("{} was opened before this process was forked; close it before the fork, or open it only afterwards", path.display())]
    #[non_exhaustive]
    Forked {
        /// The file.
        path: PathBuf,
    },
    /// The cache was opened [read-only](crate::TokenBuilder::read_only).
    #[error("{} was opened read-only", path.display())]
    #[non_exhaustive]
    ReadOnly {
        /// The file.
        path: PathBuf,
    },
    /// An upgrade would drop the table that one of your own refers to. Nothing was changed.
    #[error(
        "the table {table:?} has a foreign key on `cache_entries`, which an upgrade drops; remove that key first"
    )]
    #[non_exhaustive]
    Referenced {
        /// Your table.
        table: String,
    },
    /// A later release made the file. It was not changed.
    #[error("{} has layout version {version}, and needs a later release of cache-token", path.display())]
    #[non_exhaustive]
    NewerLayout {
        /// The file.
        path: PathBuf,
        /// Its layout's number.
        version: i64,
    },
    /// Python's layout cannot do this.
    #[error(
        "a file in Python's layout does not support {what}; convert it with `TokenCache::upgrade`, after which Python cannot read it"
    )]
    #[non_exhaustive]
    NeedsUpgrade {
        /// What was asked for.
        what: &'static str,
    },
    /// SQLite refused, as when the disk is full, or your own SQL is wrong.
    #[error("SQLite failed{}: {cause}", path.as_ref().map(|path| format!(" on {}", path.display())).unwrap_or_default())]
    #[non_exhaustive]
    Sql {
        /// The database, where it is known.
        path: Option<PathBuf>,
        /// SQLite's reason.
        cause: rusqlite::Error,
    },
    /// A value could not be encoded, or the stored one is not of the type asked for.
    #[error("{}{cause}", hash.as_ref().map(|hash| format!("the entry {}: ", entry_id(hash))).unwrap_or_default())]
    #[non_exhaustive]
    Codec {
        /// The entry's hash, where it is known.
        hash: Option<String>,
        /// What did not fit.
        cause: CodecError,
    },
    /// A key or value is over a limit. Nothing was changed.
    #[error("{what} of {bytes} bytes is over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// Which of them.
        what: &'static str,
        /// Its size.
        bytes: u64,
        /// The limit.
        limit: u64,
    },
    /// Every token id is taken. Nothing was changed.
    #[error(
        "the token dictionary is full at 65,535 tokens; the default compressor needs none, and a Python file gets it with `TokenCache::upgrade`"
    )]
    TokensFull,
    /// A file of an export or import is unreadable, unwritable or wrong. An import changed nothing.
    #[error("{}{}: {cause}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
    #[non_exhaustive]
    File {
        /// The file or directory.
        path: PathBuf,
        /// The line, counted from 1, where there is one.
        line: Option<u64>,
        /// What is wrong.
        cause: String,
    },
    /// The call cannot be part of a transaction, or the transaction has already been rolled back.
    #[error("{0}")]
    Transaction(&'static str),
    /// [`TokenCache::close`](crate::TokenCache::close) was called on this cache or a clone.
    #[error("the cache is closed")]
    Closed,
    /// An async call was made outside a tokio runtime, or during its shutdown.
    #[error("async calls need a running tokio runtime")]
    NoRuntime,
}

/// Shows what `Display` does, and so not an entry's hash.
impl std::fmt::Debug for TokenError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("TokenError").field(&format_args!("{self}")).finish()
    }
}

impl From<rusqlite::Error> for TokenError {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Sql { path: None, cause }
    }
}

impl From<CodecError> for TokenError {
    fn from(cause: CodecError) -> Self {
        Self::Codec { hash: None, cause }
    }
}

impl TokenError {
    pub(crate) fn is_busy(&self) -> bool {
        matches!(self, Self::Sql { cause, .. } if cause.sqlite_error_code() == Some(ErrorCode::DatabaseBusy))
    }

    /// Names the database in an error from SQLite.
    pub(crate) fn in_database(self, path: &Path) -> Self {
        let Self::Sql { path: None, cause } = self else { return self };
        let path = path.to_owned();
        match cause.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => Self::Busy { path },
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Corrupt { path },
            _ => Self::Sql { path: Some(path), cause },
        }
    }

    /// Names the entry in an error about its value.
    pub(crate) fn for_entry(error: impl Into<Self>, hash: &str) -> Self {
        match error.into() {
            Self::Codec { hash: None, cause } => Self::Codec { hash: Some(hash.into()), cause },
            other => other,
        }
    }

    pub(crate) fn file(path: &Path, line: Option<u64>, cause: impl std::fmt::Display) -> Self {
        Self::File { path: path.into(), line, cause: cause.to_string() }
    }

    pub(crate) fn check_size(what: &'static str, bytes: usize, limit: u64) -> Result<()> {
        let bytes = bytes as u64;
        if bytes > limit { Err(Self::TooLarge { what, bytes, limit }) } else { Ok(()) }
    }
}
