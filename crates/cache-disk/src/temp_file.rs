//! A temporary file that is to become an entry.

use std::fs::{self, File};
use std::path::PathBuf;

use crate::directory::{Directory, Id, READY, TEMPORARY};
use crate::error::{Context, Result};

/// The path of a temporary file, which is removed unless it was published.
/// The number is that of its process, since a child that was forked must leave the file alone.
pub(crate) struct TempFile(pub(crate) PathBuf, u32);

impl TempFile {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self(path, std::process::id())
    }

    /// The file stays locked while it is open, which tells a sweep that its writer lives.
    pub(crate) fn create(directory: &Directory) -> Result<(File, Self)> {
        directory.make_work()?;
        Self::create_in_work(directory)
    }

    /// For a caller that has just seen the work directory.
    pub(crate) fn create_in_work(directory: &Directory) -> Result<(File, Self)> {
        let temp = Self::at(directory.work_file(Id::random(), TEMPORARY));
        let file = directory.open_in_work(&temp.0, File::options().write(true).create_new(true))?;
        // Where locks do not work, a sweep cannot take one either, and leaves the file alone.
        _ = fs4::FileExt::try_lock(&file);
        Ok((file, temp))
    }

    /// For where a lock would keep readers out. It gets another name first, since a sweep would take an unlocked
    /// temporary file for a killed writer's.
    pub(crate) fn unlocked(mut self, file: &File) -> Result<Self> {
        if self.0.extension().is_some_and(|it| it == TEMPORARY) {
            let ready = self.0.with_extension(READY);
            fs::rename(&self.0, &ready).context("write", &ready)?;
            self.0 = ready;
            _ = fs4::FileExt::unlock(file);
        }
        Ok(self)
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.0.as_os_str().is_empty() && self.1 == std::process::id() {
            _ = fs::remove_file(&self.0);
        }
    }
}
