//! How old an entry is by the calendar clock, and how long it may live.

use std::time::Duration;

use cache_core::Ttl;
use cache_tier::store_kit::Timestamp;

/// A write that is dated further ahead than this was made by a clock that has been set back since.
const SMALL_STEP: Duration = Duration::from_secs(1);
/// A clock that shows a time before 2025 has not been set, as on a board without a battery.
const EARLIEST_PRESENT: Timestamp = Timestamp(1_735_689_600_000_000_000);

/// The lifetime that a write asks for.
#[derive(Clone, Copy)]
pub(crate) enum Lifetime {
    /// It holds whatever a reader's `ttl` is.
    Own(Ttl),
    /// The `ttl` of the writer or the reader, or this, whichever is shortest.
    AtMost(Ttl),
}

impl Lifetime {
    pub(crate) const DEFAULT: Self = Self::AtMost(Ttl::Never);
}

/// Whether it is the present that is wrong, and not the date of the write.
pub(crate) fn is_clock_unset(written: Timestamp, now: Timestamp) -> bool {
    now < EARLIEST_PRESENT && start(written, now) != written
}

/// When the age of a write starts. The true time of one from the future is unknown, so it counts as the
/// earliest there is, which any lifetime has run out on.
pub(crate) fn start(written: Timestamp, now: Timestamp) -> Timestamp {
    if written > now.after(SMALL_STEP.into()) { Timestamp(0) } else { written }
}

pub(crate) fn age(written: Timestamp, now: Timestamp) -> Duration {
    Duration::from_nanos(now.0.saturating_sub(start(written, now).0))
}
