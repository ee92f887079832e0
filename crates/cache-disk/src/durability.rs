//! Bounding what a power cut can undo, without a thread and without waiting for the disk at each change.

use std::collections::HashSet;
use std::fs::File;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use crate::cache::Inner;
use crate::directory::{self, Id, RECORDS};
use crate::error::{Context, Result};

const INTERVAL: Duration = Duration::from_secs(1);

impl Inner {
    /// For a write or removal of an entry. Its bytes need no sync: if they are lost, it is a miss.
    pub(crate) fn sync_entries(&self) -> Result<()> {
        if self.settings.sync {
            return self.directory.sync();
        }
        self.sync_soon(None);
        Ok(())
    }

    /// For any change of a log. With `sync` on, its bytes are on the disk already.
    pub(crate) fn sync_log(&self, id: Id) -> Result<()> {
        if self.settings.sync {
            return self.directory.sync_work();
        }
        self.sync_soon(Some(id));
        Ok(())
    }

    fn sync_soon(&self, log: Option<Id>) {
        if self.destroy_on_drop.is_none() {
            self.unsynced.state.lock().unwrap_or_else(PoisonError::into_inner).logs.extend(log);
            self.unsynced.is_any.store(true, Release);
            self.sync_if_due();
        }
    }

    /// Every call does this, so one of them each second waits for the disk on behalf of all.
    pub(crate) fn sync_if_due(&self) {
        self.sync_after(INTERVAL);
    }

    pub(crate) fn sync_after(&self, interval: Duration) {
        if !self.unsynced.is_any.load(Acquire) {
            return;
        }
        let now = self.settings.clock.now();
        let mut state = self.unsynced.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.last_sync.is_some_and(|last| now.saturating_duration_since(last) < interval) {
            return;
        }
        state.last_sync = Some(now);
        self.unsynced.is_any.store(false, Release);
        let logs = std::mem::take(&mut state.logs);
        drop(state);
        if let Err(error) = self.sync_now(&logs).or_else(|error| self.unless_deleted(error)) {
            tracing::warn!(%error, "a power cut may undo the disk cache's latest changes");
        }
    }

    fn unless_deleted(&self, error: crate::DiskError) -> Result<()> {
        if self.directory.has_work()? { Err(error) } else { Ok(()) }
    }

    fn sync_now(&self, logs: &HashSet<Id>) -> Result<()> {
        self.directory.sync()?;
        for path in logs.iter().map(|id| self.directory.work_file(*id, RECORDS)) {
            let log = directory::without_following(File::options().write(true)).open(&path);
            log.and_then(|log| log.sync_data()).if_present().context("sync", &path)?;
        }
        if logs.is_empty() { Ok(()) } else { self.directory.sync_work() }
    }
}
