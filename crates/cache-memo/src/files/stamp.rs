//! What `stat` says of a file, and when that can stand for its contents.

use std::fs::Metadata;
use std::time::{Duration, SystemTime};

/// Longer than a tick of the clock by which a kernel dates files.
const TICK: Duration = Duration::from_millis(20);
/// The same for a file system that keeps whole seconds, or every second one.
const COARSE_TICK: Duration = Duration::from_millis(2_020);

/// It differs after any edit, but for one within a [tick](Self::tick) of the edit before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    /// The device and the inode, on a platform where `changed` is a time that no program can set.
    pub(super) id: Option<(u64, u64)>,
    pub(super) length: u64,
    modified: Option<SystemTime>,
    changed: Option<SystemTime>,
}

impl Stamp {
    #[cfg(unix)]
    pub(super) fn of(file: &Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        let since_epoch = u64::try_from(file.ctime()).ok().map(Duration::from_secs);
        let since_epoch = since_epoch
            .and_then(|it| it.checked_add(Duration::from_nanos(file.ctime_nsec() as u64)));
        let changed = since_epoch.and_then(|it| SystemTime::UNIX_EPOCH.checked_add(it));
        let id = changed.map(|_| (file.dev(), file.ino()));
        Self { id, length: file.len(), modified: file.modified().ok(), changed }
    }

    #[cfg(not(unix))]
    pub(super) fn of(file: &Metadata) -> Self {
        let modified = file.modified().ok();
        Self { id: None, length: file.len(), modified, changed: modified }
    }

    /// How long after an edit another may leave the stamp as it is.
    pub(super) fn tick(&self) -> Duration {
        let since_epoch =
            self.changed.and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        if since_epoch.is_some_and(|it| it.subsec_nanos() > 0) { TICK } else { COARSE_TICK }
    }

    /// The time since the last edit, by this machine's clock.
    pub(super) fn age(&self) -> Duration {
        self.changed.and_then(|it| it.elapsed().ok()).unwrap_or_default()
    }

    /// What is left of the tick of the last edit. Nobody should wait for the end of a coarse one.
    pub(super) fn rest_of_tick(&self) -> Duration {
        TICK.saturating_sub(self.age())
    }
}
