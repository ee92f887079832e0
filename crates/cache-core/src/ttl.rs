//! How long an entry lives.

use std::time::Duration;

/// How long an entry lives, counted from its write. Reads do not extend it.
///
/// A zero duration means already dead, never "for ever". Durations of several centuries are the
/// same as [`Ttl::Never`]. Lifetimes are ordered from the shortest to `Never`.
///
/// ```
/// use std::time::Duration;
/// use cache_core::Ttl;
///
/// let minute = Ttl::from(Duration::from_secs(60));
/// assert_eq!(minute.min(Ttl::Never), minute);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Ttl {
    /// The entry is dead once this much time has passed.
    After(Duration),
    /// The entry has no deadline, though it can still be evicted or idle out.
    #[default]
    Never,
}

impl From<Duration> for Ttl {
    fn from(duration: Duration) -> Self {
        Self::After(duration)
    }
}

impl Ttl {
    /// This lifetime less a random share of it, of up to `jitter`. A jitter above 1 counts as 1, and one
    /// that is negative or not a number as 0.
    #[must_use]
    pub fn jittered(self, jitter: f64) -> Self {
        match self {
            Self::After(ttl) if jitter > 0.0 => {
                let cut = ttl.as_secs_f64() * jitter.min(1.0) * fastrand::f64();
                Self::After(
                    ttl.saturating_sub(Duration::try_from_secs_f64(cut).unwrap_or_default()),
                )
            }
            _ => self,
        }
    }
}
