//! Time as the database keeps it.

use std::time::SystemTime;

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
