//! Time as the database keeps it.

use std::time::{Duration, SystemTime};

use cache_core::Ttl;
use cache_tier::store_kit::Timestamp;

/// Calendar time in microseconds since 1970.
pub(crate) type Micros = i64;

pub(crate) fn micros(time: impl Into<Timestamp>) -> Micros {
    (time.into().0 / 1_000) as i64
}

pub(crate) fn timestamp(micros: Micros) -> Timestamp {
    Timestamp((micros.max(0) as u64).saturating_mul(1_000))
}

pub(crate) fn system_time(micros: Micros) -> SystemTime {
    timestamp(micros).into()
}

/// A write that is dated further ahead than this was made by a clock that has been set back since.
pub(crate) const SMALL_STEP: Micros = 1_000_000;

/// When the age of a write starts. One from the future may be of any age, so it counts from 1970.
pub(crate) fn start(written: Micros, now: Micros) -> Micros {
    if written > now + SMALL_STEP { 0 } else { written }
}

pub(crate) fn age(written: Micros, now: Micros) -> Duration {
    Duration::from_micros(now.saturating_sub(start(written, now)).max(0) as u64)
}

/// Longer than any lifetime that ends, and still safe to add to a time.
const FOR_EVER: Micros = 1 << 62;

pub(crate) fn span(ttl: Ttl) -> Micros {
    match ttl {
        Ttl::After(ttl) => ttl.as_micros().min(FOR_EVER as u128) as Micros,
        Ttl::Never => FOR_EVER,
    }
}
