//! Replacing a file so that a crash leaves the old contents or the new, and never a mixture.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::error::Fault;

const SUFFIX: &str = ".tmp";

/// Lets `write` fill a temporary file beside `path`, and renames that to `path`.
pub(super) fn atomically(
    path: &Path,
    write: impl FnOnce(&File) -> Result<(), Fault>,
) -> Result<(), Fault> {
    // A symbolic link stays, and the file that it points to is replaced.
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let old = fs::metadata(&path).ok();
    let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(Fault::not_a_file());
    };
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return Err(Fault::not_a_file());
    }
    let mut directories = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut directories, 0o700);
    directories.recursive(true).create(dir)?;
    // The name itself could be too long to extend.
    let prefix = format!(".saving-{:016x}-", xxh3_64(name.as_encoded_bytes()));
    _ = remove_abandoned(dir, &prefix);

    let new = tempfile::Builder::new().prefix(&prefix).suffix(SUFFIX).tempfile_in(dir)?;
    // Where locks are not supported, no other save can take this one, and so none removes the file.
    _ = fs4::FileExt::lock(new.as_file());
    write(new.as_file())?;
    if let Some(old) = old {
        _ = new.as_file().set_permissions(old.permissions());
    }
    new.as_file().sync_all()?;
    new.persist(&path).map_err(|failure| failure.error)?;
    // This makes the rename survive a power cut. Not every system can open a directory.
    _ = File::open(dir).and_then(|dir| dir.sync_all());
    Ok(())
}

/// Removes what saves to the same path left when they were killed.
///
/// A running save locks its file before the first write, so only an empty file can be unlocked and
/// still in use.
fn remove_abandoned(dir: &Path, prefix: &str) -> io::Result<()> {
    for item in dir.read_dir()?.flatten() {
        let name = item.file_name();
        let is_ours =
            name.to_str().is_some_and(|it| it.starts_with(prefix) && it.ends_with(SUFFIX));
        if is_ours
            && item.metadata().is_ok_and(|it| it.is_file() && it.len() > 0)
            && File::open(item.path()).is_ok_and(|file| fs4::FileExt::try_lock(&file).is_ok())
        {
            _ = fs::remove_file(item.path());
        }
    }
    Ok(())
}
