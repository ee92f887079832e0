//! A cache's own time: nanoseconds since a little before it was built, whatever clock drives it.
//!
//! Linux also has a *coarse* clock, which trails the exact one by a scheduler tick and is several
//! times cheaper to read. Hits use it while their entry's deadline is far off.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::{Clock, SystemClock};
use crate::time::{Instant, SystemTime};
use crate::ttl::Ttl;

/// A moment on a [`Timeline`], or a span of it.
pub(crate) type Nanos = u64;

/// No deadline. Sums saturate to it.
pub(crate) const NEVER: Nanos = Nanos::MAX;

/// How far the coarse clock is trusted to trail the exact one. It trails by one scheduler tick,
/// 10 ms at most; the rest allows for ticks that a busy host delivers late.
pub(super) const COARSE_LAG: Nanos = 250_000_000;

/// Where a timeline starts. It is not zero, because the coarse clock's first readings are earlier.
const FIRST_MOMENT: Nanos = 60_000_000_000;

#[inline]
pub(crate) fn nanos(ttl: impl Into<Ttl>) -> Nanos {
    match ttl.into() {
        Ttl::After(duration) => duration.as_nanos().try_into().unwrap_or(NEVER),
        Ttl::Never => NEVER,
    }
}

/// The reverse of [`nanos`].
pub(crate) fn ttl_of(span: Nanos) -> Ttl {
    if span == NEVER { Ttl::Never } else { Duration::from_nanos(span).into() }
}

/// A moment in 32 bits, rounded down to a multiple of 17 ms. That reaches 2.2 years into a cache's
/// life, and later moments round down to the end of that range.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub(crate) u32);

impl Stamp {
    const SHIFT: u32 = 24;
    pub(crate) const NEVER: Self = Self(u32::MAX);
    pub(super) const START: Self = Self(0);

    #[inline]
    pub(super) fn before(moment: Nanos) -> Self {
        Self((moment >> Self::SHIFT).min(u64::from(u32::MAX - 1)) as u32)
    }

    #[inline(always)]
    pub(super) fn is_after(self, moment: Nanos) -> bool {
        moment >> Self::SHIFT < u64::from(self.0)
    }
}

/// A reading of the coarse clock, which belongs to no timeline yet.
#[derive(Clone, Copy)]
pub(crate) struct CoarseTime(Nanos);

impl CoarseTime {
    #[inline(always)]
    pub(crate) fn now() -> Self {
        Self(system_clock(Precision::Coarse))
    }
}

#[derive(Clone)]
pub(crate) struct Timeline {
    /// The coarse clock's reading plus this, wrapping, is a moment on the timeline.
    coarse_offset: Nanos,
    /// `None` is the system's clock.
    clock: Option<Arc<dyn Clock>>,
    /// The clock read `origin` when the timeline read `base`.
    origin: Instant,
    base: Nanos,
}

impl Timeline {
    /// A timeline that starts now and follows `clock`.
    pub(crate) fn new(clock: impl Clock) -> Self {
        let (origin, base) = (clock.now(), FIRST_MOMENT);
        // Read after `origin`, so that the coarse present is never ahead of the exact one.
        let coarse_offset = base.wrapping_sub(system_clock(Precision::Exact));
        let is_custom = !(&clock as &dyn Any).is::<SystemClock>();
        Self { coarse_offset, clock: is_custom.then(|| Arc::new(clock) as _), origin, base }
    }

    /// Continues from where `earlier` stands, so that every entry keeps the time it has left.
    pub(crate) fn continuing(self, earlier: &Self) -> Self {
        let base = earlier.now();
        Self {
            base,
            coarse_offset: self.coarse_offset.wrapping_add(base.wrapping_sub(self.base)),
            ..self
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        self.moment_of(self.instant())
    }

    #[inline]
    pub(crate) fn instant(&self) -> Instant {
        self.clock.as_ref().map_or_else(Instant::now, Clock::now)
    }

    /// It reads the exact clock only when `moment` is near.
    #[inline]
    pub(crate) fn has_reached(&self, moment: Nanos) -> bool {
        let is_far = self.has_coarse_clock() && self.coarse_now() + COARSE_LAG < moment;
        !is_far && self.now() >= moment
    }

    pub(crate) fn wall(&self) -> SystemTime {
        self.clock.as_ref().map_or_else(SystemTime::now, Clock::wall)
    }

    #[inline]
    pub(super) fn has_coarse_clock(&self) -> bool {
        cfg!(all(target_os = "linux", not(cache_stack_portable))) && self.clock.is_none()
    }

    /// The present, or up to a scheduler tick before it. It means nothing without a coarse clock.
    #[inline(always)]
    pub(super) fn coarse_now(&self) -> Nanos {
        self.moment_of_coarse(CoarseTime::now())
    }

    #[inline(always)]
    pub(super) fn moment_of_coarse(&self, time: CoarseTime) -> Nanos {
        time.0.wrapping_add(self.coarse_offset)
    }

    #[inline]
    pub(crate) fn moment_of(&self, instant: Instant) -> Nanos {
        let elapsed = nanos(instant.saturating_duration_since(self.origin));
        self.base.saturating_add(elapsed).min(NEVER - 1)
    }

    pub(crate) fn instant_of(&self, moment: Nanos) -> Option<Instant> {
        let elapsed = Duration::from_nanos(moment.saturating_sub(self.base));
        self.origin.checked_add(elapsed).filter(|_| moment != NEVER)
    }
}

#[derive(Clone, Copy)]
enum Precision {
    Exact,
    Coarse,
}

#[cfg(all(target_os = "linux", not(cache_stack_portable)))]
#[inline(always)]
fn system_clock(precision: Precision) -> Nanos {
    use rustix::time::{ClockId, clock_gettime};
    let time = clock_gettime(match precision {
        Precision::Exact => ClockId::Monotonic,
        Precision::Coarse => ClockId::MonotonicCoarse,
    });
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

#[cfg(any(not(target_os = "linux"), cache_stack_portable))]
fn system_clock(_: Precision) -> Nanos {
    0
}
