//! Telling a database's file from another that has taken its name.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::error::{Result, TokenError};

/// SQLite keeps `-wal` and `-shm` beside the file that a link leads to.
pub(super) fn beside(database: &Path, suffix: &str) -> PathBuf {
    let mut path = database.canonicalize().unwrap_or_else(|_| database.into()).into_os_string();
    path.push(suffix);
    path.into()
}

/// `None` outside Unix, where an open file cannot be deleted or replaced.
#[cfg_attr(not(unix), expect(unused_variables))]
#[cfg_attr(unix, expect(clippy::unnecessary_wraps))]
fn inode(metadata: &Metadata) -> Option<u64> {
    #[cfg(unix)]
    return Some(std::os::unix::fs::MetadataExt::ino(metadata));
    #[cfg(not(unix))]
    None
}

pub(super) fn identity(path: Option<&Path>) -> Option<u64> {
    inode(&path?.metadata().ok()?)
}

/// Looking up a path would be a tenth of a read. So reads ask an open handle, whose ctime moves when the file is
/// renamed or deleted. Only Linux has a handle that can be closed without ending SQLite's locks.
pub(super) struct Watch {
    handle: Option<fs::File>,
    /// Stands for the ctime and the time at which the file was last seen to have its name.
    checked: AtomicI64,
}

impl Watch {
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub(super) fn new(path: Option<&Path>) -> Self {
        #[cfg(target_os = "linux")]
        let handle = path.and_then(|path| {
            use rustix::fs::{Mode, OFlags};
            rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
                .ok()
                .map(fs::File::from)
        });
        #[cfg(not(target_os = "linux"))]
        let handle = None;
        Self { handle, checked: AtomicI64::new(-1) }
    }

    /// Runs `check` unless the file is as it was when that last passed. It also runs every 10 ms, since
    /// moving a folder or a link on the path changes nothing in the file.
    pub(super) fn unless_unchanged(&self, check: impl FnOnce() -> Result<()>) -> Result<()> {
        let Some(ctime) = self.handle.as_ref().and_then(ctime) else { return check() };
        let period = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64 / 10;
        let state = ctime.wrapping_add(period);
        if state != self.checked.load(Relaxed) {
            check()?;
            self.checked.store(state, Relaxed);
        }
        Ok(())
    }
}

/// `None` once the file has no name.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
#[allow(
    clippy::useless_conversion,
    clippy::unnecessary_cast,
    reason = "the fields' types differ among processors"
)]
fn ctime(file: &fs::File) -> Option<i64> {
    #[cfg(target_os = "linux")]
    return rustix::fs::fstat(file).ok().filter(|it| it.st_nlink > 0).map(|it| {
        (it.st_ctime as i64).wrapping_mul(1_000_000_000).wrapping_add(it.st_ctime_nsec as i64)
    });
    #[cfg(not(target_os = "linux"))]
    None
}

/// SQLite replays a WAL into whatever file has its name. So a WAL gets an extended attribute with its own
/// identity and its database's. If both files are copied or moved to another disk, the mark no longer applies.
#[cfg(any(target_os = "linux", target_vendor = "apple"))]
mod mark {
    use std::path::Path;

    const NAME: &str = "user.cache-token.database";

    pub(super) fn write(wal: &Path, mark: &[u8]) {
        _ = rustix::fs::setxattr(wal, NAME, mark, rustix::fs::XattrFlags::empty());
    }

    pub(super) fn remove(wal: &Path) {
        _ = rustix::fs::removexattr(wal, NAME);
    }

    pub(super) fn read(wal: &Path) -> Option<[u8; 32]> {
        let mut mark = [0; 32];
        (rustix::fs::getxattr(wal, NAME, &mut mark[..]).ok()? == mark.len()).then_some(mark)
    }
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
mod mark {
    pub(super) fn write(_: &std::path::Path, _: &[u8]) {}

    pub(super) fn remove(_: &std::path::Path) {}

    pub(super) fn read(_: &std::path::Path) -> Option<[u8; 32]> {
        None
    }
}

/// A deleted file's inode can go to a new one, so the time of creation counts too.
fn lasting_identity(path: &Path) -> Option<Vec<u8>> {
    let metadata = path.metadata().ok()?;
    let born = metadata.created().ok().and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
    Some(
        [inode(&metadata)?, born.unwrap_or_default().as_nanos() as u64]
            .map(u64::to_le_bytes)
            .concat(),
    )
}

/// For a database that is open, and so has a WAL.
pub(super) fn mark_wal(database: &Path, expected: Option<u64>) {
    let wal = beside(database, "-wal");
    let (Some(own), Some(owner)) = (lasting_identity(&wal), lasting_identity(database)) else {
        return;
    };
    if identity(Some(database)) == expected && mark::read(&wal).is_none_or(|mark| mark[..16] != own)
    {
        mark::write(&wal, &[own, owner].concat());
    }
}

/// For a WAL that is empty, and so fits any file.
pub(super) fn unmark_wal(database: &Path) {
    mark::remove(&beside(database, "-wal"));
}

/// A cache never writes to a file that has been replaced. So a WAL that is newer than the file was taken over by a
/// program that knows no marks, and may hold its commits.
fn may_be_taken_over(database: &Path) -> bool {
    #[cfg(unix)]
    let changed = |path: &Path| {
        path.metadata().ok().map(|it| {
            (
                std::os::unix::fs::MetadataExt::ctime(&it),
                std::os::unix::fs::MetadataExt::ctime_nsec(&it),
            )
        })
    };
    #[cfg(not(unix))]
    let changed = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
    changed(database).is_some_and(|replaced| changed(&beside(database, "-wal")) > Some(replaced))
}

fn has_foreign_wal(database: &Path) -> bool {
    let wal = beside(database, "-wal");
    mark::read(&wal).is_some_and(|mark| {
        lasting_identity(&wal).is_some_and(|own| own == mark[..16])
            && lasting_identity(database).is_none_or(|owner| owner != mark[16..])
    })
}

/// Removes the WAL of an earlier file of this name. Whoever has that file open keeps its WAL, unnamed.
pub(super) fn remove_foreign_wal(
    database: &Path,
    may_write: bool,
    timeout: Duration,
) -> Result<()> {
    if !has_foreign_wal(database) {
        return Ok(());
    }
    let refusal = |cause: &dyn std::fmt::Display| {
        let cause = format!(
            "it was replaced, and the -wal and -shm files beside it are the earlier file's; delete them ({cause})"
        );
        TokenError::file(database, None, cause)
    };
    if !may_write {
        return Err(refusal(&"this cache is read-only"));
    }
    // Without the lock, a second process could remove the new WAL that the first has made.
    let wal = beside(database, "-wal");
    let folder = fs::File::open(wal.parent().unwrap_or(&wal)).map_err(|error| refusal(&error))?;
    let deadline = std::time::Instant::now() + timeout;
    while let Err(error) = fs4::FileExt::try_lock(&folder) {
        if std::time::Instant::now() >= deadline {
            return Err(refusal(&error));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    if has_foreign_wal(database) {
        if may_be_taken_over(database) {
            return Err(refusal(&"first close the other program that has written to them since"));
        }
        tracing::warn!(database = %database.display(), "the file was replaced while in use; removing the earlier file's WAL");
        for path in [beside(database, "-shm"), wal].into_iter().filter(|path| path.exists()) {
            fs::remove_file(path).map_err(|error| refusal(&error))?;
        }
    }
    Ok(())
}
