//! Telling a directory from a database, opening it, and what the two have in common.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use cache_stack::{
    DiskBuilder, DiskCache, Entry, FileInfo, FileState, Key, TokenBuilder, TokenCache, TokenError,
    Ttl,
};
use indicatif::ProgressBar;
use serde::{Serialize, Serializer};

use crate::arguments::KeyJson;
use crate::output;

pub(crate) const WORK_DIR: &str = ".cache-disk";

pub(crate) enum Target {
    Disk(DiskCache),
    Database(TokenCache),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Look,
    Change,
    Create,
}

/// All of a live entry but its value.
#[derive(Serialize)]
pub(crate) struct Item {
    pub(crate) key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_json: Option<String>,
    pub(crate) version: u32,
    pub(crate) bytes: u64,
    #[serde(serialize_with = "as_time")]
    pub(crate) created: SystemTime,
    #[serde(serialize_with = "as_time")]
    pub(crate) used: SystemTime,
    #[serde(rename = "ttl_seconds", serialize_with = "as_seconds")]
    pub(crate) ttl: Ttl,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hits: Option<u64>,
}

fn as_time<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&output::time(*time))
}

fn as_seconds<S: Serializer>(ttl: &Ttl, to: S) -> Result<S::Ok, S::Error> {
    match ttl {
        Ttl::After(left) => to.serialize_f64(left.as_secs_f64()),
        Ttl::Never => to.serialize_none(),
    }
}

impl From<&FileInfo> for Item {
    fn from(info: &FileInfo) -> Self {
        Self {
            key: info.key.clone(),
            key_json: None,
            version: info.version,
            bytes: info.value_bytes,
            created: info.created_at,
            used: info.used_at,
            ttl: info.ttl,
            hits: None,
        }
    }
}

impl From<&Entry> for Item {
    fn from(entry: &Entry) -> Self {
        let info = entry.info();
        Self {
            key: info.key.hash().into(),
            key_json: info.key.json().map(String::from),
            version: info.version,
            bytes: entry.json().map_or(entry.bytes().len(), str::len) as u64,
            created: info.created_at,
            used: info.last_hit_at.unwrap_or(info.created_at),
            ttl: info.ttl,
            hits: Some(info.hits),
        }
    }
}

/// A directory does not record its limits, so none is assumed. Its own users prune it.
pub(crate) fn disk(path: &Path) -> DiskBuilder {
    let builder = DiskCache::builder().dir(path).max_bytes(u64::MAX).auto_prune(false);
    // New files in a cache that users share must be as open as the others.
    #[cfg(unix)]
    let builder = builder.private(!path.join(WORK_DIR).metadata().is_ok_and(|work| {
        std::os::unix::fs::PermissionsExt::mode(&work.permissions()) & 0o077 != 0
    }));
    builder
}

pub(crate) fn database(path: &Path, bar: &ProgressBar) -> TokenBuilder {
    let bar = bar.downgrade();
    // Behind a dot, a file named `:memory:` is a file.
    let builder = TokenCache::builder().path(Path::new(".").join(path)).any_version(true);
    builder
        .busy_timeout(Duration::from_secs(30))
        .on_progress(move || _ = bar.upgrade().inspect(|bar| bar.inc(1)))
}

impl Target {
    pub(crate) fn open(path: &Path, access: Access, bar: &ProgressBar) -> Result<Self> {
        Self::open_as(path, access, 0, bar)
    }

    /// Writes get `version`.
    pub(crate) fn open_as(
        path: &Path,
        access: Access,
        version: u32,
        bar: &ProgressBar,
    ) -> Result<Self> {
        let name = path.display();
        if access == Access::Create && name.to_string().ends_with(std::path::is_separator) {
            disk(path).open()?;
        }
        match path.metadata() {
            Ok(found) if found.is_dir() => {
                let disk = disk(path).version(version).open()?;
                let is_cache = path.join(WORK_DIR).is_dir()
                    || disk.inspect()?.next().is_some()
                    || path.read_dir()?.next().is_none();
                ensure!(
                    is_cache,
                    "{name} is not a disk cache: it has other files, and none of a cache's"
                );
                return Ok(Self::Disk(disk));
            }
            Ok(found) => {
                ensure!(found.is_file(), "{name} is neither a directory nor a database file");
                ensure!(
                    found.len() > 0 || access == Access::Create,
                    "{name} is empty, not a token cache"
                );
            }
            Err(error) if error.kind() == ErrorKind::NotFound && access == Access::Create => {}
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(
                    "{name} does not exist; `import` and `set --create` make a database, and an empty directory is a disk cache"
                )
            }
            Err(error) => return Err(error).with_context(|| format!("cannot open {name}")),
        }
        match database(path, bar).version(version).read_only(access == Access::Look).open() {
            // Only now: closing a file drops the locks that SQLite has on it in this process.
            Err(TokenError::Corrupt { .. }) if !starts_as_database(path) => {
                bail!("{name} is not a database")
            }
            opened => Ok(Self::Database(opened?)),
        }
    }

    /// Visits the live entries of every version, and changes nothing.
    pub(crate) fn each(&self, mut visit: impl FnMut(Item), bar: &ProgressBar) -> Result<()> {
        match self {
            Self::Disk(disk) => {
                for file in bar.wrap_iter(disk.inspect()?) {
                    if let FileState::Live(info) = file?.state() {
                        visit(info.into());
                    }
                }
                Ok(())
            }
            Self::Database(database) => {
                output::expect(bar, database.len()?);
                database.scan(|entry| {
                    visit((&entry).into());
                    Ok(())
                })
            }
        }
    }

    pub(crate) fn highest_version(&self, bar: &ProgressBar) -> Result<u32> {
        let mut highest = 0;
        self.each(|item| highest = highest.max(item.version), bar)?;
        Ok(highest)
    }

    pub(crate) fn key(&self, key: &str, KeyJson { key_json }: &KeyJson) -> Result<Key> {
        ensure!(
            key_json.is_none() || matches!(self, Self::Database(_)),
            "--key-json is for databases; a disk cache's keys are plain text"
        );
        Ok(Key::new(key).with_json(key_json.clone().unwrap_or_default()))
    }
}

fn starts_as_database(path: &Path) -> bool {
    let mut start = [0; 15];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"SQLite format 3"
}

/// The bytes of a database with its write-ahead log.
pub(crate) fn file_bytes(path: &Path) -> u64 {
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    [path, log.as_ref()].iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
}
