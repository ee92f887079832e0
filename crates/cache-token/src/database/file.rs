//! Telling a database's file from another that has taken its name.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::Result;

/// SQLite keeps `-wal` and `-shm` beside the file that a link leads to.
pub(super) fn beside(database: &Path, suffix: &str) -> PathBuf {
    let mut path = database.canonicalize().unwrap_or_else(|_| database.into()).into_os_string();
    path.push(suffix);
    path.into()
}

/// `None` outside Unix, where an open file cannot be deleted or replaced.
pub(super) fn inode(metadata: &Metadata) -> Option<u64> {
    super::process::device_and_inode(metadata).map(|(_, inode)| inode)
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
