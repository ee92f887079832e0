//! The options that a cache was opened with.

use std::sync::Arc;
use std::time::Duration;

use cache_core::{Clock, RemovalCause, Ttl};

use crate::permissions::Mode;

pub(crate) type Listener = Arc<dyn Fn(&str, RemovalCause) + Send + Sync>;

#[expect(clippy::struct_excessive_bools, reason = "each is an option of its own")]
pub(crate) struct Settings {
    pub(crate) ttl: Ttl,
    pub(crate) ttl_jitter: f64,
    pub(crate) housekeeping: Option<Duration>,
    pub(crate) max_entries: u64,
    pub(crate) max_bytes: u64,
    pub(crate) version: u32,
    pub(crate) any_version: bool,
    pub(crate) read_only: bool,
    pub(crate) on_progress: Box<dyn Fn() + Send + Sync>,
    pub(crate) on_remove: Option<Listener>,
    pub(crate) strict: bool,
    pub(crate) sync: bool,
    pub(crate) mode: Mode,
    pub(crate) busy_timeout: Duration,
    pub(crate) lock_timeout: Duration,
    pub(crate) counts: bool,
    pub(crate) clock: Arc<dyn Clock>,
}

impl Settings {
    /// The version that reads see; `None` is all of them.
    pub(crate) fn visible(&self) -> Option<u32> {
        (!self.any_version).then_some(self.version)
    }

    /// Under a small limit, SQLite's pages for empty tables would leave no room for entries.
    pub(crate) fn max_file_bytes(&self) -> u64 {
        self.max_bytes.max(192 << 10)
    }

    pub(crate) fn has_limits(&self) -> bool {
        self.max_entries.min(self.max_bytes) < u64::MAX
    }
}
