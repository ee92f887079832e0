//! A cache's own time: nanoseconds since long before it was built, whatever clock drives it.
//!
//! Hits use the system's cheaper [coarse](system_time) clock while their entry's deadline is far off.

use std::any::Any;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clock::{Clock, SystemClock};
use crate::system_time;
use crate::time::{Instant, SystemTime};
use crate::ttl::Ttl;

/// A moment on a [`Timeline`], or a span of it.
pub(crate) type Nanos = u64;

/// No deadline. Sums saturate to it.
pub(crate) const NEVER: Nanos = Nanos::MAX;

/// How far the coarse clock is trusted to trail the exact one. It trails by one scheduler tick,
/// 10 ms at most; the rest allows for ticks that a busy host delivers late.
pub(super) const COARSE_LAG: Nanos = 250_000_000;

/// Where stamps start. The 73 years before it are for entries that were loaded before the cache was built.
const FIRST_STAMP: Nanos = 1 << 61;

/// Where a timeline starts. The coarse clock's first readings are earlier.
const FIRST_MOMENT: Nanos = FIRST_STAMP + 60_000_000_000;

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

/// A moment in 32 bits, in units of 17 ms. That reaches 2.2 years into a cache's life, and later
/// moments round down to the end of that range.
///
/// An entry's stamp is rounded down to an odd number, so by up to 34 ms. That leaves the lowest bit free for
/// an export to mark an entry with: clearing it makes the stamp earlier, which is always safe.
#[derive(Clone, Copy)]
pub(crate) struct Stamp(pub(crate) u32);

impl Stamp {
    const SHIFT: u32 = 24;
    pub(crate) const NEVER: Self = Self(u32::MAX);
    pub(crate) const START: Self = Self(1);

    #[inline]
    pub(super) fn before(moment: Nanos) -> Self {
        let units = (moment.saturating_sub(FIRST_STAMP) >> Self::SHIFT)
            .clamp(1, u64::from(u32::MAX - 2)) as u32;
        Self((units - 1) | 1)
    }

    /// A stamp that the coarse clock passes before the exact one reaches `moment`.
    #[inline]
    pub(crate) fn surely_before(moment: Nanos) -> Self {
        if moment == NEVER { Self::NEVER } else { Self::before(moment.saturating_sub(COARSE_LAG)) }
    }

    /// A stamp that is later than `moment`, unless that is past the range of stamps.
    pub(crate) fn after(moment: Nanos) -> Self {
        Self(
            (moment.saturating_sub(FIRST_STAMP) >> Self::SHIFT).min(u64::from(u32::MAX - 1)) as u32
                + 1,
        )
    }

    /// Whether it is [`Self::NEVER`], marked or not.
    #[inline(always)]
    pub(crate) fn is_never(self) -> bool {
        self.0 >= u32::MAX - 1
    }

    #[inline(always)]
    pub(crate) fn is_after(self, time: CoarseTime) -> bool {
        time.0 < u64::from(self.0)
    }
}

/// The present as a hit needs it: by the coarse clock, in the units of a [`Stamp`].
#[derive(Clone, Copy)]
pub(crate) struct CoarseTime(u64);

/// The coarse clock, set to one timeline: a reading plus this offset, wrapping, is the time since the
/// first stamp.
#[derive(Clone, Copy)]
pub(crate) struct CoarseClock(NonZeroU64);

impl CoarseClock {
    /// An offset of zero becomes one nanosecond less.
    fn with_offset(offset: Nanos) -> Self {
        Self(NonZeroU64::new(offset).unwrap_or(NonZeroU64::MAX))
    }

    /// The present, or up to a scheduler tick before it.
    #[inline(always)]
    pub(crate) fn now(self) -> Nanos {
        self.moment_at(system_time::coarse())
    }

    #[inline(always)]
    fn moment_at(self, reading: u64) -> Nanos {
        reading.wrapping_add(self.0.get()).wrapping_add(FIRST_STAMP)
    }

    #[inline(always)]
    pub(crate) fn time(self) -> CoarseTime {
        CoarseTime(system_time::coarse().wrapping_add(self.0.get()) >> Stamp::SHIFT)
    }

    #[inline]
    pub(crate) fn is_surely_before(self, moment: Nanos) -> bool {
        self.now() + COARSE_LAG < moment
    }
}

/// An `Option<CoarseClock>` that threads can read without a lock.
#[derive(Default)]
pub(crate) struct SharedCoarseClock(AtomicU64);

impl SharedCoarseClock {
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<CoarseClock> {
        NonZeroU64::new(self.0.load(Relaxed)).map(CoarseClock)
    }

    pub(crate) fn set(&self, clock: Option<CoarseClock>) {
        self.0.store(clock.map_or(0, |clock| clock.0.get()), Relaxed);
    }
}

#[derive(Clone)]
pub(crate) struct Timeline {
    coarse: Option<CoarseClock>,
    /// `None` is the system's clock.
    clock: Option<Arc<dyn Clock>>,
    /// The clock read `origin` when the timeline read `base`.
    origin: Instant,
    base: Nanos,
}

impl Timeline {
    /// A timeline that starts now and follows `clock`.
    pub(crate) fn new(clock: impl Clock) -> Self {
        let is_custom = !(&clock as &dyn Any).is::<SystemClock>();
        let now = clock.now();
        let reading = system_time::exact().filter(|_| !is_custom);
        let offset = |reading| (FIRST_MOMENT - FIRST_STAMP).wrapping_sub(reading);
        Self {
            coarse: reading.map(|reading| CoarseClock::with_offset(offset(reading))),
            clock: is_custom.then(|| Arc::new(clock) as _),
            origin: reading.map_or(now, system_time::instant_at),
            base: FIRST_MOMENT,
        }
    }

    /// Continues from where `earlier` stands, so that every entry keeps the time it has left.
    pub(crate) fn continuing(self, earlier: &Self) -> Self {
        let base = earlier.now();
        let shift = base.wrapping_sub(self.base);
        let coarse = self.coarse.map(|it| CoarseClock::with_offset(it.0.get().wrapping_add(shift)));
        // A manual clock can have gone so far that sums on the coarse clock would wrap.
        Self { coarse: coarse.filter(|_| base < NEVER / 2), base, ..self }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        let by_reading = self.coarse.and_then(|clock| Some(clock.moment_at(system_time::exact()?)));
        by_reading.unwrap_or_else(|| self.moment_of(self.instant()))
    }

    #[inline]
    pub(crate) fn instant(&self) -> Instant {
        self.clock.as_ref().map_or_else(system_time::now, Clock::now)
    }

    pub(crate) fn wall(&self) -> SystemTime {
        self.clock.as_ref().map_or_else(SystemTime::now, Clock::wall)
    }

    /// Only the system's clock has one, and only on Linux.
    #[inline(always)]
    pub(crate) fn coarse_clock(&self) -> Option<CoarseClock> {
        self.coarse.filter(|_| system_time::HAS_COARSE)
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

impl Clock for Timeline {
    fn now(&self) -> Instant {
        self.instant()
    }

    fn wall(&self) -> SystemTime {
        self.wall()
    }
}
