//! Shared by this workspace's stores, which are released together. Not public API.

use std::time::{Duration, SystemTime};

use cache_core::{Clock, Ttl};

pub use crate::codec::{Gaps, strictly, vet};
pub use crate::lock_file::LockFile;

/// Calendar time in nanoseconds since 1970. It stops in the year 2554.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Later than any time. Sums saturate to it.
    pub const NEVER: Self = Self(u64::MAX);

    pub fn now(clock: &dyn Clock) -> Self {
        clock.wall().into()
    }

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

/// An async call was made outside a tokio runtime, or during its shutdown.
#[derive(Debug)]
pub struct NoRuntime;

/// Runs `work` on tokio's blocking threads. A panic in it continues here.
///
/// # Errors
///
/// If there is no runtime to run it on.
#[cfg(feature = "tokio")]
pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, NoRuntime> {
    let runtime = tokio::runtime::Handle::try_current().map_err(|_| NoRuntime)?;
    runtime.spawn_blocking(work).await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => NoRuntime,
    })
}

/// A key as an error shows it: quoted, escaped and cut short.
pub fn brief(key: &str) -> String {
    match key.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &key[..end]),
        None => format!("{key:?}"),
    }
}

/// A store, or the result of opening one.
pub trait IntoStore {
    type Store: crate::Store;

    /// Logs a failure.
    fn into_store(self) -> Option<Self::Store>;
}

impl<S: crate::Store> IntoStore for S {
    type Store = S;

    fn into_store(self) -> Option<S> {
        Some(self)
    }
}

impl<S: crate::Store, E: std::fmt::Display> IntoStore for Result<S, E> {
    type Store = S;

    fn into_store(self) -> Option<S> {
        self.inspect_err(
            |error| tracing::error!(%error, "cannot open a store; going on without it"),
        )
        .ok()
    }
}

/// Logs that a memoized function goes on without its stores.
pub fn report_unstored(function: &str, why: &str) {
    tracing::error!(function, "results are kept in memory only: {why}");
}

/// Makes `text` a part of a name whose parts are joined by colons.
pub fn without_colons(text: &str) -> String {
    text.replace('%', "%25").replace(':', "%3A")
}

/// A number that no other process or call has.
pub fn unique() -> u128 {
    let half = || {
        u128::from(std::hash::BuildHasher::hash_one(
            &std::hash::RandomState::new(),
            std::process::id(),
        ))
    };
    half() << 64 | half()
}
