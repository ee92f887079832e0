//! Who may read the files and folders that the cache creates. On Windows they inherit that.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::path::Path;

/// The permissions of a new file, less what the umask takes away.
#[derive(Clone, Copy)]
pub(crate) struct Mode(#[cfg_attr(not(unix), expect(dead_code))] u32);

impl Mode {
    pub(crate) const PRIVATE: Self = Self(0o600);
    pub(crate) const SHARED: Self = Self(0o666);

    /// Whoever may use a database must be able to use what lies beside it.
    pub(crate) fn of(database: &Path) -> io::Result<Self> {
        #[cfg(unix)]
        return Ok(Self(
            std::os::unix::fs::MetadataExt::mode(&database.metadata()?) & 0o666 | 0o600,
        ));
        #[cfg(not(unix))]
        database.metadata().map(|_| Self::PRIVATE)
    }

    #[cfg_attr(not(unix), expect(unused_mut, clippy::unused_self))]
    pub(crate) fn options(self) -> OpenOptions {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, self.0);
        options
    }

    pub(crate) fn create_new(self, path: &Path) -> io::Result<File> {
        self.options().write(true).create_new(true).open(path)
    }

    #[cfg_attr(not(unix), expect(unused_mut, clippy::unused_self))]
    pub(crate) fn folder(self) -> DirBuilder {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, self.0 | (self.0 & 0o444) >> 2);
        builder
    }

    /// The folders above it are not the cache's, and get the usual permissions.
    pub(crate) fn make_folder(self, path: &Path) -> io::Result<()> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        self.folder().recursive(true).create(path)
    }
}
