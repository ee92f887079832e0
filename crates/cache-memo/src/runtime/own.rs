//! A cache that belongs to one function.

use std::any::{Any, TypeId};
use std::sync::OnceLock;

use cache_core::{Builder, Cache};

use super::erased::Erased;
use super::miss::Load;
use super::recipe::{Keys, Query, Recipe};
use super::shape::Values;
use super::{Miss, Shape};

/// The static inside a memoized function. Rust gives all instantiations of a generic function the
/// same static, so this is a list with one cache for each.
#[derive(Debug, Default)]
pub struct Site(OnceLock<Box<Instance>>);

#[derive(Debug)]
struct Instance {
    id: TypeId,
    cache: Erased,
    next: Site,
}

pub(super) type Configure<K, V> = fn(Builder<K, V>) -> Builder<K, V>;

impl Site {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// `I` is the type of a closure in the function, which differs between instantiations.
    #[inline]
    pub fn cache<P: Keys, W: Values, I>(
        &'static self,
        _instance: I,
        _proofs: (P, W),
        configure: Configure<P::Key, W::Value>,
    ) -> &'static Cache<P::Key, W::Value> {
        self.get::<I, _>(|| configure(Cache::builder()).build())
    }

    #[inline]
    pub(super) fn get<I, C: Any + Send + Sync>(&'static self, build: impl Fn() -> C) -> &'static C {
        let id = typeid::of::<I>();
        let first = self.0.get().and_then(|instance| instance.cache(id));
        first.unwrap_or_else(|| self.find_or_add(id, build))
    }

    #[cold]
    fn find_or_add<C: Any + Send + Sync>(
        &'static self,
        id: TypeId,
        build: impl Fn() -> C,
    ) -> &'static C {
        let mut site = self;
        loop {
            let instance = site.0.get().unwrap_or_else(|| {
                // The options are the user's code, so they run before the cell is locked.
                let cache = Erased::new(build());
                site.0.get_or_init(|| Box::new(Instance { id, cache, next: Self::new() }))
            });
            match instance.cache(id) {
                Some(cache) => return cache,
                None => site = &instance.next,
            }
        }
    }
}

impl Instance {
    #[inline]
    fn cache<C: Any>(&self, id: TypeId) -> Option<&C> {
        if self.id == id { self.cache.get() } else { None }
    }
}

#[expect(missing_debug_implementations)]
pub struct Own<P: Keys, W: Values>(&'static Cache<P::Key, W::Value>);

type OwnMiss<P, W> = Miss<P, W, <W as Values>::Value>;

impl<P: Keys, W: Values> Own<P, W> {
    #[inline]
    pub fn new(_proofs: (P, W), cache: &'static Cache<P::Key, W::Value>) -> Self {
        Self(cache)
    }

    pub fn cache(&self) -> &'static Cache<P::Key, W::Value> {
        self.0
    }

    pub fn key<A: ?Sized>(&self, arguments: &A) -> P::Key
    where
        P: Recipe<A>,
    {
        P::to_key(arguments)
    }

    /// The call's result on a hit.
    #[inline(always)]
    #[expect(
        clippy::inline_always,
        reason = "it has one caller, and a call costs a fifth of a hit"
    )]
    pub fn find<A: ?Sized, R, E>(
        &self,
        arguments: &A,
        shape: &Shape<R, W::Value, E>,
    ) -> Result<R, OwnMiss<P, W>>
    where
        P: Recipe<A>,
    {
        match self.0.get_fresh(&Query::<P, A>::new(arguments)) {
            Some(value) => Ok((shape.join)(Ok(value))),
            None => Err(Miss(Load::typed(self.0, self.key(arguments), false))),
        }
    }

    pub fn force<A: ?Sized>(&self, arguments: &A) -> OwnMiss<P, W>
    where
        P: Recipe<A>,
    {
        Miss(Load::typed(self.0, self.key(arguments), true))
    }

    pub fn invalidate<A: ?Sized>(&self, arguments: &A) -> bool
    where
        P: Recipe<A>,
    {
        self.0.remove(&Query::<P, A>::new(arguments)).is_some()
    }

    pub fn invalidate_tag(&self, tag: &str) {
        self.0.invalidate_tag(tag);
    }

    pub fn invalidate_all(&self) {
        self.0.clear();
    }
}
