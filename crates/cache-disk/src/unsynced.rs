//! The changes that may not have reached the disk.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crate::directory::Id;

#[derive(Default)]
pub(crate) struct Unsynced {
    pub(crate) is_any: AtomicBool,
    pub(crate) state: Mutex<SyncState>,
}

#[derive(Default)]
pub(crate) struct SyncState {
    pub(crate) logs: HashSet<Id>,
    pub(crate) last_sync: Option<Instant>,
}
