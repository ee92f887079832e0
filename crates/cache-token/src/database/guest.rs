//! Reading a database that is another user's, or in a folder that cannot be written.
//!
//! A reader normally creates the `-wal` and `-shm` files. A guest cannot, or would leave files that the owner
//! cannot write. So it uses them only if they are there. Otherwise nobody has the database open, and the guest
//! reads it without locks and checks afterwards that it has not changed.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rusqlite::OpenFlags;
use rusqlite::config::DbConfig;

use super::file::{beside, identity};
use super::session::Session;
use crate::error::Result;

pub(super) struct Guest {
    /// The database, its WAL and the WAL's index.
    files: [PathBuf; 3],
}

/// The state of the files that a connection is good for.
pub(super) enum Snapshot {
    /// It takes no locks, and these are their lengths and mtimes.
    Unlocked([Option<(u64, Option<SystemTime>)>; 3]),
    /// It shares this WAL. Its lock should keep the owner from removing that, but a process loses its locks on a
    /// file whenever it closes a descriptor of it.
    Sharing(Option<u64>),
}

#[cfg(unix)]
fn is_own(path: &Path) -> bool {
    let user = rustix::process::geteuid();
    let owner = path.metadata().map(|it| std::os::unix::fs::MetadataExt::uid(&it));
    owner.is_ok_and(|owner| owner == user.as_raw())
}

/// Opening the database to find out would end this process's locks on it.
#[cfg(unix)]
fn can_share(database: &Path) -> bool {
    use rustix::fs::{Access, AtFlags, CWD, accessat};
    let is_writable = |path: &Path| accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS).is_ok();
    // SQLite gives the files that root creates to the database's owner.
    (is_own(database) || rustix::process::geteuid().is_root())
        && is_writable(database)
        && database.parent().is_some_and(is_writable)
}

#[cfg(not(unix))]
fn can_share(database: &Path) -> bool {
    database.metadata().is_ok_and(|it| !it.permissions().readonly())
}

impl Guest {
    /// `None` if the database can be opened in the usual way.
    pub(super) fn of(database: &Path) -> Option<Self> {
        let files = ["", "-wal", "-shm"].map(|suffix| beside(database, suffix));
        (!can_share(&files[0])).then_some(Self { files })
    }

    fn lengths_and_mtimes(&self) -> [Option<(u64, Option<SystemTime>)>; 3] {
        let look = |path: &PathBuf| path.metadata().ok().map(|it| (it.len(), it.modified().ok()));
        self.files.each_ref().map(look)
    }

    pub(super) fn has_changed_since(&self, snapshot: &Snapshot) -> bool {
        match snapshot {
            Snapshot::Unlocked(files) => *files != self.lengths_and_mtimes(),
            Snapshot::Sharing(wal) => *wal != identity(Some(&self.files[1])),
        }
    }

    pub(super) fn connect(&self) -> Result<(Session, Option<Snapshot>)> {
        if let [_, Some(_), Some(_)] = self.lengths_and_mtimes() {
            let session = self.open("readonly_shm=1")?;
            if session.sql.query_row("PRAGMA user_version", [], |_| Ok(())).is_ok() {
                return Ok((session, Some(Snapshot::Sharing(identity(Some(&self.files[1]))))));
            }
            drop(session);
            self.remove_own_wal();
        }
        let files = self.lengths_and_mtimes();
        let has_commits_in_wal = files[1].is_some_and(|(length, _)| length > 0);
        let unlocked = if cfg!(windows) { "vfs=win32-none" } else { "vfs=unix-none" };
        let session = self.open(if has_commits_in_wal { unlocked } else { "immutable=1" })?;
        // In this mode the WAL's index is kept in memory.
        session.sql.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
        Ok((session, Some(Snapshot::Unlocked(files))))
    }

    /// If the owner closed the database just before it was opened here, SQLite has made a new, empty WAL.
    fn remove_own_wal(&self) {
        #[cfg(unix)]
        if let [database, wal, index] = &self.files.each_ref().map(PathBuf::as_path)[..] {
            if is_own(wal)
                && !is_own(database)
                && !index.exists()
                && wal.metadata().is_ok_and(|it| it.len() == 0)
            {
                _ = std::fs::remove_file(wal);
            }
        }
    }

    fn open(&self, parameters: &str) -> Result<Session> {
        let mut uri = String::from("file:");
        for byte in self.files[0].as_os_str().as_encoded_bytes() {
            _ = write!(uri, "%{byte:02X}");
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
        let session = Session::connect_with(format!("{uri}?{parameters}").as_ref(), flags)?;
        session.sql.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        Ok(session)
    }
}
