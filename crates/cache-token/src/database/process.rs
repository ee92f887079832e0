//! Noticing a fork, without a system call on each read, and which files were open at the time.

use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::error::{Result, TokenError};
use crate::permissions::Mode;

static FORKS: AtomicU32 = AtomicU32::new(0);
static OPEN: Mutex<Vec<OpenFile>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, PartialEq, Eq)]
struct OpenFile {
    device_and_inode: (u64, u64),
    generation: u32,
}

fn open_files() -> MutexGuard<'static, Vec<OpenFile>> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Says that this process has a file open, until it is dropped.
///
/// SQLite keeps one table of its locks for a whole process. A child inherits the table without the locks, so even a
/// new connection there believes that it holds them, and another process can delete the WAL under it.
pub(super) struct Registration(Option<OpenFile>);

impl Registration {
    /// With a `mode`, a missing file is created. SQLite would make it readable by all.
    pub(super) fn of(path: &Path, mode: Option<Mode>) -> Result<Self> {
        let failed = |error| TokenError::file(path, None, error);
        // Closing a descriptor ends the process's locks on the file, so no other thread may open it meanwhile.
        let mut open = open_files();
        if let Some(mode) = mode.filter(|_| !path.exists()) {
            mode.options().append(true).create(true).open(path).map_err(failed)?;
        }
        let Some(device_and_inode) = device_and_inode(&path.metadata().map_err(failed)?) else {
            return Ok(Self(None));
        };
        let file = OpenFile { device_and_inode, generation: generation() };
        if open.iter().any(|it| it.device_and_inode == device_and_inode && *it != file) {
            return Err(TokenError::Forked { path: path.into() });
        }
        open.push(file);
        Ok(Self(Some(file)))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some(file) = self.0.filter(|file| file.generation == generation()) {
            let mut open = open_files();
            if let Some(at) = open.iter().position(|it| *it == file) {
                open.swap_remove(at);
            }
        }
    }
}

/// `None` where there are no forks.
#[cfg_attr(not(unix), expect(unused_variables))]
#[cfg_attr(unix, expect(clippy::unnecessary_wraps))]
pub(super) fn device_and_inode(file: &std::fs::Metadata) -> Option<(u64, u64)> {
    #[cfg(unix)]
    return Some((
        std::os::unix::fs::MetadataExt::dev(file),
        std::os::unix::fs::MetadataExt::ino(file),
    ));
    #[cfg(not(unix))]
    None
}

/// A number that differs in a child that was forked after [`watch`] was called.
pub(super) fn generation() -> u32 {
    FORKS.load(Relaxed)
}

pub(super) fn watch() {
    #[cfg(unix)]
    {
        type Hook = Option<extern "C" fn()>;

        #[expect(unsafe_code, reason = "std has no hook for a fork")]
        // SAFETY: this is the signature in POSIX. The hook only changes an atomic, which a child may do.
        unsafe extern "C" {
            safe fn pthread_atfork(
                before: Hook,
                in_parent: Hook,
                in_child: Hook,
            ) -> std::ffi::c_int;
        }

        extern "C" fn count() {
            FORKS.fetch_add(1, Relaxed);
        }

        static REGISTERED: std::sync::Once = std::sync::Once::new();
        REGISTERED.call_once(|| _ = pthread_atfork(None, None, Some(count)));
    }
}
