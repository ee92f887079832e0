//! The digest of a file's contents, remembered for as long as its stamp stays.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use cache_core::Cache;
use sha2::{Digest, Sha256};

use super::stamp::Stamp;

/// A file that is dated this long ago is past its tick, even if a file server's clock is somewhat slow.
const SURELY_OLD: Duration = Duration::from_secs(60);

/// By device and inode, for all functions.
static READINGS: LazyLock<Cache<(u64, u64), Reading>> = LazyLock::new(|| Cache::new(100_000));

#[derive(Clone, Copy)]
struct Reading {
    stamp: Stamp,
    /// When the file was first seen with this stamp. Its last edit was before that, whatever its clock says.
    first_seen: Instant,
    /// Set if the file was read after its tick, so that any later edit changes the stamp.
    digest: Option<[u8; 32]>,
}

/// The SHA-256 of the regular file at `path`, which has just been seen with `stamp`.
pub(super) fn digest(path: &Path, stamp: Stamp) -> io::Result<[u8; 32]> {
    let last = stamp.id.and_then(|id| READINGS.get(&id)).filter(|last| last.stamp == stamp);
    if let Some(digest) = last.and_then(|last| last.digest) {
        return Ok(digest);
    }
    let first_seen = last.map_or_else(Instant::now, |last| last.first_seen);
    let is_past_tick = first_seen.elapsed() > stamp.tick() || stamp.age() > SURELY_OLD;
    let (digest, length) = read(path, stamp)?;
    // The files in `/proc` and `/sys` change under one stamp, and give themselves away by their lengths.
    if let Some(id) = stamp.id.filter(|_| length == stamp.length && length > 0) {
        READINGS.insert(id, Reading { stamp, first_seen, digest: is_past_tick.then_some(digest) });
    }
    Ok(digest)
}

fn read(path: &Path, stamp: Stamp) -> io::Result<([u8; 32], u64)> {
    let mut file = BufReader::with_capacity(64 << 10, File::open(path)?);
    let mut digest = Sha256::new();
    let mut length = 0;
    while let part @ [_, ..] = file.fill_buf()? {
        let taken = part.len();
        digest.update(part);
        file.consume(taken);
        length += taken as u64;
    }
    if Stamp::of(&file.get_ref().metadata()?) != stamp {
        return Err(io::Error::other("the file changed while it was read"));
    }
    Ok((digest.finalize().into(), length))
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn written(path: &Path, text: &str) -> Stamp {
        std::fs::write(path, text).unwrap();
        Stamp::of(&path.metadata().unwrap())
    }

    #[test]
    fn a_file_is_read_until_its_tick_is_over_and_then_no_more() {
        let dir = tempfile::tempdir().unwrap();
        let (path, absent) = (dir.path().join("file"), dir.path().join("absent"));
        let stamp = written(&path, "one");
        let expected = digest(&path, stamp).unwrap();
        // With a path that cannot be opened, only a remembered digest succeeds.
        assert_eq!(digest(&absent, stamp).unwrap_err().kind(), io::ErrorKind::NotFound);
        std::thread::sleep(stamp.tick() * 2);
        assert_eq!(digest(&path, stamp).unwrap(), expected);
        assert_eq!(digest(&absent, stamp).unwrap(), expected);
        assert_ne!(digest(&path, written(&path, "two")).unwrap(), expected);
    }
}
