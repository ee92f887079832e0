//! Export to a folder of files, and import from one. `docs/formats.md` describes the folder.

mod encoded;
mod export;
mod import;
mod manifest;
mod text;
mod tokens;
#[cfg(feature = "yaml")]
mod yaml;

use std::path::PathBuf;

/// The format of the files that [`TokenCache::export_entries`](crate::TokenCache::export_entries)
/// writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Indented JSON, as Python writes and reads it.
    #[default]
    Json,
    /// YAML 1.2.
    #[cfg(feature = "yaml")]
    Yaml,
    /// The [compressor's own](crate::Compressor::export), or JSON if none is set.
    Compressor,
}

/// What [`TokenCache::import_entries`](crate::TokenCache::import_entries) did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// The number of entries read.
    pub entries: usize,
    /// Those of them that an export's manifest does not list, which so have no key JSON, metadata
    /// or deadline.
    pub unlisted: usize,
    /// The first 100 subfolders, and files passed over because of their extension. Hidden files and
    /// those that operating systems leave behind are not listed.
    pub skipped: Vec<PathBuf>,
}
