//! Choosing where a disk cache lives and how it behaves.

use std::fmt;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::directory::Directory;
use crate::error::{Context, Result};
use crate::index::Limits;
use crate::limits::Named;
use crate::log::{Log, Sink};
use crate::settings::{Evict, Settings};
use crate::{Clock, Codec, DiskCache, OnMiss, RemovalCause, SystemClock, Ttl};

/// Opens a [`DiskCache`]. Start from [`DiskCache::builder`].
///
/// With nothing set, the cache holds 10 MiB in a private temporary directory under LRU.
///
/// # Pruning
///
/// A prune removes the entries that are too old, and then the oldest mtimes until the count and
/// the size are within their limits. A write prunes at once if it passes a limit, and as a routine
/// every 20 writes or 5 seconds. No thread prunes an idle cache.
///
/// A process walks the directory at its first write. After that it follows the other processes'
/// changes through a journal, and walks again only once per eight changes for each entry.
///
/// **Several processes** should use the same limits. They can then pass a limit by one entry for
/// each write in progress, and a killed writer's last entry is uncounted until the next walk.
/// Temporary files, and up to 128 bytes of journal per entry and 16 KiB (1 MiB if no write
/// prunes), come on top. The limits
/// count file lengths, not disk blocks. Network file systems are not supported.
#[must_use]
pub struct DiskBuilder {
    dir: Option<PathBuf>,
    private: bool,
    limits: Named,
    counts: bool,
    destroy_on_drop: Option<bool>,
    log: Option<Sink>,
    settings: Settings,
}

impl DiskCache {
    /// Opens or creates a cache in `dir`, under LRU. It has the [limits](DiskBuilder::max_bytes) that the
    /// directory remembers, or else 10 MiB.
    ///
    /// # Errors
    ///
    /// If the directory cannot be created.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Self::builder().dir(dir).open()
    }

    /// Starts a cache with other limits or behaviour.
    pub fn builder() -> DiskBuilder {
        DiskBuilder::default()
    }
}

impl Default for DiskBuilder {
    fn default() -> Self {
        let settings = Settings {
            limits: Limits { bytes: u64::MAX, entries: usize::MAX },
            ttl: Ttl::Never,
            read_only: false,
            max_age: Ttl::Never,
            ttl_jitter: 0.0,
            housekeeping: None,
            evict: Evict::Lru,
            auto_prune: true,
            prune_every: 20,
            prune_interval: Duration::from_secs(5),
            lock_timeout: Duration::from_secs(300),
            sync: false,
            version: 0,
            codec: Codec::default(),
            compress: false,
            ignore_unknown_fields: false,
            on_remove: None,
            on_miss: OnMiss::nothing(),
            clock: Arc::new(SystemClock),
        };
        Self {
            dir: None,
            private: true,
            limits: Named::default(),
            counts: true,
            destroy_on_drop: None,
            log: None,
            settings,
        }
    }
}

impl DiskBuilder {
    /// The directory, which is created if need be. It may hold other files too: the cache's own
    /// are `.cache-disk` and the entries, which it knows by their contents as well as their names.
    pub fn dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.dir = Some(dir.as_ref().into());
        self
    }

    /// The most that the entries' files may add up to; `u64::MAX` lifts the limit. Each file is 56
    /// bytes longer than its key and value. The logs of a tiered cache count too: each may take a sixteenth of the
    /// limit, and at most 8 MiB.
    ///
    /// A directory remembers the limits that were last named, for whoever opens it and names none. If it
    /// remembers none, the limit is 10 MiB, or what the directory holds if that is more. Naming only
    /// [`max_entries`](Self::max_entries) lifts it.
    #[doc(alias = "max_size")]
    pub fn max_bytes(mut self, limit: u64) -> Self {
        self.limits.bytes = Some(limit);
        self
    }

    /// The most entries. By default there is no such limit. If it is the only limit named, it is the only limit.
    #[doc(alias = "max_n")]
    pub fn max_entries(mut self, limit: usize) -> Self {
        self.limits.entries = Some(limit);
        self
    }

    /// The lifetime of entries written without one of their own, by the calendar clock. By default they have none.
    ///
    /// It counts from the write, and also ends the entries that an earlier run wrote under a longer `ttl` or
    /// none. An entry with any lifetime ends if the clock is set back to more than a second before its write.
    pub fn ttl(mut self, ttl: impl Into<Ttl>) -> Self {
        self.settings.ttl = ttl.into();
        self
    }

    /// Whether [statistics](DiskCache::stats) are counted. By default they are.
    pub fn stats(mut self, enabled: bool) -> Self {
        self.counts = enabled;
        self
    }

    /// With `true`, nothing in the directory is ever changed, as suits a cache that is shipped or mounted. The
    /// directory must exist. Writes and removals are errors, and loading calls return what they compute.
    pub fn read_only(mut self, enabled: bool) -> Self {
        self.settings.read_only = enabled;
        self
    }

    /// The age at which any entry is dead, whatever its own TTL and whoever wrote it. Age counts
    /// from the write, by the calendar clock; reads do not renew it.
    pub fn max_age(mut self, age: impl Into<Ttl>) -> Self {
        self.settings.max_age = age.into();
        self
    }

    /// Shortens each entry's lifetime, its own or the [`max_age`](Self::max_age), by a random share of up
    /// to this, so that entries that were written together do not all expire together.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.settings.ttl_jitter = share;
        self
    }

    /// [Prunes](DiskCache::prune) at this interval, so that expired entries leave the disk even while
    /// nobody writes. One thread does that for all caches, and ends when the last of them is dropped.
    pub fn housekeeping(mut self, interval: Duration) -> Self {
        self.settings.housekeeping = Some(interval);
        self
    }

    /// Whether hits protect an entry from pruning.
    pub fn evict(mut self, evict: Evict) -> Self {
        self.settings.evict = evict;
        self
    }

    /// Runs the routine prune after this many writes.
    #[doc(alias = "prune_rate")]
    pub fn prune_every(mut self, writes: u32) -> Self {
        self.settings.prune_every = writes;
        self
    }

    /// Runs the routine prune on the first write this long after the last one.
    pub fn prune_interval(mut self, interval: Duration) -> Self {
        self.settings.prune_interval = interval;
        self
    }

    /// With `false`, writes neither prune nor walk the directory, and the limits hold only after
    /// [`DiskCache::prune`]. It suits short-lived processes that share a large cache.
    pub fn auto_prune(mut self, enabled: bool) -> Self {
        self.settings.auto_prune = enabled;
        self
    }

    /// Whether to [destroy](DiskCache::destroy) the cache when its last clone is dropped. By
    /// default only a temporary directory is destroyed.
    #[doc(alias = "destroy_on_finalize")]
    pub fn destroy_on_drop(mut self, destroy: bool) -> Self {
        self.destroy_on_drop = Some(destroy);
        self
    }

    /// What [`DiskCache::get`] and [`DiskCache::get_data`] do on a miss.
    #[doc(alias("missing", "exec_missing"))]
    pub fn on_miss(mut self, on_miss: OnMiss<'static>) -> Self {
        self.settings.on_miss = on_miss;
        self
    }

    /// Waits for the disk before a write or removal returns, so that it survives a power cut.
    ///
    /// Without this, one call in each second waits for the disk on behalf of the changes before it, and so does
    /// dropping the cache. A power cut can then bring back what was removed or overwritten in the last second. If the
    /// cache falls idle within that second, the bound is the [`housekeeping`](Self::housekeeping) interval, or else the
    /// system's own, which is about 30 seconds on Linux. On Windows it is always the system's. A power cut can also
    /// lose recent entries, but never yields a partial value.
    pub fn sync(mut self, enabled: bool) -> Self {
        self.settings.sync = enabled;
        self
    }

    /// With `false`, new files and directories get the permissions that the umask allows, not
    /// the owner's alone. On Windows they always inherit the directory's.
    pub fn private(mut self, private: bool) -> Self {
        self.private = private;
        self
    }

    /// Entries written under another version are misses. Change it when your values change
    /// meaning. The default is 0.
    pub fn version(mut self, version: u32) -> Self {
        self.settings.version = version;
        self
    }

    /// How serde values are written. Any enabled codec can be read.
    pub fn codec(mut self, codec: Codec) -> Self {
        self.settings.codec = codec;
        self
    }

    /// Compresses each value with zstd, unless that gains nothing. The limits then count the compressed bytes.
    ///
    /// Any cache that is built with the feature `zstd` reads both kinds of entry. To one without it, a compressed
    /// entry is a miss.
    ///
    /// ```
    /// let disk = cache_disk::DiskCache::builder().compress(true).open()?;
    /// disk.insert("page", "<p>text</p>".repeat(1_000))?;
    /// assert!(disk.total_bytes()? < 200);
    /// # Ok::<(), cache_disk::DiskError>(())
    /// ```
    #[cfg(feature = "zstd")]
    #[doc(alias("zstd", "compression"))]
    pub fn compress(mut self, enabled: bool) -> Self {
        self.settings.compress = enabled;
        self
    }

    /// With `true`, [`DiskCache::get_data`] lets a struct read a value that has more fields than it. By default
    /// that is an error, since it usually means that the type has changed.
    pub fn ignore_unknown_fields(mut self, ignore: bool) -> Self {
        self.settings.ignore_unknown_fields = ignore;
        self
    }

    /// Calls `listener` with the key of each entry that this cache or a clone removes, and the cause. It runs
    /// after the removal, with no lock held, so it may call the cache. Other processes report their own removals.
    /// Learning a key costs a read of the entry's header. Dropping the cache reports nothing.
    pub fn on_remove(
        mut self,
        listener: impl Fn(&str, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.settings.on_remove = Some(Box::new(listener));
        self
    }

    /// How long a [loading call](DiskCache::get_or_insert_with) waits for another process before
    /// it runs its own loader. The default is five minutes.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.settings.lock_timeout = timeout;
        self
    }

    /// Replaces the system clock, for ages, deadlines and mtimes.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = Arc::new(clock);
        self
    }

    /// Appends a line to this file for each hit, miss, write, removal and pruned entry. The same
    /// events always go to `tracing`, at the debug level.
    #[doc(alias = "logfile")]
    pub fn log_file(mut self, path: impl AsRef<Path>) -> Self {
        self.log = Some(Sink::File(path.as_ref().into()));
        self
    }

    /// As [`log_file`](Self::log_file), to any writer. The writer must not call the cache.
    pub fn log_writer(mut self, writer: impl Write + Send + 'static) -> Self {
        self.log = Some(Sink::Writer(Box::new(writer)));
        self
    }

    /// Opens the cache. It reads no entry and prunes nothing yet.
    ///
    /// # Errors
    ///
    /// If the directory or the log file cannot be created.
    pub fn open(mut self) -> Result<DiskCache> {
        let log = Log::open(self.log, self.private)?;
        let destroy_on_drop = self.dir.is_none() || !self.settings.read_only;
        let destroy_on_drop = destroy_on_drop && self.destroy_on_drop.unwrap_or(self.dir.is_none());
        let is_keeper = self.dir.is_some() && self.settings.auto_prune && !self.settings.read_only;
        let root = match self.dir {
            // Absolute, so that a change of working directory does not move the cache.
            Some(dir) => std::path::absolute(&dir).context("find the directory", &dir)?,
            None => temporary_dir()?,
        };
        let directory = Directory::new(root, self.private);
        if self.settings.read_only {
            directory.root.read_dir().context("open the directory", &directory.root)?;
        } else {
            directory.create_root()?;
        }
        directory.has_work()?;
        if self.settings.sync {
            directory.sync_parent();
        }
        self.settings.limits = self.limits.resolve(&directory, is_keeper);
        let cache = DiskCache::assemble(directory, self.settings, log, destroy_on_drop);
        if !self.counts {
            cache.stats_control().disable();
        }
        Ok(cache)
    }
}

fn temporary_dir() -> Result<PathBuf> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let dir = builder.prefix("cache-disk-").tempdir();
    Ok(dir.context("create a directory in", &std::env::temp_dir())?.keep())
}

impl fmt::Debug for DiskBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DiskBuilder").field("dir", &self.dir).finish_non_exhaustive()
    }
}
