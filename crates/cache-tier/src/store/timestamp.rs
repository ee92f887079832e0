//! Deadlines that outlast a process.

use std::time::{Duration, SystemTime};

use cache_core::{Clock, Ttl};

/// Calendar time in nanoseconds since 1970. It stops in the year 2554.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Later than any time. Sums saturate to it.
    pub const NEVER: Self = Self(u64::MAX);

    /// The present, on `clock`.
    pub fn now(clock: &dyn Clock) -> Self {
        clock.wall().into()
    }

    /// The deadline of an entry that is written at this time.
    #[must_use]
    pub fn after(self, ttl: Ttl) -> Self {
        match ttl {
            Ttl::After(ttl) => {
                Self(self.0.saturating_add(ttl.as_nanos().try_into().unwrap_or(u64::MAX)))
            }
            Ttl::Never => Self::NEVER,
        }
    }

    /// The time until this deadline, or `None` once it has come.
    pub fn left_at(self, now: Self) -> Option<Ttl> {
        match self {
            Self::NEVER => Some(Ttl::Never),
            _ => (self > now).then(|| Duration::from_nanos(self.0 - now.0).into()),
        }
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(since_epoch.as_nanos().min((u64::MAX - 1).into()) as u64)
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::from_nanos(time.0)
    }
}
