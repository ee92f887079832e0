//! Going on without a store that cannot be opened.

use super::contract::Store;

/// A store, or the result of opening one.
pub trait IntoStore {
    /// The store's type.
    type Store: Store;

    /// The store, if it was opened. A failure is logged.
    fn into_store(self) -> Option<Self::Store>;
}

impl<S: Store> IntoStore for S {
    type Store = S;

    fn into_store(self) -> Option<S> {
        Some(self)
    }
}

impl<S: Store, E: std::fmt::Display> IntoStore for Result<S, E> {
    type Store = S;

    fn into_store(self) -> Option<S> {
        self.inspect_err(
            |error| tracing::error!(%error, "cannot open a store; going on without it"),
        )
        .ok()
    }
}
