//! Bounding what a power cut can undo. Left to itself, SQLite syncs the WAL only at a checkpoint.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cache_core::Clock;
use parking_lot::Mutex;

use super::file::beside;

const INTERVAL: Duration = Duration::from_secs(1);

/// Syncs the WAL at most once a second, on the thread of whichever call comes next.
pub(super) struct WalSync {
    wal: PathBuf,
    clock: Arc<dyn Clock>,
    is_owed: AtomicBool,
    last: Mutex<Option<Instant>>,
}

impl WalSync {
    pub(super) fn new(database: &Path, clock: Arc<dyn Clock>) -> Self {
        Self { wal: beside(database, "-wal"), clock, is_owed: false.into(), last: None.into() }
    }

    /// For a commit whose loss would bring back an old value.
    pub(super) fn owe(&self) {
        self.is_owed.store(true, SeqCst);
    }

    pub(super) fn run_if_due(&self) {
        if !self.is_owed.load(SeqCst) {
            return;
        }
        let Some(mut last) = self.last.try_lock() else { return };
        let now = self.clock.now();
        if last.is_none_or(|last| now.saturating_duration_since(last) >= INTERVAL) {
            *last = Some(now);
            self.run();
        }
    }

    /// SQLite has no lock on the WAL itself, so closing this descriptor ends none.
    pub(super) fn run(&self) {
        if self.is_owed.swap(false, SeqCst) {
            match File::options().write(true).open(&self.wal).and_then(|wal| wal.sync_data()) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    tracing::warn!(wal = %self.wal.display(), %error, "a power cut may undo the latest commits");
                }
                _ => {}
            }
        }
    }
}
