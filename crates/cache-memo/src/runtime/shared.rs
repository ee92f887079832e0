//! A cache that several functions use. Each key names its function, so they never mix.

use std::any::{Any, TypeId};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;

use cache_core::{Cache, Equivalent, Ttl};

use super::miss::{Load, Storing};
use super::recipe::{Key, Keys, Query, Recipe};
use super::shape::Values;
use super::{Miss, Shape};

/// A cache for the `cache` option of [`memoize`](crate::memoize): one limit, policy and set of
/// statistics for any number of functions, whatever their types.
pub type SharedCache = Cache<SharedKey, SharedValue>;

/// A function and its arguments, as a key of a [`SharedCache`].
#[derive(Clone)]
pub struct SharedKey {
    function: TypeId,
    arguments: Arc<dyn AnyKey>,
}

/// A function's result, as a value of a [`SharedCache`].
#[derive(Clone)]
pub struct SharedValue(Arc<dyn Any + Send + Sync>);

impl SharedKey {
    /// The arguments, if they make a key of type `K`.
    pub fn downcast_ref<K: Any>(&self) -> Option<&K> {
        (*self.arguments).as_any().downcast_ref()
    }
}

impl SharedValue {
    /// The value, if it is a `V`. It is for weighers and listeners.
    pub fn downcast_ref<V: Any>(&self) -> Option<&V> {
        self.0.downcast_ref()
    }
}

trait AnyKey: Send + Sync {
    fn as_any(&self) -> &dyn Any;
    fn equals(&self, other: &SharedKey) -> bool;
    fn hash_into(&self, state: &mut dyn Hasher);
}

impl<K: Key> AnyKey for K {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn equals(&self, other: &SharedKey) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn hash_into(&self, mut state: &mut dyn Hasher) {
        self.hash(&mut state);
    }
}

impl PartialEq for SharedKey {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function && (*self.arguments).equals(other)
    }
}

impl Eq for SharedKey {}

impl Hash for SharedKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.hash(state);
        (*self.arguments).hash_into(state);
    }
}

impl fmt::Debug for SharedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedKey").finish_non_exhaustive()
    }
}

impl fmt::Debug for SharedValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SharedValue").finish_non_exhaustive()
    }
}

impl Keys for SharedKey {
    type Key = Self;
}

/// Hashes as the `SharedKey` that it would make.
struct SharedQuery<'a, P, A: ?Sized>(TypeId, Query<'a, P, A>);

impl<P: Recipe<A>, A: ?Sized> Hash for SharedQuery<'_, P, A> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0, &self.1).hash(state);
    }
}

impl<P: Recipe<A>, A: ?Sized> Equivalent<SharedKey> for SharedQuery<'_, P, A> {
    fn equivalent(&self, key: &SharedKey) -> bool {
        self.0 == key.function
            && key.downcast_ref::<P::Key>().is_some_and(|key| self.1.equivalent(key))
    }
}

/// One function's part of a shared cache.
#[derive(Debug)]
pub struct SharedPlace<'a> {
    cache: &'a SharedCache,
    function: TypeId,
    ttl: fn() -> Option<Ttl>,
}

impl<'a> SharedPlace<'a> {
    /// `I` is the type of a closure in the function, which differs between instantiations.
    pub fn new<I>(_instance: I, cache: &'a SharedCache, ttl: fn() -> Option<Ttl>) -> Self {
        Self { cache, function: typeid::of::<I>(), ttl }
    }
}

/// It has the methods of [`Own`](super::Own). `W` is a proof only where values are involved.
#[derive(Debug)]
pub struct Shared<'a, P, W>(SharedPlace<'a>, PhantomData<(P, W)>);

type SharedMiss<W> = Miss<SharedKey, PhantomData<SharedValue>, <W as Values>::Value>;

impl<'a, P: Keys, W> Shared<'a, P, W> {
    pub fn new(_proofs: (P, W), place: SharedPlace<'a>) -> Self {
        Self(place, PhantomData)
    }

    pub fn cache(&self) -> &'a SharedCache {
        self.0.cache
    }

    fn query<'q, A: ?Sized>(&self, arguments: &'q A) -> SharedQuery<'q, P, A> {
        SharedQuery(self.0.function, Query::new(arguments))
    }

    pub fn key<A: ?Sized>(&self, arguments: &A) -> SharedKey
    where
        P: Recipe<A>,
    {
        SharedKey { function: self.0.function, arguments: Arc::new(P::to_key(arguments)) }
    }

    pub fn find<A: ?Sized, R, E>(
        &self,
        arguments: &A,
        shape: &Shape<R, W::Value, E>,
    ) -> Result<R, SharedMiss<W>>
    where
        P: Recipe<A>,
        W: Values,
    {
        match self.cache().get_fresh(&self.query(arguments)) {
            Some(value) => Ok((shape.join)(Ok(unwrap(value)))),
            None => Err(Miss(Load { forced: false, ..self.force(arguments).0 })),
        }
    }

    pub fn force<A: ?Sized>(&self, arguments: &A) -> SharedMiss<W>
    where
        P: Recipe<A>,
        W: Values,
    {
        let storing =
            Storing { wrap: |value| SharedValue(Arc::new(value)), unwrap, ttl: (self.0.ttl)() };
        Miss(Load { cache: self.cache().clone(), key: self.key(arguments), storing, forced: true })
    }

    pub fn invalidate<A: ?Sized>(&self, arguments: &A) -> bool
    where
        P: Recipe<A>,
    {
        self.cache().remove(&self.query(arguments)).is_some()
    }

    pub fn invalidate_tag(&self, tag: &str) {
        self.cache().invalidate_tag(tag);
    }

    pub fn invalidate_all(&self) {
        self.cache().remove_many(|key: &SharedKey| key.function == self.0.function);
    }
}

fn unwrap<V: Clone + Send + Sync + 'static>(value: SharedValue) -> V {
    let value = value.0.downcast();
    Arc::unwrap_or_clone(value.expect("a shared value was inserted under another function's key"))
}
