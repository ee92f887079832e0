//! How borrowed arguments stand in for a key, so that a hit builds none.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::ops::Deref;

use cache_core::Equivalent;

/// What a cache asks of its keys.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

/// Proof that a type can be a key.
pub trait Keys: Send + Sync {
    type Key: Key;
}

/// Treats an `A` as the key it would make. `hash` must feed the hasher as that key does.
pub trait Recipe<A: ?Sized>: Keys {
    fn hash<H: Hasher>(argument: &A, state: &mut H);
    fn matches(argument: &A, key: &Self::Key) -> bool;
    fn to_key(argument: &A) -> Self::Key;
}

/// Arguments, in the form that the cache looks up.
pub(super) struct Query<'a, P, A: ?Sized>(&'a A, PhantomData<P>);

impl<'a, P, A: ?Sized> Query<'a, P, A> {
    #[inline]
    pub(super) fn new(arguments: &'a A) -> Self {
        Self(arguments, PhantomData)
    }
}

impl<P: Recipe<A>, A: ?Sized> Hash for Query<'_, P, A> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        P::hash(self.0, state);
    }
}

impl<P: Recipe<A>, A: ?Sized> Equivalent<P::Key> for Query<'_, P, A> {
    #[inline]
    fn equivalent(&self, key: &P::Key) -> bool {
        P::matches(self.0, key)
    }
}

/// Gathers the bounds on an argument that is stored as a `K`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a memoized function's key",
    label = "needs `Hash + Eq + Clone + Send + Sync + 'static`",
    note = "derive or require those traits, key on its serde form with `serialize(name)`, leave it out with `skip(name)`, or build a key with `key: Type = expression`"
)]
pub trait KeyPart<K> {
    fn recipe() -> impl Recipe<Self, Key = K>;
}

#[diagnostic::do_not_recommend]
impl<T: Hash + Eq + ToOwned<Owned = K> + ?Sized, K: Key + Borrow<T>> KeyPart<K> for T {
    #[inline]
    fn recipe() -> impl Recipe<Self, Key = K> {
        Whole(PhantomData)
    }
}

/// The recipe for an argument that can be compared with its owned form.
#[inline]
pub fn whole<T: KeyPart<K> + ?Sized, K>() -> impl Recipe<T, Key = K> {
    T::recipe()
}

struct Whole<K>(PhantomData<K>);

impl<K: Key> Keys for Whole<K> {
    type Key = K;
}

impl<T: Hash + Eq + ToOwned<Owned = K> + ?Sized, K: Key + Borrow<T>> Recipe<T> for Whole<K> {
    #[inline]
    fn hash<H: Hasher>(argument: &T, state: &mut H) {
        argument.hash(state);
    }

    #[inline]
    fn matches(argument: &T, key: &K) -> bool {
        *argument == *key.borrow()
    }

    fn to_key(argument: &T) -> K {
        argument.to_owned()
    }
}

/// Looks through a reference or a `Cow`.
#[derive(Debug)]
pub struct Behind<P>(pub P);

impl<P: Keys> Keys for Behind<P> {
    type Key = P::Key;
}

impl<A: Deref, P: Recipe<A::Target>> Recipe<A> for Behind<P> {
    #[inline]
    fn hash<H: Hasher>(argument: &A, state: &mut H) {
        P::hash(argument, state);
    }

    #[inline]
    fn matches(argument: &A, key: &P::Key) -> bool {
        P::matches(argument, key)
    }

    fn to_key(argument: &A) -> P::Key {
        P::to_key(argument)
    }
}

/// For an `Option` whose content borrows.
#[derive(Debug)]
pub struct Maybe<P>(pub P);

impl<P: Keys> Keys for Maybe<P> {
    type Key = Option<P::Key>;
}

impl<A, P: Recipe<A>> Recipe<Option<A>> for Maybe<P> {
    #[inline]
    fn hash<H: Hasher>(argument: &Option<A>, state: &mut H) {
        argument.as_ref().map(Query::<P, A>::new).hash(state);
    }

    #[inline]
    fn matches(argument: &Option<A>, key: &Self::Key) -> bool {
        match (argument, key) {
            (Some(argument), Some(key)) => P::matches(argument, key),
            _ => argument.is_none() && key.is_none(),
        }
    }

    fn to_key(argument: &Option<A>) -> Self::Key {
        argument.as_ref().map(P::to_key)
    }
}

/// For a slice, array or `Vec` whose items borrow.
#[derive(Debug)]
pub struct List<P>(pub P);

impl<P: Keys> Keys for List<P> {
    type Key = Vec<P::Key>;
}

macro_rules! lists {
    ($([$($generics:tt)*] $list:ty;)+) => {$(
        impl<A, P: Recipe<A>, $($generics)*> Recipe<$list> for List<P> {
            fn hash<H: Hasher>(items: &$list, state: &mut H) {
                items.len().hash(state);
                for item in items {
                    P::hash(item, state);
                }
            }

            fn matches(items: &$list, keys: &Self::Key) -> bool {
                items.len() == keys.len() && items.iter().zip(keys).all(|(item, key)| P::matches(item, key))
            }

            fn to_key(items: &$list) -> Self::Key {
                items.iter().map(P::to_key).collect()
            }
        }
    )+};
}
lists! {
    [] [A];
    [] Vec<A>;
    [const N: usize] [A; N];
}

/// Implements the tuple of the parts so far, then adds one.
macro_rules! tuples {
    ([$(($part:ident $argument:ident $index:tt))+] $($next:tt $($rest:tt)*)?) => {
        impl<$($part: Keys),+> Keys for ($($part,)+) {
            type Key = ($($part::Key,)+);
        }

        impl<$($argument, $part: Recipe<$argument>),+> Recipe<($($argument,)+)> for ($($part,)+) {
            #[inline]
            fn hash<H: Hasher>(arguments: &($($argument,)+), state: &mut H) {
                $($part::hash(&arguments.$index, state);)+
            }

            #[inline]
            fn matches(arguments: &($($argument,)+), key: &Self::Key) -> bool {
                $($part::matches(&arguments.$index, &key.$index))&&+
            }

            fn to_key(arguments: &($($argument,)+)) -> Self::Key {
                ($($part::to_key(&arguments.$index),)+)
            }
        }

        tuples!(@next [$(($part $argument $index))+] $($next $($rest)*)?);
    };
    (@next [$($done:tt)+] $next:tt $($rest:tt)*) => { tuples!([$($done)+ $next] $($rest)*); };
    (@next $done:tt) => {};
}
tuples! {
    [(P0 A0 0)] (P1 A1 1) (P2 A2 2) (P3 A3 3) (P4 A4 4) (P5 A5 5) (P6 A6 6) (P7 A7 7) (P8 A8 8)
    (P9 A9 9) (P10 A10 10) (P11 A11 11)
}
