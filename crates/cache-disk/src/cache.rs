//! The handle, its life, and removal.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use cache_core::loading::Housekeeper;
use cache_core::{Cache, Counter, Counters};
use cache_tier::store_kit::Timestamp;

use crate::directory::{self, Directory, GUARD, Id, LOCK};
use crate::error::Result;
use crate::format::Header;
use crate::log::Log;
use crate::prune_state::PruneState;
use crate::settings::Settings;
use crate::unsynced::Unsynced;
use crate::{DiskError, RemovalCause, Stats, StatsControl, Ttl, journal, lifetime};

/// A time further ahead than this comes from a clock that was wrong.
pub(crate) const CLOCK_SLACK: Duration = Duration::from_secs(60);

/// A cache of files in one directory. Clones share it, and so can other processes.
///
/// A key is any text of up to 1 MiB. An entry past its TTL or the cache's age limit is invisible
/// to every call. If the directory is deleted, the cache is empty and carries on.
///
/// Writing or removing a key of a tiered cache here tells the running caches, so that they drop their copies.
#[derive(Clone)]
#[doc(alias("diskCache", "cache_disk"))]
pub struct DiskCache(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) directory: Directory,
    pub(crate) settings: Settings,
    pub(crate) log: Log,
    pub(crate) state: Mutex<PruneState>,
    /// A cache with a limit of 0, which lets the threads that miss one key share a load.
    pub(crate) loads: Cache<String, Vec<u8>>,
    housekeeper: OnceLock<Housekeeper>,
    pub(crate) counters: Counters,
    pub(crate) unsynced: Unsynced,
    last_mtime: AtomicU64,
    destroyed: AtomicBool,
    /// The process that is to destroy it, so that a child that was forked does not.
    pub(crate) destroy_on_drop: Option<u32>,
}

impl DiskCache {
    pub(crate) fn assemble(
        directory: Directory,
        settings: Settings,
        log: Log,
        destroy_on_drop: bool,
    ) -> Self {
        let (state, housekeeper, counters, last_mtime, destroyed) = Default::default();
        let inner = Arc::new(Inner {
            directory,
            settings,
            log,
            state,
            loads: Cache::new(0),
            housekeeper,
            counters,
            unsynced: Unsynced::default(),
            last_mtime,
            destroyed,
            destroy_on_drop: destroy_on_drop.then(std::process::id),
        });
        if let Some(interval) = inner.settings.housekeeping.filter(|_| !inner.settings.read_only) {
            let cache = Arc::downgrade(&inner);
            let prune = move || {
                let live = cache.upgrade().filter(|inner| !inner.destroyed.load(Relaxed));
                if let Some(Err(error)) = live.map(|inner| Self(inner).prune()) {
                    tracing::warn!(%error, "housekeeping cannot prune the disk cache");
                }
            };
            inner.housekeeper.get_or_init(|| Housekeeper::every(interval, prune));
        }
        Self(inner)
    }

    /// The cache's directory.
    pub fn dir(&self) -> &Path {
        &self.0.directory.root
    }

    /// The file that holds the entry of `key`, or would.
    pub fn path_of(&self, key: impl AsRef<str>) -> PathBuf {
        self.0.directory.entry(Id::of(key.as_ref()))
    }

    /// Removes the entry of `key`, and says whether it was alive. A load of `key` that is under
    /// way, in any process, is not stored.
    ///
    /// # Errors
    ///
    /// If its file cannot be removed.
    pub fn remove(&self, key: impl AsRef<str>) -> Result<bool> {
        self.tell_tiers(&[&key], self.remove_key(key.as_ref()))
    }

    pub(crate) fn remove_key(&self, key: &str) -> Result<bool> {
        let inner = self.writable()?;
        inner.cancel_load(key)?;
        inner.remove_entry(key)
    }

    /// Removes the entries whose keys start with `prefix`, and returns their number. It walks the directory.
    ///
    /// # Errors
    ///
    /// If a file cannot be read or removed.
    pub fn remove_prefix(&self, prefix: &str) -> Result<usize> {
        self.remove_where(|key| key.starts_with(prefix))
    }

    /// As [`remove_prefix`](Self::remove_prefix), for the keys that `matches` accepts. For a regular
    /// expression, pass `|key| pattern.is_match(key)`. A load of such a key that is under way is not stored.
    ///
    /// # Errors
    ///
    /// As for `remove_prefix`.
    pub fn remove_where(&self, matches: impl Fn(&str) -> bool) -> Result<usize> {
        let keys = self.cancel_and_list(&matches)?;
        self.tell_tiers(&keys, self.remove_keys(&keys))
    }

    /// Cancels the loads of the keys that `matches` accepts, and lists their entries, of any version.
    pub(crate) fn cancel_and_list(&self, matches: &dyn Fn(&str) -> bool) -> Result<Vec<String>> {
        let inner = self.writable()?;
        inner.directory.cancel_matching_tokens(matches)?;
        inner.loads.remove_many(|key: &String| matches(key));
        let mut keys = inner.stored_keys()?;
        keys.retain(|key| matches(key));
        Ok(keys)
    }

    pub(crate) fn remove_keys(&self, keys: &[String]) -> Result<usize> {
        keys.iter().map(|key| self.remove_key(key).map(usize::from)).sum()
    }

    /// As [`remove_prefix`](Self::remove_prefix), for the keys that match `glob`.
    ///
    /// # Errors
    ///
    /// As for `remove_prefix`.
    #[cfg(feature = "glob")]
    pub fn remove_glob(&self, glob: &crate::Glob) -> Result<usize> {
        self.remove_where(|key| glob.is_match(key))
    }

    /// Removes every entry, and no file that is not the cache's own. Loads under way are not stored.
    ///
    /// # Errors
    ///
    /// If a file cannot be removed.
    #[doc(alias = "reset")]
    pub fn clear(&self) -> Result<()> {
        self.writable()?.clear()
    }

    /// Clears the cache, and removes its directory if nothing else is in it. Later calls on this
    /// cache and its clones are errors.
    ///
    /// # Errors
    ///
    /// If a file cannot be removed. The cache can then still be used.
    pub fn destroy(&self) -> Result<()> {
        self.writable()?.destroy()
    }

    /// Whether [`destroy`](Self::destroy) has been called.
    pub fn is_destroyed(&self) -> bool {
        self.0.destroyed.load(Relaxed)
    }

    /// What this cache and its clones have done. Other processes keep their own counts. To fill in
    /// `entries` it calls [`len`](Self::len), and gives 0 if that fails.
    pub fn stats(&self) -> Stats {
        self.0.counters.snapshot(self.len().unwrap_or_default())
    }

    /// Pauses, resumes and resets the [statistics](Self::stats), which start enabled.
    pub fn stats_control(&self) -> &StatsControl {
        self.0.counters.control()
    }

    pub(crate) fn writable(&self) -> Result<&Inner> {
        if self.0.settings.read_only {
            return Err(DiskError::ReadOnly { dir: self.dir().into() });
        }
        self.live()
    }

    pub(crate) fn live(&self) -> Result<&Inner> {
        if self.is_destroyed() {
            return Err(DiskError::Destroyed { dir: self.dir().into() });
        }
        self.0.sync_if_due();
        Ok(&self.0)
    }
}

impl Inner {
    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::now(&*self.settings.clock)
    }

    /// The present time, but later than the last mtime that was given out, so that quick calls keep their order.
    pub(crate) fn next_mtime(&self, now: Timestamp) -> Timestamp {
        // The finest step that NTFS keeps.
        const STEP: u64 = 100;
        let (floor, ceiling) = (now.0 - now.0 % STEP, now.after(CLOCK_SLACK.into()).0);
        let next =
            |last: u64| if last < ceiling { floor.max(last.saturating_add(STEP)) } else { floor };
        let (Ok(last) | Err(last)) =
            self.last_mtime.fetch_update(Relaxed, Relaxed, |last| Some(next(last)));
        Timestamp(next(last))
    }

    /// The entry's end, by its own deadline and this cache's settings.
    pub(crate) fn expires_at(&self, header: &Header, now: Timestamp) -> Timestamp {
        let stored = header.deadline.left_at(header.written).unwrap_or(Duration::ZERO.into());
        let default = if header.has_own_ttl { Ttl::Never } else { self.settings.ttl };
        lifetime::start(header.written, now).after(stored.min(default).min(self.settings.max_age))
    }

    /// As `expires_at`, but a clock that has not been set costs misses and no entries.
    pub(crate) fn removable_at(&self, header: &Header, now: Timestamp) -> Timestamp {
        let is_unset = lifetime::is_clock_unset(header.written, now);
        self.expires_at(header, if is_unset { header.written } else { now })
    }

    pub(crate) fn note(&self, counter: Option<Counter>, event: &str, key: &str) {
        counter.inspect(|&counter| self.counters.count(counter));
        self.log.write(&*self.settings.clock, event, key);
    }

    pub(crate) fn report_removal(&self, key: &str, cause: RemovalCause) {
        self.settings.on_remove.as_ref().inspect(|listener| listener(key, cause));
    }

    /// Counts a failure on its way to the caller.
    pub(crate) fn counting<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            let is_refusal = matches!(error, DiskError::TooLarge { .. });
            self.counters.count(if is_refusal { Counter::Rejections } else { Counter::Errors });
        })
    }

    pub(crate) fn remove_entry(&self, key: &str) -> Result<bool> {
        let id = Id::of(key);
        // A file that cannot be read may still be removed.
        let was_alive = self.find(key).is_ok_and(|found| found.is_some());
        let path = self.directory.entry(id);
        // An entry of another version goes too: it may be asked for again after a rollback.
        let removed = directory::stat(&path)?.is_some() && directory::remove(&path)?;
        if removed {
            self.announce(id);
            self.sync_entries()?;
            self.note(None, "remove", key);
            self.report_removal(key, RemovalCause::Removed);
        }
        Ok(removed && was_alive)
    }

    fn is_own(&self, id: Id) -> Result<bool> {
        match self.open_entry(id) {
            Err(_) if journal::mentions(&self.directory, id) => Ok(true),
            opened => Ok(opened?.is_some()),
        }
    }

    fn clear(&self) -> Result<()> {
        self.cancel_all_loads()?;
        let mut cleared = Vec::new();
        let mut remove = |id: Id| {
            if !self.is_own(id)? {
                return Ok(());
            }
            let removal = self.removal_of(id, RemovalCause::Cleared);
            directory::remove(&self.directory.entry(id))
                .map(|is_gone| cleared.extend(removal.filter(|_| is_gone)))
        };
        let mut removed = Ok(());
        for id in self.directory.entries()? {
            removed = removed.and(id.and_then(&mut remove));
        }
        // Caches that follow a log drop their copies when it goes, so the entries go first.
        let removed = removed.and_then(|()| self.remove_logs());
        journal::delete(&self.directory);
        for (key, cause) in cleared {
            self.report_removal(&key, cause);
        }
        removed?;
        self.directory.sweep()?;
        self.note(None, "clear", "");
        if self.directory.root.exists() { self.sync_entries() } else { Ok(()) }
    }

    fn destroy(&self) -> Result<()> {
        self.clear()?;
        for kind in [GUARD, LOCK] {
            for id in self.directory.work_ids(kind)? {
                directory::remove(&self.directory.work_file(id, kind))?;
            }
        }
        if self.directory.has_work()? {
            directory::remove(&self.directory.limits())?;
        }
        self.destroyed.store(true, Relaxed);
        self.directory.remove_if_empty();
        Ok(())
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if *self.destroyed.get_mut() {
            // An open stream may have kept it from going.
            self.directory.remove_if_empty();
        } else if self.destroy_on_drop == Some(std::process::id()) {
            self.settings.on_remove = None;
            if let Err(error) = self.destroy() {
                tracing::warn!(%error, "cannot destroy the cache");
            }
        } else {
            self.sync_after(Duration::ZERO);
        }
    }
}

impl fmt::Debug for DiskCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DiskCache").field("dir", &self.dir()).finish_non_exhaustive()
    }
}
