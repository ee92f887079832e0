//! The option `files`: a fingerprint of the files that a result depends on.

mod contents;
mod stamp;

use std::borrow::Cow;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::fingerprint::Fingerprint;
use stamp::Stamp;

/// A path in a list that is computed at run time. `OsStr` is not one, or a lone path would pass for the list of its
/// components.
#[diagnostic::on_unimplemented(
    message = "`files` needs a list of paths, and this is a list of `{Self}`",
    note = "write one path in brackets, as in `files = [path]`"
)]
pub trait ListedPath {
    fn listed(&self) -> &Path;
}

macro_rules! listed_paths {
    ($($owner:ty),*; $($pointer:ty),*) => {
        $(#[diagnostic::do_not_recommend]
        impl ListedPath for $owner {
            fn listed(&self) -> &Path {
                self.as_ref()
            }
        })*
        $(#[diagnostic::do_not_recommend]
        impl<T: ListedPath + ToOwned + ?Sized> ListedPath for $pointer {
            fn listed(&self) -> &Path {
                T::listed(self)
            }
        })*
    };
}
listed_paths!(str, String, Path, PathBuf, OsString; &T, Box<T>, Rc<T>, Arc<T>, Cow<'_, T>);

pub fn path(path: &(impl AsRef<Path> + ?Sized)) -> &Path {
    path.as_ref()
}

/// The files of one call, as they were when it began.
#[derive(Debug)]
pub struct Files {
    paths: Vec<PathBuf>,
    /// Of each file and directory that was found.
    stamps: Vec<Stamp>,
    fingerprint: Fingerprint,
}

impl Files {
    pub fn read(paths: &[&Path]) -> Self {
        Self::read_list(paths)
    }

    pub fn read_list(paths: impl IntoIterator<Item: ListedPath>) -> Self {
        let paths: Vec<_> = paths.into_iter().map(|path| path.listed().to_owned()).collect();
        let mut scan = Scan::default();
        let digest = scan.all(&paths);
        Self { paths, stamps: scan.stamps, fingerprint: Fingerprint::new(digest.ok()) }
    }

    pub fn fingerprint(&self) -> &Fingerprint {
        &self.fingerprint
    }

    /// A file that is edited and put back while the body runs shows that only by its stamp, and only once the tick of
    /// the edit before is over.
    pub fn wait_until_edits_show(&self) {
        let rest = self.stamps.iter().map(Stamp::rest_of_tick).max();
        if let Some(rest) = rest.filter(|rest| !rest.is_zero()) {
            std::thread::sleep(rest);
        }
    }

    pub fn are_unchanged(&self) -> bool {
        let now = Self::read_list(&self.paths);
        now.fingerprint == self.fingerprint && now.stamps == self.stamps
    }
}

#[derive(Default)]
struct Scan {
    digest: Sha256,
    stamps: Vec<Stamp>,
}

impl Scan {
    fn all(&mut self, paths: &[PathBuf]) -> io::Result<[u8; 32]> {
        paths.iter().try_for_each(|path| self.add(path))?;
        Ok(self.digest.finalize_reset().into())
    }

    /// Links are followed. A loop of them ends in the system's error for too many.
    fn add(&mut self, path: &Path) -> io::Result<()> {
        // A body may use the names too, so a file that is renamed is a change.
        for name in path {
            self.digest.update(name.as_encoded_bytes());
            self.digest.update(b"/");
        }
        let found = match path.metadata() {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                self.digest.update(b"\0m");
                return Ok(());
            }
            found => found?,
        };
        let stamp = Stamp::of(&found);
        self.stamps.push(stamp);
        if found.is_file() {
            self.digest.update(b"\0f");
            self.digest.update(contents::digest(path, stamp)?);
            Ok(())
        } else if found.is_dir() {
            let inside = path.read_dir()?.map(|entry| entry.map(|entry| entry.path()));
            let mut inside = inside.collect::<io::Result<Vec<_>>>()?;
            inside.sort_unstable();
            self.digest.update(b"\0d");
            inside.iter().try_for_each(|path| self.add(path))
        } else {
            // Reading a pipe or a device would take what the body is to read, or never end.
            Err(ErrorKind::Unsupported.into())
        }
    }
}
