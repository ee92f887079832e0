//! The durations that hold for every entry of a cache.

use super::timeline::{NEVER, Nanos};

#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(crate) idle: Nanos,
    pub(crate) refresh: Nanos,
    pub(crate) stale_while_refresh: Nanos,
    pub(crate) stale_on_error: Nanos,
    pub(crate) ages: Ages,
    /// An entry with this TTL needs no record of its load, since its deadline tells.
    pub(crate) usual_ttl: Nanos,
}

/// Which entries' ages are known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ages {
    None,
    WithTtl,
    All,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            idle: NEVER,
            refresh: NEVER,
            stale_while_refresh: 0,
            stale_on_error: 0,
            ages: Ages::None,
            usual_ttl: NEVER,
        }
    }
}

impl Rules {
    /// How long an expired entry is kept, so that loading calls can serve it stale.
    #[inline]
    pub(crate) fn grace(&self) -> Nanos {
        self.stale_while_refresh.max(self.stale_on_error)
    }

    /// Whether an entry written with this TTL could never be served.
    #[inline]
    pub(crate) fn expires_immediately(&self, ttl: Nanos) -> bool {
        ttl.min(self.idle) == 0 && self.grace() == 0
    }

    /// Whether an entry written with this TTL depends on the clock.
    #[inline]
    pub(crate) fn needs_clock(&self, ttl: Nanos) -> bool {
        ttl.min(self.idle) != NEVER || self.ages == Ages::All
    }
}
