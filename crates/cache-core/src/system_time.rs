//! The operating system's clocks, read so that time asleep counts.
//!
//! [`Instant`] stops while Linux and macOS sleep, so a lifetime measured by it would outlast a night with the
//! lid shut. Linux also has *coarse* clocks, which trail the exact ones by a scheduler tick and are several times
//! cheaper to read. Only the coarse calendar clock counts sleep, so it is read as an offset from the exact clock.

use std::sync::LazyLock;
use std::time::Duration;

use crate::time::Instant;

/// Whether [`coarse`] works here.
pub(crate) const HAS_COARSE: bool = cfg!(all(target_os = "linux", not(cache_stack_portable)));

static ORIGIN: LazyLock<(Instant, Option<u64>)> = LazyLock::new(|| (Instant::now(), exact()));

pub(crate) fn now() -> Instant {
    LazyLock::force(&ORIGIN);
    exact().map_or_else(Instant::now, instant_at)
}

/// The time at which [`exact`] gave `reading`, which must be after a call of [`now`].
pub(crate) fn instant_at(reading: u64) -> Instant {
    let (instant, then) = *ORIGIN;
    instant + Duration::from_nanos(reading.saturating_sub(then.unwrap_or(reading)))
}

/// Nanoseconds since some fixed time, on the systems whose `Instant` stops during sleep.
#[inline]
#[allow(clippy::unnecessary_wraps, reason = "other systems have no such clock")]
pub(crate) fn exact() -> Option<u64> {
    #[cfg(all(target_os = "linux", not(cache_stack_portable)))]
    return Some(read(rustix::time::ClockId::Boottime));
    #[cfg(target_vendor = "apple")]
    return Some(read(rustix::time::ClockId::Monotonic));
    #[cfg(not(any(all(target_os = "linux", not(cache_stack_portable)), target_vendor = "apple")))]
    None
}

#[cfg(any(all(target_os = "linux", not(cache_stack_portable)), target_vendor = "apple"))]
#[inline(always)]
fn read(clock: rustix::time::ClockId) -> u64 {
    let time = rustix::time::clock_gettime(clock);
    (time.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(time.tv_nsec as u64)
}

#[cfg(all(target_os = "linux", not(cache_stack_portable)))]
pub(crate) use linux::coarse;

#[cfg(not(all(target_os = "linux", not(cache_stack_portable))))]
pub(crate) fn coarse() -> u64 {
    0
}

#[cfg(all(target_os = "linux", not(cache_stack_portable)))]
mod linux {
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;

    use rustix::time::ClockId;

    use super::read;

    /// Calendar time is cut into periods of 67 ms.
    const PERIOD_SHIFT: u32 = 26;
    const PERIOD_BITS: u64 = (1 << 20) - 1;

    /// The exact clock less the calendar clock, rounded down to a millisecond, and in the bits that this frees, the
    /// period in which it was measured. Setting the date leaves that period, so the offset is measured anew.
    struct Offset(AtomicU64);

    impl Offset {
        #[inline(always)]
        fn apply(&self, calendar: u64, read_both: impl FnOnce() -> (u64, u64)) -> u64 {
            let offset = self.0.load(Relaxed);
            if (offset ^ (calendar >> PERIOD_SHIFT)) & PERIOD_BITS == 0 && offset != 0 {
                calendar.wrapping_add(offset & !PERIOD_BITS)
            } else {
                self.measure(read_both)
            }
        }

        #[cold]
        #[inline(never)]
        fn measure(&self, read_both: impl FnOnce() -> (u64, u64)) -> u64 {
            let (exact, calendar) = read_both();
            let period = (calendar >> PERIOD_SHIFT) & PERIOD_BITS;
            self.0.store(exact.wrapping_sub(calendar) & !PERIOD_BITS | period, Relaxed);
            exact
        }
    }

    /// What [`exact`](super::exact) gives, or up to a scheduler tick and a millisecond less.
    #[inline(always)]
    pub(crate) fn coarse() -> u64 {
        static OFFSET: Offset = Offset(AtomicU64::new(0));
        // In this order, the moment between the two readings makes the offset smaller.
        let read_both = || (read(ClockId::Boottime), read(ClockId::Realtime));
        OFFSET.apply(read(ClockId::RealtimeCoarse), read_both)
    }

    #[test]
    fn the_coarse_clock_counts_sleep_and_ignores_a_new_date() {
        const HOUR: u64 = 3_600_000_000_000;
        let offset = Offset(AtomicU64::new(0));
        let (mut exact, mut calendar) = (HOUR, 490_000 * HOUR);
        let steps =
            [(0, 0), (5_000, 5_000), (8 * HOUR, 8 * HOUR), (9, HOUR), (9, HOUR.wrapping_neg())];
        for (passed, calendar_moved) in steps {
            exact += passed;
            calendar = calendar.wrapping_add(calendar_moved);
            for _ in 0..2 {
                let reading = offset.apply(calendar, || (exact, calendar));
                assert!((exact - PERIOD_BITS..=exact).contains(&reading), "{reading} for {exact}");
            }
        }
    }
}
