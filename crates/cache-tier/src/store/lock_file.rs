//! A lease among the processes of one machine.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use fs4::{FileExt, TryLockError};
use same_file::Handle;

use super::contract::Lease;

static OPEN: AtomicUsize = AtomicUsize::new(0);

/// A file whose lock is the right to load one key. The system ends the lock with its process, so a
/// killed holder delays nobody. Dropping a held one removes the file.
#[derive(Debug)]
pub struct LockFile {
    file: Handle,
    path: PathBuf,
    is_held: bool,
    /// A child that was forked shares the lock, and must leave it to its parent.
    process: u32,
}

impl LockFile {
    /// Each holds a file descriptor for as long as a load takes, and a process often has only 1,024. While 256
    /// are open this is false, and a load should go without one.
    pub fn can_be_spared() -> bool {
        OPEN.load(Relaxed) < 256
    }

    /// Tries for the lock of `file`, which was opened or created at `path`, without waiting.
    ///
    /// # Errors
    ///
    /// If the file system has no locks.
    pub fn try_lock(file: File, path: PathBuf) -> io::Result<Self> {
        let is_locked = match FileExt::try_lock(&file) {
            Ok(()) => true,
            Err(TryLockError::WouldBlock) => false,
            Err(TryLockError::Error(error)) => return Err(error),
        };
        let mut lock = Self {
            file: Handle::from_file(file)?,
            path,
            is_held: false,
            process: std::process::id(),
        };
        OPEN.fetch_add(1, Relaxed);
        lock.is_held = is_locked && lock.is_in_place();
        Ok(lock)
    }

    /// False if someone else had the lock.
    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// False once the file has been removed, by its last holder or to cancel a load.
    pub fn is_in_place(&self) -> bool {
        Handle::from_path(&self.path).is_ok_and(|current| current == self.file)
    }
}

impl From<LockFile> for Lease {
    fn from(lock: LockFile) -> Self {
        if lock.is_held { Self::Granted(Box::new(lock)) } else { Self::Taken }
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
        if self.is_held && self.process == std::process::id() && self.is_in_place() {
            _ = std::fs::remove_file(&self.path);
        }
    }
}
