//! The options that a cache was opened with.

use std::sync::Arc;
use std::time::Duration;

use cache_core::{Clock, RemovalCause, Ttl};
use cache_tier::Codec;

use crate::index::Limits;
use crate::miss::OnMiss;

type Listener = Box<dyn Fn(&str, RemovalCause) + Send + Sync>;

/// What renews an entry's mtime. The oldest mtime is pruned first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Evict {
    /// Writes and hits. The default.
    #[default]
    Lru,
    /// Writes only, which makes hits cheaper.
    Fifo,
}

#[expect(clippy::struct_excessive_bools, reason = "each is an option of its own")]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) ttl: Ttl,
    pub(crate) read_only: bool,
    pub(crate) max_age: Ttl,
    pub(crate) ttl_jitter: f64,
    pub(crate) housekeeping: Option<Duration>,
    pub(crate) evict: Evict,
    pub(crate) auto_prune: bool,
    pub(crate) prune_every: u32,
    pub(crate) prune_interval: Duration,
    pub(crate) lock_timeout: Duration,
    pub(crate) sync: bool,
    pub(crate) version: u32,
    pub(crate) codec: Codec,
    pub(crate) compress: bool,
    pub(crate) ignore_unknown_fields: bool,
    pub(crate) on_remove: Option<Listener>,
    pub(crate) on_miss: OnMiss<'static>,
    pub(crate) clock: Arc<dyn Clock>,
}
