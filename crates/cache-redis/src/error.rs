//! What can go wrong.

pub(crate) type Result<T, E = RedisError> = std::result::Result<T, E>;

/// Why a [`RedisStore`](crate::RedisStore) failed. It never holds a key, a value or a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RedisError {
    /// The URL or the certificates are wrong. The URL is not quoted, since it may have a password.
    #[error("bad Redis settings: {0}")]
    Settings(String),
    /// The server could not be reached, did not answer in time, or refused the password.
    #[error("cannot use Redis at {address}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// Its host and port.
        address: String,
        /// What happened.
        cause: String,
    },
    /// The server timed out a moment ago, so it was not tried.
    #[error("Redis at {address} timed out a moment ago, and is being left alone")]
    #[non_exhaustive]
    CircuitOpen {
        /// Its host and port.
        address: String,
    },
    /// The server answered with an error, as when it is out of memory. Its own words may quote a key, so they
    /// are only logged, at debug level.
    #[error("Redis refused: {0}")]
    Refused(String),
}
