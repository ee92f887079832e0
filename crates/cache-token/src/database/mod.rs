//! Connections, transactions and waiting.
//!
//! One connection writes, behind a re-entrant lock, so that calls inside a transaction join it.
//! Reads borrow connections of their own, and under WAL never wait for a writer.

mod durability;
mod file;
mod guest;
mod hits;
mod pages;
mod process;
mod session;
mod versions;
mod wal;
mod wal_mark;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use cache_core::RemovalCause;
use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard};

use crate::TokenError;
use crate::error::Result;
use crate::settings::{Listener, Settings};
use durability::WalSync;
use file::identity;
use guest::{Guest, Snapshot};
pub(crate) use hits::HitCount;
use hits::Hits;
use process::Registration;
pub(crate) use session::Session;

const SPARE_READERS: usize = 8;
/// At this size a writer waits briefly for readers that keep the WAL from starting over.
const CROWDED_WAL: u64 = 16 << 20;

/// A connection for reading. A [`Guest`]'s may be good for one state of the files only.
type Reader = Box<(Session, Option<Snapshot>)>;

struct Writer {
    session: RefCell<Option<Session>>,
    depth: Cell<usize>,
    crowded_at: Cell<u64>,
    /// The file's mtime when the WAL was last marked.
    marked_at: Cell<Option<SystemTime>>,
}

pub(crate) struct Database {
    pub(crate) path: Option<PathBuf>,
    /// Tells the file from another that later took its name.
    identity: Option<u64>,
    watch: file::Watch,
    /// The [generation](process::generation) of the process that opened it.
    process: u32,
    /// Here, because a rollback must have them pending again.
    pub(crate) hits: Hits,
    /// Whether a commit has removed an entry whose text may still be in the files.
    pub(crate) has_removed: AtomicBool,
    /// `None` if every commit is synced, or there is no file.
    wal_sync: Option<WalSync>,
    timeout: Duration,
    /// Connections are still opened for writing, or the last could not remove the WAL's files.
    read_only: bool,
    guest: Option<Guest>,
    on_remove: Option<Listener>,
    writer: ReentrantMutex<Writer>,
    /// `None` once closed.
    readers: Mutex<Option<Vec<Reader>>>,
    /// It is last, so that it outlasts the connections.
    registration: Mutex<Option<Registration>>,
}

impl Database {
    /// Connects, and changes nothing yet.
    pub(crate) fn open(path: Option<&Path>, settings: &Settings) -> Result<Self> {
        process::watch();
        let (timeout, read_only) = (settings.busy_timeout, settings.read_only);
        // Absolute, so that it is never read as a URI and outlives a change of directory.
        let prepare = |path: &Path| {
            let absolute = std::path::absolute(path)?;
            if absolute.to_string_lossy().ends_with(std::path::is_separator) {
                return Err(std::io::ErrorKind::IsADirectory.into());
            }
            if read_only {
                absolute.metadata()?;
            } else if let Some(parent) = absolute.parent() {
                settings.mode.make_folder(parent)?;
            }
            Ok::<_, std::io::Error>(absolute)
        };
        let path = path
            .map(|path| prepare(path).map_err(|error| TokenError::file(path, None, error)))
            .transpose()?;
        let name = path.as_deref().unwrap_or(Path::new(":memory:"));
        // SQLite would take a file of one byte for an empty database, and overwrite it.
        if path.as_deref().and_then(|path| path.metadata().ok()).is_some_and(|file| file.len() == 1)
        {
            return Err(TokenError::Corrupt { path: name.into() });
        }
        let register = |path| {
            let registration = Registration::of(path, (!read_only).then_some(settings.mode))?;
            wal_mark::displace_foreign_wal(path, !read_only, timeout).map(|()| registration)
        };
        let registration = path.as_deref().map(register).transpose()?.into();
        let guest = path.as_deref().filter(|_| read_only).and_then(Guest::of);
        let session =
            guest.is_none().then(|| Session::connect(path.as_deref(), !read_only)).transpose();
        let session = session.map_err(|error| error.in_database(name))?;
        if let Some(session) = &session {
            session.removed.replace(settings.on_remove.as_ref().map(|_| Vec::new()));
        }
        let writer = Writer {
            session: session.into(),
            depth: 0.into(),
            crowded_at: CROWDED_WAL.into(),
            marked_at: None.into(),
        };
        let identity = identity(path.as_deref());
        Ok(Self {
            watch: file::Watch::new(path.as_deref()),
            has_removed: false.into(),
            wal_sync: (path.as_deref().filter(|_| !settings.sync))
                .map(|path| WalSync::new(path, settings.clock.clone())),
            path,
            identity,
            process: process::generation(),
            hits: Hits::default(),
            timeout,
            read_only,
            guest,
            on_remove: settings.on_remove.clone(),
            writer: writer.into(),
            readers: Some(Vec::new()).into(),
            registration,
        })
    }

    pub(crate) fn name(&self) -> &Path {
        self.path.as_deref().unwrap_or(Path::new(":memory:"))
    }

    fn retry<T>(
        &self,
        mut deadline: Option<Instant>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            match attempt() {
                Err(error)
                    if error.is_busy()
                        && Instant::now()
                            < *deadline.get_or_insert_with(|| Instant::now() + self.timeout) =>
                {
                    // Some steps report a busy file without waiting at all.
                    std::thread::sleep(Duration::from_micros(200));
                }
                result => return result.map_err(|error| error.in_database(self.name())),
            }
        }
    }

    fn lock(&self, deadline: Instant) -> Result<ReentrantMutexGuard<'_, Writer>> {
        self.writer
            .try_lock_until(deadline)
            .ok_or_else(|| TokenError::Busy { path: self.name().into() })
    }

    /// A child that was forked has none of its parent's locks on the file, so any use could damage it.
    fn check_process(&self) -> Result<()> {
        match &self.path {
            Some(path) if self.process != process::generation() => {
                Err(TokenError::Forked { path: path.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Connections to a deleted file go on working, for nobody else to see.
    fn check_identity(&self) -> Result<()> {
        self.check_process()?;
        if self.is_open() && identity(self.path.as_deref()) != self.identity {
            return Err(TokenError::Deleted { path: self.name().into() });
        }
        Ok(())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.readers.lock().is_some()
    }

    /// Whether this thread is inside a transaction.
    pub(crate) fn in_transaction(&self) -> bool {
        self.writer.is_owned_by_current_thread()
    }

    /// Runs `work`, perhaps more than once. Each statement sees one snapshot, which also serves
    /// any statements run while it is stepping.
    pub(crate) fn read<T>(&self, mut work: impl FnMut(&Session) -> Result<T>) -> Result<T> {
        self.check_process()?;
        self.watch.unless_unchanged(|| self.check_identity())?;
        self.sync_if_due();
        let Some(reader) = self.reader()? else {
            let writer = self.lock(Instant::now() + self.timeout)?;
            let session = writer.session.borrow();
            return self.retry(None, || work(session.as_ref().ok_or(TokenError::Closed)?));
        };
        let result = self.retry(None, || work(&reader.0));
        if self.is_outdated(&reader) {
            return Err(TokenError::Changed { path: self.name().into() });
        }
        if let Some(spare) =
            self.readers.lock().as_mut().filter(|spare| spare.len() < SPARE_READERS)
        {
            spare.push(reader);
        }
        result
    }

    fn is_outdated(&self, reader: &Reader) -> bool {
        reader
            .1
            .as_ref()
            .zip(self.guest.as_ref())
            .is_some_and(|(then, guest)| guest.has_changed_since(then))
    }

    /// `None` where only the writer's connection sees the right data.
    fn reader(&self) -> Result<Option<Reader>> {
        if self.path.is_none() || self.in_transaction() {
            return Ok(None);
        }
        let spare = self.readers.lock().as_mut().ok_or(TokenError::Closed)?.pop();
        if let Some(spare) = spare.filter(|spare| !self.is_outdated(spare)) {
            return Ok(Some(spare));
        } else if let Some(guest) = &self.guest {
            return self.retry(None, || guest.connect()).map(|it| Some(it.into()));
        }
        let path = self.path.as_deref();
        let session =
            Session::connect(path, false).ok().filter(|_| identity(path) == self.identity);
        Ok(session.map(|session| (session, None).into()))
    }

    /// Runs `work` in a transaction, or in a savepoint of the one this thread is in. An error or a
    /// panic undoes it.
    pub(crate) fn write<T, E: From<TokenError>>(
        &self,
        work: impl FnOnce(&Session) -> Result<T, E>,
    ) -> Result<T, E> {
        self.write_within(self.timeout, work)
    }

    pub(crate) fn write_within<T, E: From<TokenError>>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&Session) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut removed = Vec::new();
        let value = self.transact(timeout, work, &mut removed)?;
        self.sync_if_due();
        if let Some(listener) = &self.on_remove {
            for (hash, cause) in removed {
                listener(&hash, cause);
            }
        }
        Ok(value)
    }

    /// The outermost commit leaves in `removed` what the listener is to hear.
    fn transact<T, E: From<TokenError>>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&Session) -> Result<T, E>,
        removed: &mut Vec<(String, RemovalCause)>,
    ) -> Result<T, E> {
        if self.read_only {
            return Err(TokenError::ReadOnly { path: self.name().into() }.into());
        }
        let deadline = Instant::now() + timeout;
        let writer = self.lock(deadline)?;
        let session = writer.session.borrow();
        let session = session.as_ref().ok_or(TokenError::Closed)?;
        let run = |statement| {
            self.retry(Some(deadline), || Ok(session.sql.prepare_cached(statement)?.execute([])?))
        };
        let is_nested = writer.depth.get() > 0;
        // A full disk makes SQLite roll everything back, and later steps must not commit alone.
        let is_intact = || {
            let ended = TokenError::Transaction(
                "the transaction has already ended, through an error or your own SQL",
            );
            if session.sql.is_autocommit() { Err(ended) } else { Ok(()) }
        };
        if is_nested {
            is_intact()?;
        } else {
            self.check_identity()?;
            session.lacks_tokens.set(false);
        }
        run(if is_nested { "SAVEPOINT step" } else { "BEGIN IMMEDIATE" })?;
        let mut level = OpenTransaction::enter(&writer.depth, session, &self.hits);
        let value = work(session)?;
        is_intact()?;
        run(if is_nested { "RELEASE step" } else { "COMMIT" })?;
        level.is_committed = true;
        if !is_nested {
            *removed =
                session.removed.borrow_mut().as_mut().map(std::mem::take).unwrap_or_default();
            let has_removed = session.has_removed.take();
            self.has_removed.fetch_or(has_removed, Relaxed);
            if session.has_logged.take() || has_removed {
                self.wal_sync.as_ref().inspect(|sync| sync.owe());
            }
            self.relieve_wal(&writer, &session.sql);
        }
        Ok(value)
    }

    fn sync_if_due(&self) {
        self.wal_sync.as_ref().inspect(|sync| sync.run_if_due());
    }

    /// Makes every removal so far survive a power cut.
    pub(crate) fn sync(&self) {
        self.wal_sync.as_ref().inspect(|sync| sync.run());
    }

    /// As `write`, but only if no other connection, in any process, has the file open. `None` if one has.
    pub(crate) fn write_alone<T>(
        &self,
        work: impl FnOnce(&Session) -> Result<T>,
    ) -> Result<Option<T>> {
        let set_locking = |mode| {
            // A connection gives up the lock at the end of its next read.
            self.outside_transaction(|session| {
                session.sql.execute_batch(&format!("PRAGMA locking_mode = {mode}"))?;
                session.file_bytes()
            })
        };
        self.readers.lock().as_mut().map(Vec::clear);
        let written =
            set_locking("EXCLUSIVE").and_then(|_| self.write_within(Duration::ZERO, work));
        set_locking("NORMAL")?;
        match written {
            Err(TokenError::Busy { .. }) => Ok(None),
            written => written.map(Some),
        }
    }

    /// A first read, which needs no second connection unless this is a guest.
    pub(crate) fn inspect<T>(&self, mut work: impl FnMut(&Session) -> Result<T>) -> Result<T> {
        if self.guest.is_some() {
            self.read_again_if_changed(|| self.read(&mut work))
        } else {
            self.outside_transaction(work)
        }
    }

    /// Repeats a read that has no effects while the file keeps changing under a guest.
    pub(crate) fn read_again_if_changed<T>(
        &self,
        mut read: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut deadline = None;
        loop {
            match read() {
                Err(TokenError::Changed { .. })
                    if Instant::now()
                        < *deadline.get_or_insert_with(|| Instant::now() + self.timeout) => {}
                result => return result,
            }
        }
    }

    /// For statements that no transaction may hold.
    pub(crate) fn outside_transaction<T>(
        &self,
        work: impl FnMut(&Session) -> Result<T>,
    ) -> Result<T> {
        self.outside_transaction_within(self.timeout, work)
    }

    pub(crate) fn outside_transaction_within<T>(
        &self,
        timeout: Duration,
        mut work: impl FnMut(&Session) -> Result<T>,
    ) -> Result<T> {
        self.refuse_transaction()?;
        let deadline = Instant::now() + timeout;
        let writer = self.lock(deadline)?;
        let session = writer.session.borrow();
        self.retry(Some(deadline), || work(session.as_ref().ok_or(TokenError::Closed)?))
    }

    pub(crate) fn refuse_transaction(&self) -> Result<()> {
        self.check_process()?;
        if self.in_transaction() {
            return Err(TokenError::Transaction(
                "`compact` and `close` cannot run inside a transaction",
            ));
        }
        Ok(())
    }

    pub(crate) fn close(&self) -> Result<()> {
        self.refuse_transaction()?;
        let writer = self.lock(Instant::now() + self.timeout)?;
        self.readers.lock().take();
        let _registration = self.registration.lock().take();
        let Some(session) = writer.session.take() else { return Ok(()) };
        session.sql.close().map_err(|(_, error)| TokenError::from(error).in_database(self.name()))
    }
}

/// Closing a connection is a use of the file too.
impl Drop for Database {
    fn drop(&mut self) {
        if self.check_process().is_err() {
            std::mem::forget((self.writer.get_mut().session.take(), self.readers.get_mut().take()));
        }
    }
}

/// One open transaction or savepoint.
struct OpenTransaction<'a> {
    depth: &'a Cell<usize>,
    session: &'a Session,
    /// How many removals had been noted at its start.
    removals: usize,
    hits: (&'a Hits, usize),
    is_committed: bool,
}

impl<'a> OpenTransaction<'a> {
    fn enter(depth: &'a Cell<usize>, session: &'a Session, hits: &'a Hits) -> Self {
        depth.set(depth.get() + 1);
        let removals = session.removed.borrow().as_ref().map_or(0, Vec::len);
        Self { depth, session, removals, hits: (hits, hits.mark()), is_committed: false }
    }
}

impl Drop for OpenTransaction<'_> {
    fn drop(&mut self) {
        self.depth.set(self.depth.get() - 1);
        if !self.is_committed || self.depth.get() == 0 {
            self.hits.0.settle(self.hits.1, self.is_committed);
        }
        if let Some(removed) =
            self.session.removed.borrow_mut().as_mut().filter(|_| !self.is_committed)
        {
            removed.truncate(self.removals);
        }
        if !self.is_committed && !self.session.sql.is_autocommit() {
            _ = self.session.sql.execute_batch(if self.depth.get() > 0 {
                "ROLLBACK TO step; RELEASE step"
            } else {
                "ROLLBACK"
            });
        }
    }
}
