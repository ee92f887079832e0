//! Picking keys by list, pattern or predicate.

#[cfg(feature = "glob")]
mod glob;

use std::collections::{BTreeSet, HashSet};
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(feature = "glob")]
pub use glob::{Glob, GlobError};

pub(crate) use sealed::Visitor;

use equivalent::Equivalent;

mod sealed {
    use super::{Equivalent, Hash};

    /// What a cache does with the keys that a selector picks.
    pub trait Visitor<K> {
        /// The cache's keys for which `keep`, which runs under a lock, is true.
        fn candidates(&self, keep: impl Fn(&K) -> bool) -> Vec<K>;

        fn visit<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q);
    }

    pub trait Select<K> {
        fn select(self, visitor: &mut impl Visitor<K>);
    }

    /// An item of a list of keys.
    pub trait Listed<K> {
        fn show_to(&self, visitor: &mut impl Visitor<K>);
    }
}
use sealed::{Listed, Select};

/// Picks keys for [`get_many`](crate::Cache::get_many) and
/// [`remove_many`](crate::Cache::remove_many). It is implemented for:
///
/// - a list: an array, slice, `Vec` or set of keys, of references to keys, or of `&str`, `&[T]`
///   or `&Path` where the keys own those;
/// - `&Glob` and `&Regex`, where keys are text. A regex matches anywhere in the key unless it is
///   anchored;
/// - a predicate, `FnMut(&K) -> bool`, which runs unlocked. Spell out its argument's type.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not select keys of type `{K}`",
    note = "pass a list of keys (collect an iterator first), a `&Glob`, a `&Regex` or a closure `|key: &{K}| ..`"
)]
pub trait Selector<K>: Select<K> {}

#[diagnostic::do_not_recommend]
impl<K, T: Select<K>> Selector<K> for T {}

impl<K: Hash + Eq, F: FnMut(&K) -> bool> Select<K> for F {
    fn select(mut self, visitor: &mut impl Visitor<K>) {
        for key in visitor.candidates(|_| true).iter().filter(|key| self(key)) {
            visitor.visit(key);
        }
    }
}

#[cfg(any(feature = "glob", feature = "regex"))]
macro_rules! pattern {
    ($pattern:ty) => {
        impl<K: Hash + Eq + AsRef<str>> Select<K> for &$pattern {
            fn select(self, visitor: &mut impl Visitor<K>) {
                visitor.candidates(|key| self.is_match(key.as_ref())).select(visitor);
            }
        }
    };
}
#[cfg(feature = "glob")]
pattern!(Glob);
#[cfg(feature = "regex")]
pattern!(regex::Regex);

macro_rules! lists {
    ($([$($generics:tt)*] $list:ty;)*) => {$(
        impl<K, T: Listed<K>, $($generics)*> Select<K> for $list {
            fn select(self, visitor: &mut impl Visitor<K>) {
                for key in self.iter() {
                    key.show_to(visitor);
                }
            }
        }
    )*};
}
lists! {
    [] &[T];
    [const N: usize] [T; N];
    [const N: usize] &[T; N];
    [] Vec<T>;
    [] &Vec<T>;
    [S] &HashSet<T, S>;
    [S] HashSet<T, S>;
    [] &BTreeSet<T>;
    [] BTreeSet<T>;
}

impl<K: Hash + Eq> Listed<K> for K {
    fn show_to(&self, visitor: &mut impl Visitor<K>) {
        visitor.visit(self);
    }
}

macro_rules! borrowed {
    ($([$($generics:tt)*] $borrowed:ty => $key:ty;)*) => {$(
        impl<$($generics)*> Listed<$key> for &$borrowed {
            fn show_to(&self, visitor: &mut impl Visitor<$key>) {
                visitor.visit::<$borrowed>(self);
            }
        }
    )*};
}
borrowed! {
    [K: Hash + Eq] K => K;
    [] str => String;
    [] str => Box<str>;
    [] str => Arc<str>;
    [T: Hash + Eq] [T] => Vec<T>;
    [] Path => PathBuf;
}
