//! Which files are the cache's own, and opening them without following links.

use std::fs::{self, DirBuilder, File, FileType, Metadata, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use crate::DiskError;
use crate::error::{Context, Result};

const ENTRY: &str = "entry";
pub(crate) const TEMPORARY: &str = "tmp";
/// A temporary file that is whole, and no longer locked.
pub(crate) const READY: &str = "ready";
/// There a lock keeps readers out, and a folder cannot be opened.
pub(crate) const IS_LIKE_WINDOWS: bool = cfg!(any(not(unix), cache_stack_portable));
pub(crate) const LOCK: &str = "lock";
/// A log, and the file that is locked while a process appends to it.
pub(crate) const RECORDS: &str = "records";
pub(crate) const GUARD: &str = "guard";
/// An empty temporary or lock file younger than this may be about to be locked.
const UNCLAIMED: Duration = Duration::from_secs(60);

/// The stem of a file's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Id(pub(crate) [u8; 16]);

impl Id {
    /// In the journal, it says that the logs' sizes have changed.
    pub(crate) const LOGS: Self = Self([0xff; 16]);

    pub(crate) fn of(key: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_128(key.as_bytes()).to_be_bytes())
    }

    pub(crate) fn random() -> Self {
        Self(cache_tier::store_kit::unique().to_be_bytes())
    }

    /// By hand, because `format!` and `join` would be a twentieth of a read.
    pub(crate) fn path(self, dir: &Path, extension: &str) -> PathBuf {
        let digits = self.0.map(|byte| {
            [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)])
        });
        let mut path = PathBuf::with_capacity(dir.as_os_str().len() + 40);
        path.push(dir);
        path.push(std::str::from_utf8(digits.as_flattened()).unwrap_or_default());
        path.as_mut_os_string().push(".");
        path.as_mut_os_string().push(extension);
        path
    }

    fn parse(file_name: &str, extension: &str) -> Option<Self> {
        let id = Self(u128::from_str_radix(file_name.get(..32)?, 16).ok()?.to_be_bytes());
        (id.path(Path::new(""), extension).as_os_str() == file_name).then_some(id)
    }
}

pub(crate) struct Directory {
    pub(crate) root: PathBuf,
    /// Holds temporary files, locks, load permits, logs and the journal, so that finding them lists no entries.
    work: PathBuf,
    #[cfg_attr(not(unix), expect(dead_code, reason = "there files inherit their permissions"))]
    private: bool,
    /// Whether a folder's link count shows that it has no folders in it. Not every file system keeps it so.
    counts_folders: OnceLock<bool>,
}

/// What one look at the work directory shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Missing,
    /// So there is no load permit.
    WithoutFolders,
    Present,
}

impl Directory {
    pub(crate) fn new(root: PathBuf, private: bool) -> Self {
        Self { work: root.join(".cache-disk"), root, private, counts_folders: OnceLock::new() }
    }

    pub(crate) fn entry(&self, id: Id) -> PathBuf {
        id.path(&self.root, ENTRY)
    }

    pub(crate) fn work_file(&self, id: Id, extension: &str) -> PathBuf {
        id.path(&self.work, extension)
    }

    pub(crate) fn limits(&self) -> PathBuf {
        self.work.join("limits")
    }

    pub(crate) fn journal(&self) -> PathBuf {
        self.work.join("journal")
    }

    /// The folders above the root are not the cache's, and get the usual permissions.
    pub(crate) fn create_root(&self) -> Result<()> {
        self.root
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .context("create the directory", &self.root)?;
        self.make_dir(&self.root)
    }

    #[cfg_attr(not(unix), expect(clippy::unused_self))]
    fn make_dir(&self, path: &Path) -> Result<()> {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(
            &mut builder,
            if self.private { 0o700 } else { 0o777 },
        );
        builder.recursive(true).create(path).context("create the directory", path)
    }

    /// Whether the work directory is there. Anything else in its place is an error.
    pub(crate) fn has_work(&self) -> Result<bool> {
        is_folder(&self.work)
    }

    pub(crate) fn look_at_work(&self) -> Result<Work> {
        let Some(work) = folder(&self.work)? else { return Ok(Work::Missing) };
        let is_bare =
            has_two_links(&work) && *self.counts_folders.get_or_init(|| counts_folders(&self.work));
        Ok(if is_bare { Work::WithoutFolders } else { Work::Present })
    }

    pub(crate) fn make_work(&self) -> Result<()> {
        if self.has_work()? {
            Ok(())
        } else {
            self.create_root().and_then(|()| self.make_dir(&self.work))
        }
    }

    /// Makes a folder in the work directory.
    pub(crate) fn make_work_folder(&self, path: &Path) -> Result<()> {
        self.make_work()?;
        // Another process may make it and remove it meanwhile, which opening a file in it then shows.
        let is_race = |error: &DiskError| matches!(error, DiskError::Io { cause, .. } if cause.kind() == io::ErrorKind::AlreadyExists);
        if is_folder(path)? {
            Ok(())
        } else {
            self.make_dir(path).or_else(|it| if is_race(&it) { Ok(()) } else { Err(it) })
        }
    }

    /// Opens a file in the work directory, which is made first if someone has deleted it.
    pub(crate) fn open_work_file(&self, path: &Path, options: &mut OpenOptions) -> Result<File> {
        self.make_work()?;
        self.open_in_work(path, options)
    }

    /// For a caller that has just seen the work directory.
    pub(crate) fn open_in_work(&self, path: &Path, options: &mut OpenOptions) -> Result<File> {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(options, if self.private { 0o600 } else { 0o666 });
        without_following(options).open(path).context("create", path)
    }

    /// The entries' ids, read as the iterator advances.
    pub(crate) fn entries(&self) -> Result<impl Iterator<Item = Result<Id>>> {
        list(&self.root, ENTRY, FileType::is_file)
    }

    /// Removes the temporary files, locks and load permits of processes that have died.
    pub(crate) fn sweep(&self) -> Result<()> {
        match self.look_at_work()? {
            Work::Missing => return Ok(()),
            Work::WithoutFolders => {}
            Work::Present => self.sweep_tokens(),
        }
        for item in
            fs::read_dir(&self.work).if_present().context("list", &self.work)?.into_iter().flatten()
        {
            let item = item.context("list", &self.work)?;
            let is_named = |name: &str| {
                [TEMPORARY, LOCK, READY].iter().any(|kind| Id::parse(name, kind).is_some())
            };
            if !item.file_name().to_str().is_some_and(is_named)
                || !item.file_type().is_ok_and(|it| it.is_file())
            {
                continue;
            }
            let path = item.path();
            // Another user's file may be closed to this one, and is then theirs to sweep.
            let Ok(Some(file)) = open(&path) else { continue };
            let metadata = file.metadata().context("examine", &path)?;
            let is_old = || {
                metadata.modified().is_ok_and(|at| at.elapsed().is_ok_and(|age| age > UNCLAIMED))
            };
            let was_locked = metadata.len() > 0 && path.extension().is_none_or(|it| it != READY);
            if (was_locked || is_old()) && fs4::FileExt::try_lock(&file).is_ok() {
                remove(&path)?;
            }
        }
        Ok(())
    }

    pub(crate) fn work_ids(&self, extension: &'static str) -> Result<Vec<Id>> {
        self.in_work(extension, FileType::is_file)
    }

    pub(crate) fn work_folders(&self, extension: &'static str) -> Result<Vec<PathBuf>> {
        let ids = self.in_work(extension, FileType::is_dir)?;
        Ok(ids.into_iter().map(|id| self.work_file(id, extension)).collect())
    }

    fn in_work(&self, extension: &'static str, kind: fn(&FileType) -> bool) -> Result<Vec<Id>> {
        if self.has_work()? { list(&self.work, extension, kind)?.collect() } else { Ok(Vec::new()) }
    }

    /// Removes the directories, each only if nothing is left in it.
    pub(crate) fn remove_if_empty(&self) {
        _ = fs::remove_dir(&self.work);
        _ = fs::remove_dir(&self.root);
    }

    /// Makes the root's own name durable, if this user may open the folder above it.
    pub(crate) fn sync_parent(&self) {
        _ = self.root.parent().map(|parent| File::open(parent)?.sync_all());
    }

    /// Makes a rename or removal durable. Windows has no such call.
    pub(crate) fn sync(&self) -> Result<()> {
        sync(&self.root)
    }

    pub(crate) fn sync_work(&self) -> Result<()> {
        sync(&self.work)
    }
}

fn sync(dir: &Path) -> Result<()> {
    if !IS_LIKE_WINDOWS {
        File::open(dir).and_then(|dir| dir.sync_all()).context("sync", dir)?;
    }
    Ok(())
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn has_two_links(folder: &Metadata) -> bool {
    #[cfg(unix)]
    return std::os::unix::fs::MetadataExt::nlink(folder) == 2;
    #[cfg(not(unix))]
    false
}

#[cfg_attr(not(all(target_os = "linux", not(cache_stack_portable))), expect(unused_variables))]
fn counts_folders(dir: &Path) -> bool {
    #[cfg(all(target_os = "linux", not(cache_stack_portable)))]
    {
        const EXT4_XFS_AND_TMPFS: [u32; 3] = [0xef53, 0x5846_5342, 0x0102_1994];
        rustix::fs::statfs(dir).is_ok_and(|it| EXT4_XFS_AND_TMPFS.contains(&(it.f_type as u32)))
    }
    #[cfg(not(all(target_os = "linux", not(cache_stack_portable))))]
    false
}

/// Anything else in its place is an error.
pub(crate) fn is_folder(path: &Path) -> Result<bool> {
    Ok(folder(path)?.is_some())
}

fn folder(path: &Path) -> Result<Option<Metadata>> {
    let found = fs::symlink_metadata(path).if_present().and_then(|metadata| match metadata {
        Some(metadata) if !metadata.is_dir() => Err(io::Error::new(
            io::ErrorKind::NotADirectory,
            "it is a file or a symbolic link; move it away",
        )),
        metadata => Ok(metadata),
    });
    found.context("use the directory", path)
}

pub(crate) fn list<'a>(
    dir: &'a Path,
    extension: &'static str,
    kind: fn(&FileType) -> bool,
) -> Result<impl Iterator<Item = Result<Id>> + 'a> {
    let items = fs::read_dir(dir).if_present().context("list", dir)?.into_iter().flatten();
    Ok(items.filter_map(move |item| {
        let own = item.map(|item| {
            let id = Id::parse(item.file_name().to_str()?, extension)?;
            item.file_type().is_ok_and(|its| kind(&its)).then_some(id)
        });
        own.context("list", dir).transpose()
    }))
}

/// Also never waits, as opening a named pipe would.
pub(crate) fn without_following(options: &mut OpenOptions) -> &mut OpenOptions {
    #[cfg(unix)]
    {
        let flags = rustix::fs::OFlags::NOFOLLOW | rustix::fs::OFlags::NONBLOCK;
        std::os::unix::fs::OpenOptionsExt::custom_flags(options, flags.bits() as i32);
    }
    #[cfg(windows)]
    {
        const FILE_FLAG_OPEN_REPARSE_POINT: u32 = 0x0020_0000;
        std::os::windows::fs::OpenOptionsExt::custom_flags(options, FILE_FLAG_OPEN_REPARSE_POINT);
    }
    options
}

/// After each hit renews the mtime, the next read would have the system write the atime too.
fn open_unnoticed(path: &Path) -> io::Result<File> {
    #[cfg(all(target_os = "linux", not(cache_stack_portable)))]
    {
        use rustix::fs::{Mode, OFlags};
        let flags = OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOATIME;
        match rustix::fs::open(path, flags, Mode::empty()) {
            // Only a file's owner may ask for that.
            Err(rustix::io::Errno::PERM) => {}
            opened => return Ok(opened?.into()),
        }
    }
    without_following(File::options().read(true)).open(path)
}

/// Opens a file to read. A link under its name counts as absent; a folder or a pipe may open.
pub(crate) fn open(path: &Path) -> Result<Option<File>> {
    match open_unnoticed(path).if_present() {
        Err(_) if matches!(stat(path), Ok(None)) => Ok(None),
        opened => opened.context("read", path),
    }
}

/// Sets the mtime of a file opened by [`open`].
pub(crate) fn touch(file: &File, path: &Path, time: std::time::SystemTime) -> io::Result<()> {
    if IS_LIKE_WINDOWS {
        return without_following(File::options().write(true)).open(path)?.set_modified(time);
    }
    let set = file.set_modified(time);
    // Whoever may write a file but does not own it can only set it to the present.
    #[cfg(unix)]
    let set = set.or_else(|_| {
        let now = rustix::fs::Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
        Ok(rustix::fs::futimens(
            file,
            &rustix::fs::Timestamps { last_access: now, last_modification: now },
        )?)
    });
    set
}

/// Describes a regular file. Anything else under its name counts as absent.
pub(crate) fn stat(path: &Path) -> Result<Option<Metadata>> {
    Ok(fs::symlink_metadata(path).if_present().context("examine", path)?.filter(Metadata::is_file))
}

/// Says whether this call was the one that removed it.
pub(crate) fn remove(path: &Path) -> Result<bool> {
    Ok(fs::remove_file(path).if_present().context("remove", path)?.is_some())
}
