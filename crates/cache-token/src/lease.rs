//! Loading once among the processes that share a file.
//!
//! A lease is a locked file in a folder beside the database, and not a row. So it costs no
//! transaction, works with Python's layout too, and ends the moment that its holder is killed.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use cache_tier::Lease;
use cache_tier::store_kit::{LockFile, entry_id};

use crate::permissions::Mode;

/// Removes the folder once the lock file in it has gone, unless it holds others.
struct Held {
    lock: Option<LockFile>,
    folder: PathBuf,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.lock = None;
        _ = fs::remove_dir(&self.folder);
    }
}

/// All paths to one database lead to one folder, as they do to one WAL.
fn folder_of(database: &Path) -> io::Result<PathBuf> {
    let mut folder = database.canonicalize()?.into_os_string();
    folder.push("-leases");
    Ok(folder.into())
}

pub(crate) fn take(database: &Path, key: &str) -> io::Result<Lease> {
    let folder = folder_of(database)?;
    let path = folder.join(entry_id(key) + ".lock");
    let mode = Mode::of(database)?;
    let created = mode.folder().create(&folder);
    let file = match mode.options().read(true).append(true).create(true).open(&path) {
        Ok(file) => file,
        // Another holder has just removed the folder, so the caller should try again.
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return match created {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
                _ if folder.is_symlink() => Err(error),
                _ => Ok(Lease::Taken),
            };
        }
        Err(error) => return Err(error),
    };
    let lock = Some(LockFile::try_lock(file, path)?).filter(LockFile::is_held);
    Ok(lock
        .map_or(Lease::Taken, |lock| Lease::Granted(Box::new(Held { lock: Some(lock), folder }))))
}

fn is_lease(name: &str) -> bool {
    let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    name.strip_suffix(".lock").is_some_and(|id| id.len() == 32 && id.bytes().all(is_digit))
}

/// Removes the lock files of processes that were killed.
pub(crate) fn sweep(database: &Path) -> io::Result<()> {
    let folder = folder_of(database)?;
    if folder.is_symlink() {
        return Ok(());
    }
    for item in folder.read_dir()?.flatten() {
        let (path, is_file) = (item.path(), item.file_type()?.is_file());
        if is_file && item.file_name().to_str().is_some_and(is_lease) && item.metadata()?.len() == 0
        {
            _ = File::open(&path).and_then(|file| LockFile::try_lock(file, path));
        }
    }
    fs::remove_dir(folder)
}
