//! The choices of one loading call.

use std::fmt;
use std::sync::Arc;

use super::waiters::SharedError;

/// How [`Cache::load_with`](crate::Cache::load_with) treats a key, where `E` is the loader's error.
/// The default is what [`Cache::load`](crate::Cache::load) does.
#[must_use]
pub struct LoadOptions<E> {
    pub(crate) is_reload: bool,
    pub(crate) shows_old: bool,
    pub(super) sharing: Option<Sharing<E>>,
}

type Sharing<E> = (fn(&E) -> SharedError, fn(&SharedError) -> Option<E>);

impl<E> LoadOptions<E> {
    /// The default.
    pub fn new() -> Self {
        Self { is_reload: false, shows_old: false, sharing: None }
    }

    /// Whether to run the loader even if the key has a value, as [`Cache::reload`](crate::Cache::reload)
    /// does.
    pub fn reload(self, is_reload: bool) -> Self {
        Self { is_reload, ..self }
    }

    /// What [`reload`](Self::reload) was given.
    pub fn is_reload(&self) -> bool {
        self.is_reload
    }

    /// Shares errors with the other callers of the key that do the same with the same type: when one
    /// loader fails, all who waited for it get a clone of its error, and run no loader of their own.
    pub fn share_errors(self) -> Self
    where
        E: Clone + Send + Sync + 'static,
    {
        let sharing: Sharing<E> =
            (|own| Arc::new(own.clone()), |other| other.downcast_ref().cloned());
        Self { sharing: Some(sharing), ..self }
    }

    /// The loader gets the value that it is to replace.
    pub(crate) fn showing_old(self) -> Self {
        Self { shows_old: true, ..self }
    }

    pub(super) fn share(&self, error: &E) -> Option<SharedError> {
        self.sharing.map(|(share, _)| share(error))
    }

    pub(crate) fn adopt(&self, error: &SharedError) -> Option<E> {
        self.sharing.and_then(|(_, adopt)| adopt(error))
    }
}

impl<E> Default for LoadOptions<E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<E> Clone for LoadOptions<E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<E> Copy for LoadOptions<E> {}

impl<E> fmt::Debug for LoadOptions<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadOptions")
            .field("reload", &self.is_reload)
            .field("share_errors", &self.sharing.is_some())
            .finish_non_exhaustive()
    }
}
