//! Choosing where a token cache lives and how it behaves.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::error::Result;
use crate::permissions::Mode;
use crate::settings::Settings;
use crate::{Clock, Compressor, RemovalCause, SystemClock, TokenCache, Ttl};

/// Opens a [`TokenCache`]. Start from [`TokenCache::builder`].
///
/// With nothing set, the cache is in memory, and has no limits and no lifetimes.
#[must_use]
pub struct TokenBuilder {
    path: Option<PathBuf>,
    compressor: Option<Arc<dyn Compressor>>,
    settings: Settings,
}

impl TokenCache {
    /// Opens or creates the cache at `path`, which may be `":memory:"`.
    ///
    /// # Errors
    ///
    /// As for [`TokenBuilder::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().path(path).open()
    }

    /// A cache that lasts as long as its clones.
    ///
    /// # Errors
    ///
    /// If SQLite fails.
    pub fn in_memory() -> Result<Self> {
        Self::builder().open()
    }

    /// Starts a cache with limits, lifetimes or other settings.
    pub fn builder() -> TokenBuilder {
        TokenBuilder::default()
    }
}

impl Default for TokenBuilder {
    fn default() -> Self {
        let settings = Settings {
            ttl: Ttl::Never,
            ttl_jitter: 0.0,
            housekeeping: None,
            max_entries: u64::MAX,
            max_bytes: u64::MAX,
            version: 0,
            any_version: false,
            read_only: false,
            on_progress: Box::new(|| ()),
            on_remove: None,
            strict: true,
            sync: false,
            mode: Mode::PRIVATE,
            busy_timeout: Duration::from_secs(5),
            lock_timeout: Duration::from_secs(300),
            counts: true,
            clock: Arc::new(SystemClock),
        };
        Self { path: None, compressor: None, settings }
    }
}

impl TokenBuilder {
    /// The file, which is created with its folders if need be, or `":memory:"`. It must not be on
    /// a network file system.
    #[doc(alias = "db_path")]
    pub fn path(mut self, path: impl AsRef<Path>) -> Self {
        self.path = Some(path.as_ref().to_owned()).filter(|path| path.as_os_str() != ":memory:");
        self
    }

    /// The lifetime of entries written without one of their own, by the calendar clock.
    ///
    /// It counts from the write, and also ends the entries that an earlier run wrote under a longer `ttl` or
    /// none. An entry with any lifetime ends if the clock is set back to more than a second before its write.
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.settings.ttl = ttl.into();
        self
    }

    /// Shortens each entry's lifetime by a random share of up to this, so that entries that were written
    /// together do not all expire together.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.settings.ttl_jitter = share;
        self
    }

    /// Removes expired entries and saves the hit counts at this interval, even while nobody writes. One
    /// thread does that for all caches, and ends when the last of them is dropped.
    pub fn housekeeping(mut self, interval: Duration) -> Self {
        self.settings.housekeeping = Some(interval);
        self
    }

    /// The most entries. A write evicts dead entries and then the least recently used, in its own
    /// transaction, so the limit is exact across processes that all set it. Another process's hits
    /// count once it has [flushed](TokenCache::flush) them.
    pub fn max_entries(mut self, limit: usize) -> Self {
        self.settings.max_entries = if limit == usize::MAX { u64::MAX } else { limit as u64 };
        self
    }

    /// As [`max_entries`](Self::max_entries), for the length of the file, with its indexes, dictionaries, free pages,
    /// and the logs and load permits of a tiered cache. Each log may take a sixteenth of the limit, and at most 8 MiB.
    /// While the file is open, its WAL of about 4 MiB comes on top.
    ///
    /// Under 192 KiB, or if the file has tables of your own, the limit counts only the stored bytes: keys,
    /// compressed values, dictionaries, logs, and 64 bytes for each entry.
    pub fn max_bytes(mut self, limit: u64) -> Self {
        self.settings.max_bytes = limit;
        self
    }

    /// Entries written under another version are misses. Change it when your values change
    /// meaning. The default is 0.
    pub fn version(mut self, version: u32) -> Self {
        self.settings.version = version;
        self
    }

    /// With `true`, entries of every version are visible, as a tool that manages the file needs.
    /// Writes still get the [version](Self::version) that is set.
    pub fn any_version(mut self, enabled: bool) -> Self {
        self.settings.any_version = enabled;
        self
    }

    /// With `true`, the cache must exist, reads count no hits, and writes are errors.
    ///
    /// The file may be another user's, or in a folder that cannot be written. Nothing is created beside it then.
    /// If its owner opens it and changes it during a scan or an export, that call fails and can be repeated.
    pub fn read_only(mut self, enabled: bool) -> Self {
        self.settings.read_only = enabled;
        self
    }

    /// Calls `step` for each entry that a scan, export, import, verification, upgrade or
    /// compaction gets through. It must not call the cache.
    pub fn on_progress(mut self, step: impl Fn() + Send + Sync + 'static) -> Self {
        self.settings.on_progress = Box::new(step);
        self
    }

    /// Calls `listener` with the hash of each entry that this cache or a clone removes, and the cause. It runs
    /// after the transaction has committed, with no lock held, so it may call the cache. Other processes report
    /// their own removals.
    pub fn on_remove(
        mut self,
        listener: impl Fn(&str, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.settings.on_remove = Some(Arc::new(listener));
        self
    }

    /// With `true`, a struct can read a value that has more members than it. By default that is an
    /// error, since it usually means that the type has changed.
    pub fn ignore_unknown_fields(mut self, ignore: bool) -> Self {
        self.settings.strict = !ignore;
        self
    }

    /// Waits for the disk at each commit, so that it survives a power cut. A killed process undoes none anyway.
    ///
    /// Without this, one call in each second waits for the disk if an entry has been removed, overwritten or
    /// invalidated, and so does closing the cache. A power cut can then bring back what went in the last second. If the
    /// cache falls idle within that second, the bound is the [`housekeeping`](Self::housekeeping) interval, or else the
    /// system's own, which is about 30 seconds on Linux. A power cut can also lose recent entries.
    pub fn sync(mut self, enabled: bool) -> Self {
        self.settings.sync = enabled;
        self
    }

    /// With `false`, a new database, its folder and exports get the permissions that the umask allows, not the
    /// owner's alone. A database that exists keeps its permissions, and the files beside it get the same. On Windows
    /// files always inherit their folder's.
    pub fn private(mut self, private: bool) -> Self {
        self.settings.mode = if private { Mode::PRIVATE } else { Mode::SHARED };
        self
    }

    /// How long a call waits for another writer. The default is five seconds.
    pub fn busy_timeout(mut self, timeout: Duration) -> Self {
        // A year is for ever, and can be added to an `Instant`.
        self.settings.busy_timeout = timeout.min(Duration::from_secs(365 * 86_400));
        self
    }

    /// How long a [loading call](TokenCache::get_or_insert_with) waits for another process before it runs its own
    /// loader. The default is five minutes.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.settings.lock_timeout = timeout;
        self
    }

    /// Whether [statistics](TokenCache::stats) are counted. By default they are.
    pub fn stats(mut self, enabled: bool) -> Self {
        self.settings.counts = enabled;
        self
    }

    /// As [`TokenCache::set_compressor`].
    pub fn compressor(mut self, compressor: impl Compressor) -> Self {
        self.compressor = Some(Arc::new(compressor));
        self
    }

    /// Replaces the system clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = Arc::new(clock);
        self
    }

    /// Opens or creates the cache, and evicts down to its limits.
    ///
    /// If another file was renamed over this one while it was in use, the old WAL is renamed to
    /// `FILE-wal.displaced-ID`, so that the new contents are read. That needs extended attributes, which Linux's and macOS's usual file systems have.
    /// Without them, or to copy over the file, first close it everywhere.
    ///
    /// # Errors
    ///
    /// If the file is no token cache or is a later release's, in which cases it is not changed; if
    /// it is Python's and a lifetime, limit or version is set; if this process was forked while its parent had
    /// the file open; or if SQLite fails.
    pub fn open(self) -> Result<TokenCache> {
        TokenCache::assemble(self.path.as_deref(), self.settings, self.compressor)
    }
}

impl fmt::Debug for TokenBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenBuilder").field("path", &self.path).finish_non_exhaustive()
    }
}
