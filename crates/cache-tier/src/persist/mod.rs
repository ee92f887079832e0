//! Saving a memory cache to a file, and restoring it.

mod blocks;
mod error;
mod file;
mod records;
mod replace;

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::path::Path;

use cache_core::Cache;
use serde::Serialize;
use serde::de::DeserializeOwned;

use error::Fault;
pub use error::{PersistError, PersistErrorKind};
pub use file::{SavedFile, SavedRecord};

/// Lets a [`Cache`] outlive its process, so that a restart does not send every request to the origin.
///
/// ```
/// use cache_tier::{Cache, Persist};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("users.cache");
/// let users: Cache<u64, String> = Cache::new(10_000);
/// users.insert(7, "root".into());
/// users.save(&path)?;
///
/// // In the next process:
/// let users: Cache<u64, String> = Cache::new(10_000);
/// assert_eq!(users.restore(&path)?, 1);
/// assert_eq!(users.get(&7).as_deref(), Some("root"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Both calls block on the file, so async code should run them on a blocking thread. Both stream:
/// they need about 200 KB and a few copies of the largest entry, however large the cache is.
pub trait Persist: sealed::Sealed {
    /// Writes the entries to `path`, live or kept to be served stale, with their ages and lifetimes and what the
    /// eviction policy knows of them.
    ///
    /// Other threads can go on using the cache, since it is locked only while one entry is cloned.
    /// So the file is not a snapshot: it has every entry that stays throughout, but one that is written or
    /// removed meanwhile may be in it or not.
    ///
    /// The file is replaced in one step, after its contents have reached the disk. Missing
    /// directories are created. On Unix a new file is readable by its owner alone, and a replaced one
    /// keeps its permissions.
    ///
    /// # Errors
    ///
    /// If the file cannot be written, or an entry cannot be encoded: it is larger than 1 GiB, or is
    /// nested 100 deep. One entry in a hundred is also decoded again,
    /// so that a type which cannot be restored fails now. The old file is then left as it was.
    fn save(&self, path: impl AsRef<Path>) -> Result<(), PersistError>;

    /// Adds the entries that [`save`](Self::save) wrote, and returns how many it stored. A missing
    /// file restores none.
    ///
    /// The calendar time since the save counts against each lifetime. Entries fill only free room, the
    /// most valuable first, and a key that is already present keeps its value. The saved cache may
    /// have had another policy or limit. [`Cache::import`] has the details.
    ///
    /// An entry is left out if its value comes back in another shape, as after a type has gained an optional field, or
    /// its key with another `Hash`.
    ///
    /// The [memory](crate::Tiered::memory) of a `Tiered` serves no entry that has changed in its shared store since the
    /// save. A cache that stands alone has no record of such changes, so restore it before it serves requests.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, is damaged, is not a saved cache, or holds other types. The whole
    /// file is checked first, so the cache is then unchanged. Types are compared by name, without their module paths,
    /// and then by their fields.
    fn restore(&self, path: impl AsRef<Path>) -> Result<usize, PersistError>;
}

mod sealed {
    pub trait Sealed {}

    impl<K, V, S> Sealed for cache_core::Cache<K, V, S> {}
}

impl<K, V, S> Persist for Cache<K, V, S>
where
    K: Hash + Eq + Clone + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
    S: BuildHasher,
{
    fn save(&self, path: impl AsRef<Path>) -> Result<(), PersistError> {
        let path = path.as_ref();
        let write = |file: &File| {
            let mut entries = self.export();
            records::write(file, &entries.about(), &mut entries)?;
            if entries.has_given_up() {
                let cause = "other threads kept resizing it, so entries would be missing";
                return Err(Fault::new(PersistErrorKind::Busy, cause));
            }
            Ok(())
        };
        replace::atomically(path, write).map_err(|fault| fault.during("save the cache to", path))
    }

    fn restore(&self, path: impl AsRef<Path>) -> Result<usize, PersistError> {
        let path = path.as_ref();
        let read = || {
            let Some(file) = blocks::open(path)? else { return Ok(0) };
            // Every pass reads this one handle, so a save that replaces the file changes nothing.
            let (about, _) = records::read::<K, V>(&file)?;
            self.import(&about, || records::entries(&file))
        };
        read().map_err(|fault: Fault| fault.during("restore the cache from", path))
    }
}
