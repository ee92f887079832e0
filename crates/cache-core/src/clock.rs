//! Where time comes from.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::time::{Instant, SystemTime};

/// A source of time.
///
/// An implementation must be quick, must not panic, and must not call the cache it serves: it is
/// read while that cache is locked.
pub trait Clock: Send + Sync + 'static {
    /// Monotonic time, which decides lifetimes in memory. It must never go backwards.
    fn now(&self) -> Instant;

    /// Calendar time, for deadlines that outlive the process. It may jump either way.
    fn wall(&self) -> SystemTime;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Instant {
        (**self).now()
    }

    fn wall(&self) -> SystemTime {
        (**self).wall()
    }
}

/// The operating system's clocks, and the default.
///
/// Setting the date changes no lifetime in memory. Time that the machine spends asleep counts, so after a sleep
/// its [`now`](Clock::now) can be ahead of [`Instant::now`].
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        crate::system_time::now()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }
}

/// A clock that moves only when told to, for tests. Clones share one time.
///
/// ```
/// use std::time::Duration;
/// use cache_core::{Cache, ManualClock};
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder().ttl(Duration::from_secs(60)).clock(clock.clone()).build();
/// cache.insert("a", 1);
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get("a"), None);
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<Hands>);

#[derive(Debug)]
struct Hands {
    start: Instant,
    /// Nanoseconds since `start`.
    elapsed: AtomicU64,
    /// Nanoseconds since the Unix epoch.
    wall: AtomicU64,
}

const FIVE_CENTURIES: u64 = 500 * 365 * 86_400 * 1_000_000_000;

impl ManualClock {
    /// A clock stopped at the present moment.
    pub fn new() -> Self {
        let hands = Hands { start: Instant::now(), elapsed: 0.into(), wall: 0.into() };
        let clock = Self(Arc::new(hands));
        clock.set_wall(SystemTime::now());
        clock
    }

    /// Moves monotonic and calendar time forward. Each stops five centuries after its origin.
    pub fn advance(&self, by: Duration) {
        for hand in [&self.0.elapsed, &self.0.wall] {
            let later = |at| Some(bounded(by.saturating_add(Duration::from_nanos(at))));
            _ = hand.fetch_update(SeqCst, SeqCst, later);
        }
    }

    /// Sets calendar time alone, as an operator or NTP would. Times before 1970 count as 1970.
    pub fn set_wall(&self, to: SystemTime) {
        let since_epoch = to.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.0.wall.store(bounded(since_epoch), SeqCst);
    }
}

fn bounded(duration: Duration) -> u64 {
    duration.as_nanos().min(FIVE_CENTURIES.into()) as u64
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Instant {
        self.0.start + Duration::from_nanos(self.0.elapsed.load(SeqCst))
    }

    fn wall(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0.wall.load(SeqCst))
    }
}
