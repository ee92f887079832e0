//! Going on without a store that cannot be opened.

use cache_core::Ttl;

use super::call::{Answer, Call};
use super::contract::{Record, Store, StoreError};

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

/// Stands in the place of a store that could not be opened. Every call fails.
pub(crate) struct Unopened;

impl Unopened {
    pub(crate) const NAME: &str = "unopened";
}

fn refusal<T>() -> Result<T, StoreError> {
    Err("it could not be opened, and may still have old values".into())
}

impl Store for Unopened {
    fn name(&self) -> &'static str {
        Self::NAME
    }

    fn get(&self, _: &str) -> Result<Option<Record>, StoreError> {
        refusal()
    }

    fn insert(&self, _: &str, _: &[u8], _: Ttl) -> Result<(), StoreError> {
        refusal()
    }

    fn remove(&self, _: &str) -> Result<bool, StoreError> {
        refusal()
    }

    fn keys(&self, _: &str) -> Result<Vec<String>, StoreError> {
        refusal()
    }

    fn has_logs(&self) -> bool {
        true
    }

    fn execute(&self, _: &[Call]) -> Result<Vec<Answer>, StoreError> {
        refusal()
    }
}
