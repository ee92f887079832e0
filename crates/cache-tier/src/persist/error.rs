//! Why a save or a restore failed.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

/// Why a cache could not be saved or restored. Its message names the file and the cause.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {}", path.display(), fault.cause)]
pub struct PersistError {
    action: &'static str,
    path: PathBuf,
    fault: Fault,
}

impl PersistError {
    /// What went wrong.
    pub fn kind(&self) -> PersistErrorKind {
        self.fault.kind
    }

    /// The path that the call was given.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// The kinds of [`PersistError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PersistErrorKind {
    /// The operating system refused.
    Io(io::ErrorKind),
    /// The file is not a saved cache.
    Foreign,
    /// A later release wrote the file, in a format that this one cannot read.
    LaterFormat,
    /// The file was cut short or changed.
    Damaged,
    /// The file's keys or values are of another type than the cache's.
    OtherType,
    /// An entry cannot be encoded.
    Encode,
    /// Other threads resized the cache so often that the save could not list all its entries.
    Busy,
}

/// A failure, before it is known which call and path it belongs to.
#[derive(Debug)]
pub(super) struct Fault {
    kind: PersistErrorKind,
    cause: String,
}

impl Fault {
    pub(super) fn new(kind: PersistErrorKind, cause: impl Display) -> Self {
        Self { kind, cause: cause.to_string() }
    }

    pub(super) fn damaged(how: impl Display) -> Self {
        Self::new(PersistErrorKind::Damaged, format_args!("the file is damaged: {how}"))
    }

    pub(super) fn not_a_file() -> Self {
        Self::new(PersistErrorKind::Io(io::ErrorKind::InvalidInput), "it is not a regular file")
    }

    pub(super) fn during(self, action: &'static str, path: &Path) -> PersistError {
        PersistError { action, path: path.to_owned(), fault: self }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::new(PersistErrorKind::Io(error.kind()), error)
    }
}
