//! Telling the kinds of cache apart, opening one, and what they have in common.

mod item;
pub(crate) mod redis;
pub(crate) mod saved;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cache_stack::{
    DiskBuilder, DiskCache, FileState, Inspector, Key, RedisStore, SavedFile, Store, TokenBuilder,
    TokenCache, TokenError, untagged,
};
use indicatif::ProgressBar;

use crate::arguments::KeyJson;
use crate::output;
pub(crate) use item::Item;

/// The tags of a file on disk are looked for in this much of it.
const LONGEST_TAGS: u64 = 16 << 20;
pub(crate) const WORK_DIR: &str = ".cache-disk";

pub(crate) enum Target {
    Disk(DiskCache),
    Database(TokenCache),
    Redis(RedisStore),
    Saved(SavedFile),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Look,
    Change,
    Create,
}

/// No limit is kept, since the directory's own users prune it.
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

/// For after a change. That has been made either way, so a failure is no error.
pub(crate) fn close(database: &TokenCache) {
    if let Err(error) = database.close() {
        output::warn(format_args!(
            "warning: removed text may be left in the file until `cachectl compact`: {error}"
        ));
    }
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
        if let Some(store) = redis::open(path)? {
            return Ok(Self::Redis(store));
        }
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
                if is_saved(path) {
                    return Ok(Self::Saved(SavedFile::open(path)?));
                }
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
            Err(TokenError::Corrupt { .. }) if !starts_with(path, b"SQLite format 3") => {
                bail!("{name} is not a database or a saved cache")
            }
            opened => Ok(Self::Database(opened?)),
        }
    }

    /// `None` for a saved cache.
    pub(crate) fn store(&self) -> Option<Arc<dyn Store>> {
        match self {
            Self::Disk(disk) => Some(Arc::new(disk.clone())),
            Self::Database(database) => Some(Arc::new(database.clone())),
            Self::Redis(redis) => Some(Arc::new(redis.clone())),
            Self::Saved(_) => None,
        }
    }

    /// For a command that this kind of target has no use for.
    pub(crate) fn refusal(&self, command: &str) -> anyhow::Error {
        let why = match self {
            Self::Saved(_) => {
                "a saved cache, which only its program writes; `remove` and `clear` take entries out"
            }
            _ => "Redis, which expires and evicts by itself; see its `maxmemory` setting",
        };
        anyhow::anyhow!("`{command}` does not apply to {why}")
    }

    /// Gives a function that fills in what an item's stored bytes say of its tags.
    pub(crate) fn tag_reader(&self) -> impl FnMut(Item, &[u8]) -> Result<Item> + use<> {
        let mut inspector = self.store().map(Inspector::new);
        move |mut item, stored| {
            if let Some((inspector, (tags, _))) = inspector
                .as_mut()
                .filter(|_| Inspector::cache_of(&item.key).is_some())
                .zip(untagged(stored))
            {
                item.is_invalidated =
                    !tags.is_empty() && inspector.is_invalidated(&item.key, stored)?;
                item.tags = tags;
            }
            Ok(item)
        }
    }

    /// Visits the entries of every version that have not expired, and changes nothing. Returns the number of those
    /// that have, where they are still stored.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Item), bar: &ProgressBar) -> Result<usize> {
        let (mut with_tags, mut expired) = (self.tag_reader(), 0);
        match self {
            Self::Disk(disk) => {
                for file in bar.wrap_iter(disk.inspect()?) {
                    let file = file?;
                    expired += usize::from(*file.state() == FileState::Expired);
                    let FileState::Live(info) = file.state() else { continue };
                    let (item, mut start) = (Item::from(info), Vec::new());
                    if let Some(reader) = Inspector::cache_of(&item.key)
                        .map(|_| file.into_reader())
                        .transpose()?
                        .flatten()
                    {
                        reader.take(LONGEST_TAGS).read_to_end(&mut start)?;
                    }
                    visit(with_tags(item, &start)?);
                }
            }
            Self::Database(database) => {
                output::expect(bar, database.len()?);
                database.scan(|entry| with_tags((&entry).into(), entry.bytes()).map(&mut visit))?;
            }
            Self::Redis(store) => {
                _ = redis::each(store, bar, |item, bytes| with_tags(item, &bytes).map(&mut visit))?;
            }
            Self::Saved(file) => {
                for record in bar.wrap_iter(file.entries()) {
                    saved::item(&record?).map_or_else(|| expired += 1, &mut visit);
                }
            }
        }
        Ok(expired)
    }

    pub(crate) fn highest_version(&mut self, bar: &ProgressBar) -> Result<u32> {
        let mut highest = 0;
        if matches!(self, Self::Disk(_) | Self::Database(_)) {
            self.each(|item| highest = highest.max(item.version), bar)?;
        }
        Ok(highest)
    }

    pub(crate) fn key(&self, key: &str, KeyJson { key_json }: &KeyJson) -> Result<Key> {
        ensure!(
            key_json.is_none() || matches!(self, Self::Database(_)),
            "--key-json is for databases; other caches' keys are plain text"
        );
        Ok(Key::new(key).with_json(key_json.clone().unwrap_or_default()))
    }
}

/// Closing a file drops the locks that SQLite has on it in this process, so no connection may be open.
pub(crate) fn is_saved(path: &Path) -> bool {
    starts_with(path, b"CSSV")
}

fn starts_with(path: &Path, mark: &[u8]) -> bool {
    let mut start = vec![0; mark.len()];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == mark
}

/// The bytes of a database with its write-ahead log.
pub(crate) fn file_bytes(path: &Path) -> u64 {
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    [path, log.as_ref()].iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
}
