//! A saved cache, for a tool that does not know its types.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use cache_core::Ttl;

use super::blocks::{Reader, Writer};
use super::error::{Fault, PersistError};
use super::records::{self, Description};
use super::replace;

/// A file that [`Persist::save`](crate::Persist::save) wrote, opened without its key and value types.
///
/// ```
/// use cache_tier::{Cache, Codec, Persist, SavedFile};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("users.cache");
/// let users: Cache<u64, String> = Cache::new(100);
/// users.insert_many([(7, "root".into()), (8, "guest".into())]);
/// users.save(&path)?;
///
/// let file = SavedFile::open(&path)?;
/// assert_eq!(file.types(), ("u64", "String"));
/// assert_eq!(file.retain(|entry| Codec::decode(&entry.key) != Ok(7))?, 1);
/// assert_eq!(SavedFile::open(&path)?.entries().count(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct SavedFile {
    path: PathBuf,
    file: File,
    description: Description,
}

/// One entry of a [`SavedFile`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SavedRecord {
    /// The key, for [`Codec::decode`](crate::Codec::decode).
    pub key: Vec<u8>,
    /// The value, likewise.
    pub value: Vec<u8>,
    /// The time that it has left now, or `None` if it has expired since the save.
    pub ttl: Option<Ttl>,
    /// Its tags.
    pub tags: Vec<String>,
}

const READ: &str = "read the saved cache";

impl SavedFile {
    /// Reads the start of the file.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or is not a saved cache.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, PersistError> {
        let path = path.as_ref();
        let open = || {
            let file = super::blocks::open(path)?
                .ok_or(std::io::Error::from(std::io::ErrorKind::NotFound))?;
            let description = records::describe(&mut Reader::new(&file)?)?;
            Ok(Self { path: path.into(), file, description })
        };
        open().map_err(|fault: Fault| fault.during(READ, path))
    }

    /// The names of the key's and the value's types.
    pub fn types(&self) -> (&str, &str) {
        (&self.description.key, &self.description.value)
    }

    /// When it was saved.
    pub fn saved_at(&self) -> SystemTime {
        self.description.about.saved_at
    }

    /// Reads the entries, one at a time and from the start. Damage is an error, and the last item.
    pub fn entries(&mut self) -> impl Iterator<Item = Result<SavedRecord, PersistError>> {
        let (age, path) = (self.age(), &self.path);
        let mut state = Some(
            Reader::new(&self.file).and_then(|mut reader| reader.next().map(drop).map(|()| reader)),
        );
        std::iter::from_fn(move || {
            let next = state.take()?.and_then(|mut reader| {
                let entry = reader.next()?.map(|record| split(record, age)).transpose()?;
                state = entry.is_some().then_some(Ok(reader));
                Ok(entry)
            });
            next.map_err(|fault| fault.during(READ, path)).transpose()
        })
    }

    /// Replaces the file, in one step, with one that has only the entries that `keep` accepts, and returns how
    /// many went. A program that saves to this path meanwhile may lose that save.
    ///
    /// # Errors
    ///
    /// If the file is damaged or cannot be replaced. It is then unchanged.
    pub fn retain(self, mut keep: impl FnMut(&SavedRecord) -> bool) -> Result<usize, PersistError> {
        let (age, Self { path, file: old, .. }, mut removed) = (self.age(), self, 0);
        let write = |new: &File| {
            let old = old;
            let (mut reader, mut writer) = (Reader::new(&old)?, Writer::new(new)?);
            writer.push(reader.next()?.unwrap_or_default())?;
            while let Some(record) = reader.next()? {
                if keep(&split(record, age)?) { writer.push(record)? } else { removed += 1 }
            }
            writer.finish()
        };
        replace::atomically(&path, write)
            .map_err(|fault| fault.during("rewrite the saved cache", &path))?;
        Ok(removed)
    }

    fn age(&self) -> Duration {
        let now = cache_core::Clock::wall(&cache_core::SystemClock);
        now.duration_since(self.saved_at()).unwrap_or_default()
    }
}

fn split(record: &[u8], age: Duration) -> Result<SavedRecord, Fault> {
    let ([key, value], ttl, tags) =
        records::split(record).ok_or_else(|| Fault::damaged("an entry is malformed"))?;
    let ttl = match ttl {
        Ttl::After(ttl) => ttl.checked_sub(age).filter(|left| !left.is_zero()).map(Ttl::After),
        Ttl::Never => Some(Ttl::Never),
    };
    Ok(SavedRecord { key, value, ttl, tags })
}
