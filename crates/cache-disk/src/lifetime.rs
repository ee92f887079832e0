//! How old something is that the calendar clock has dated.

use std::time::Duration;

use cache_tier::store_kit::Timestamp;

/// A write that is dated further ahead than this was made by a clock that has been set back since.
const SMALL_STEP: Duration = Duration::from_secs(1);

/// When the age of a write starts. The true time of one from the future is unknown, so it counts as the
/// earliest there is, which any lifetime has run out on.
pub(crate) fn start(written: Timestamp, now: Timestamp) -> Timestamp {
    if written > now.after(SMALL_STEP.into()) { Timestamp(0) } else { written }
}

pub(crate) fn age(written: Timestamp, now: Timestamp) -> Duration {
    Duration::from_nanos(now.0.saturating_sub(start(written, now).0))
}
