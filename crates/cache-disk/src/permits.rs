//! Load permits, as files.
//!
//! A token is the file that its value will be written to, in a folder for its key. Renaming it into place
//! stores the value, and fails if a write or removal has deleted it. So the check and the write are one step.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cache_tier::store_kit::LoadToken;

use crate::cache::Inner;
use crate::directory::{self, Directory, Id};
use crate::error::{Context, Result};
use crate::lifetime::Lifetime;
use crate::temp_file::TempFile;
use crate::{DiskCache, DiskError, Ttl, format};

const FOLDER: &str = "loads";
const TOKEN: &str = "load";
/// A token's process is taken to have died after this long.
const LONGEST_LOAD: Duration = Duration::from_secs(24 * 3_600);
/// Or after this long, if it has started to write more than `LARGE` bytes.
const LONGEST_WRITE: Duration = Duration::from_secs(60);
const LARGE: u64 = 64 << 10;

impl Directory {
    fn token_file(&self, key: &str, token: LoadToken) -> PathBuf {
        Id(token.to_bytes()).path(&self.work_file(Id::of(key), FOLDER), TOKEN)
    }

    pub(crate) fn cancel_tokens(&self, id: Id, except: Option<&Path>) -> Result<()> {
        remove_tokens(&self.work_file(id, FOLDER), |path| Ok(Some(path) != except))
    }

    /// Cancels the tokens of any key whose files are `unwanted`.
    pub(crate) fn cancel_tokens_where(
        &self,
        unwanted: impl Fn(&Path) -> Result<bool>,
    ) -> Result<()> {
        self.work_folders(FOLDER)?.iter().try_for_each(|folder| remove_tokens(folder, &unwanted))
    }

    /// A token whose key cannot be read is cancelled too.
    pub(crate) fn cancel_matching_tokens(&self, matches: &dyn Fn(&str) -> bool) -> Result<()> {
        self.cancel_tokens_where(|path| {
            let key = directory::open(path)?.and_then(|mut file| format::unchecked_key(&mut file));
            Ok(key.is_none_or(|key| matches(&key)))
        })
    }

    /// Those that are closed to this user are another's to sweep.
    pub(crate) fn sweep_tokens(&self) {
        _ = self.cancel_tokens_where(|path| {
            Ok(directory::stat(path)?.is_some_and(|file| {
                let age = file.modified().ok().and_then(|at| at.elapsed().ok()).unwrap_or_default();
                age > if file.len() > LARGE { LONGEST_WRITE } else { LONGEST_LOAD }
            }))
        });
    }
}

/// The folder goes with its last token.
fn remove_tokens(folder: &Path, unwanted: impl Fn(&Path) -> Result<bool>) -> Result<()> {
    if !directory::is_folder(folder)? {
        return Ok(());
    }
    for id in directory::list(folder, TOKEN, fs::FileType::is_file)? {
        let path = id?.path(folder, TOKEN);
        if unwanted(&path)? {
            directory::remove(&path)?;
        }
    }
    _ = fs::remove_dir(folder);
    Ok(())
}

fn is_gone(error: &DiskError) -> bool {
    matches!(error, DiskError::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
}

impl Inner {
    pub(crate) fn begin_load(&self, key: &str, token: LoadToken, supersedes: bool) -> Result<()> {
        if key.len() > format::LONGEST_KEY {
            return Err(DiskError::KeyTooLong { bytes: key.len() });
        }
        if supersedes && self.directory.has_work()? {
            self.directory.cancel_tokens(Id::of(key), None)?;
        }
        let path = self.directory.token_file(key, token);
        let create = || {
            self.directory.make_work_folder(path.parent().unwrap_or(&path))?;
            self.directory.open_work_file(&path, File::options().write(true).create(true))
        };
        // Others remove the folder whenever they find it empty.
        let mut file = (0..20).fold(create(), |file, _| {
            file.or_else(|it| if is_gone(&it) { create() } else { Err(it) })
        })?;
        file.write_all(&self.header(key, 0, 0, Lifetime::DEFAULT).to_bytes())
            .context("write", &path)
    }

    /// Says whether the token was live.
    pub(crate) fn end_load(&self, key: &str, token: LoadToken) -> Result<bool> {
        let path = self.directory.token_file(key, token);
        let folder = path.parent().unwrap_or(&path);
        let was_live = self.directory.has_work()?
            && directory::is_folder(folder)?
            && directory::remove(&path)?;
        _ = was_live.then(|| fs::remove_dir(folder));
        Ok(was_live)
    }
}

impl DiskCache {
    /// Says whether the token was live.
    pub(crate) fn finish_load(
        &self,
        key: &str,
        token: LoadToken,
        value: Option<(&[u8], Ttl)>,
        is_copy: bool,
    ) -> Result<bool> {
        let inner = self.live()?;
        let Some((bytes, ttl)) = value else {
            return match inner.end_load(key, token)? {
                true if is_copy => inner.remove_entry(key).map(|_| true),
                true => self.remove_key(key).map(|_| true),
                false => Ok(false),
            };
        };
        let (directory, path) = (&inner.directory, inner.directory.token_file(key, token));
        let folder = path.parent().unwrap_or(&path);
        if !directory.has_work()? || !directory::is_folder(folder)? {
            return Ok(false);
        }
        let is_wanted = || {
            let is_live = directory::stat(&path)?.is_some();
            if is_live && !is_copy {
                directory.cancel_tokens(Id::of(key), Some(&path))?;
            }
            Ok(is_live)
        };
        let stored =
            directory.open_work_file(&path, File::options().write(true)).and_then(|file| {
                let temp = TempFile::at(path.clone());
                inner.write_entry(
                    (file, temp),
                    &inner.prepare(key, bytes, Lifetime::AtMost(ttl))?,
                    is_wanted,
                )
            });
        _ = fs::remove_dir(folder);
        stored.or_else(|error| if is_gone(&error) { Ok(false) } else { Err(error) })
    }
}
