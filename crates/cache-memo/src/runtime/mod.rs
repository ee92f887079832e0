//! What `#[memoize]` expands to. None of it is public API: the macro crate's version is pinned
//! to this one's.
//!
//! A key or value type's bounds are checked in one place, `whole` or `values`, which returns an
//! opaque proof of them. Everything else asks only for the proof. That is what gives the user one
//! error for an unfit type, not one for each bound in each helper.

#![allow(opaque_hidden_inferred_bound, reason = "that is how the proofs work")]

mod background;
mod erased;
pub(crate) mod miss;
mod own;
mod recipe;
pub(crate) mod shape;
pub(crate) mod shared;
#[cfg(feature = "store")]
mod storable;
#[cfg(feature = "store")]
pub mod stored;

pub use std::borrow::ToOwned;
pub use std::boxed::Box;
pub use std::marker::PhantomData;
pub use std::option::Option::{self, None, Some};
pub use std::result::Result::{self, Err, Ok};
pub use std::string::String;
pub use std::time::Duration;
pub use std::vec::Vec;

pub use background::{Answer, Job, Moved, lent};
pub use cache_core::{Cache, Policy, Ttl};
pub use miss::Miss;
pub use own::{Own, Site};
pub use recipe::{Behind, List, Maybe, whole};
pub use shape::{NotResult, Probe, Returns, Shape, fallible, not_an_alias, plain, sharing, values};
pub use shared::{Shared, SharedCache, SharedKey, SharedPlace};

pub use crate::files::{Files, path};
pub use crate::fingerprint::Fingerprint;
#[cfg(feature = "store")]
pub use crate::fingerprint::serialized;

/// Gives a custom key's expression its declared type.
#[inline]
pub fn typed<T: ?Sized>(key: &T) -> &T {
    key
}

pub fn tags(tags: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    tags.into_iter().map(|tag| tag.as_ref().to_owned()).collect()
}

/// Calls a body that may move or change what it captures.
#[inline]
pub fn once<R>(body: impl FnOnce() -> R) -> R {
    body()
}

/// Declares the type that holds a free function's helpers. An `impl` block admits no such item,
/// and the compiler's error there quotes this macro's name, which is the only way to give advice.
#[doc(hidden)]
#[macro_export]
macro_rules! inside_an_impl_block_add_the_option_associated {
    ($summary:literal $visibility:vis $name:ident) => {
        #[doc = $summary]
        #[allow(non_camel_case_types, dead_code)]
        #[derive(Clone, Copy, Debug)]
        $visibility enum $name {}
    };
}
pub use inside_an_impl_block_add_the_option_associated;
