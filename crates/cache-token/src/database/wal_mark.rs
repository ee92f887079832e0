//! Telling whether a WAL belongs to the file that it lies beside.
//!
//! SQLite replays a WAL into whatever file has its name. So a WAL gets an extended attribute with its own
//! identity and its database's. If both files are copied or moved to another disk, the mark no longer applies.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use cache_tier::store_kit::{Timestamp, unique};

use super::file::{beside, inode};
use crate::error::{Result, TokenError};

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

    pub(super) fn read(wal: &Path) -> Option<Vec<u8>> {
        let mut mark = vec![0; 64];
        let len = rustix::fs::getxattr(wal, NAME, &mut mark[..]).ok()?;
        mark.truncate(len);
        Some(mark)
    }
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
mod mark {
    pub(super) fn write(_: &std::path::Path, _: &[u8]) {}

    pub(super) fn remove(_: &std::path::Path) {}

    pub(super) fn read(_: &std::path::Path) -> Option<Vec<u8>> {
        None
    }
}

/// Times are nanoseconds since 1970, or 0 if they are unknown.
#[derive(Clone, Copy)]
struct FileFacts {
    inode: u64,
    /// A deleted file's inode can go to a new one, so this counts too.
    born: u64,
    modified: u64,
}

impl FileFacts {
    fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        let nanos = |time: std::io::Result<SystemTime>| time.map_or(0, |it| Timestamp::from(it).0);
        let [born, modified] = [metadata.created(), metadata.modified()].map(nanos);
        Some(Self { inode: inode(&metadata)?, born, modified })
    }

    /// Whether this is the file that was `marked`, or a copy of its latest contents. An overlay file system makes
    /// such a copy at the first change of a file, even of its permissions.
    fn continues(self, marked: Self) -> bool {
        let is_copy = self.modified < self.born;
        let is_unchanged = self.modified == marked.modified;
        if self.inode == marked.inode {
            self.born == marked.born || is_unchanged || is_copy && self.modified > marked.modified
        } else {
            is_copy && is_unchanged
        }
    }
}

/// The database that the WAL's mark names, if the mark was made for this very WAL.
fn owner_of(wal: &Path) -> Option<FileFacts> {
    let mark = mark::read(wal)?;
    let word = |index: usize| Some(u64::from_le_bytes(*mark.get(index * 8..)?.first_chunk()?));
    let own = FileFacts::of(wal)?;
    let born = word(3)?;
    // A mark of four words has no mtime, and a file is not written before it is made.
    let owner = FileFacts { inode: word(2)?, born, modified: word(4).unwrap_or(born) };
    ([word(0)?, word(1)?] == [own.inode, own.born]).then_some(owner)
}

/// For a database that is open, and so has a WAL.
pub(super) fn mark_wal(database: &Path, expected: Option<u64>) {
    let wal = beside(database, "-wal");
    let Some((own, owner)) = FileFacts::of(&wal).zip(FileFacts::of(database)) else { return };
    let words = [own.inode, own.born, owner.inode, owner.born, owner.modified];
    let mark = words.map(u64::to_le_bytes).concat();
    if Some(owner.inode) == expected && mark::read(&wal).is_none_or(|old| old != mark) {
        mark::write(&wal, &mark);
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
    let owner = owner_of(&beside(database, "-wal"));
    owner.zip(FileFacts::of(database)).is_some_and(|(owner, file)| !file.continues(owner))
}

/// Moves the WAL of an earlier file of this name out of the way. It is not deleted, since only the files' times
/// and inodes say whose it is.
pub(super) fn displace_foreign_wal(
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
    // Without the lock, a second process could move the new WAL that the first has made.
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
        let displaced = beside(database, &format!("-wal.displaced-{:08x}", unique() as u32));
        let index = beside(database, "-shm");
        if index.exists() {
            fs::remove_file(index).map_err(|error| refusal(&error))?;
        }
        // No WAL holds commits for a file that is empty: the user has deleted the database, and wants its text gone.
        if database.metadata().is_ok_and(|it| it.len() == 0) {
            return fs::remove_file(wal).map_err(|error| refusal(&error));
        }
        fs::rename(wal, &displaced).map_err(|error| refusal(&error))?;
        tracing::warn!(displaced = %displaced.display(), "the database was replaced while in use; delete the earlier file's WAL if you do not need it");
    }
    Ok(())
}
