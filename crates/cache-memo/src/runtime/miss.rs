//! A call that has to go through the cache's loading.

use std::hash::Hash;

use cache_core::{Cache, Loaded, Ttl};

use super::Shape;
use super::recipe::Keys;
use super::shape::Values;

/// It owns its cache handle, so the body may consume or change the `self` that the cache came
/// from. The cache stores each `V` as an `S`.
#[derive(Debug)]
pub(crate) struct Load<K, S, V> {
    pub(crate) cache: Cache<K, S>,
    pub(crate) key: K,
    pub(crate) storing: Storing<S, V>,
    pub(crate) forced: bool,
}

#[derive(Debug)]
pub(crate) struct Storing<S, V> {
    pub(crate) wrap: fn(V) -> S,
    pub(crate) unwrap: fn(S) -> V,
    pub(crate) ttl: Option<Ttl>,
}

impl<S, V> Storing<S, V> {
    fn stored(&self, loaded: Loaded<V>) -> Loaded<S> {
        let tags = loaded.tags().to_vec();
        let stored = match (loaded.into_parts(), self.ttl) {
            ((value, false, _), _) => Loaded::uncached((self.wrap)(value)),
            ((value, ..), None) => Loaded::new((self.wrap)(value)),
            ((value, ..), Some(ttl)) => Loaded::with_ttl((self.wrap)(value), ttl),
        };
        stored.tagged(tags)
    }
}

impl<K, T> Load<K, T, T> {
    #[cold]
    pub(crate) fn typed(cache: &Cache<K, T>, key: K, forced: bool) -> Self {
        let storing = Storing { wrap: |value| value, unwrap: |value| value, ttl: None };
        Self { cache: cache.clone(), key, storing, forced }
    }
}

impl<K: Hash + Eq + Clone, S: Clone, V> Load<K, S, V> {
    #[inline(never)]
    pub(crate) fn load<R, E>(
        self,
        shape: &Shape<R, V, E>,
        keep: impl FnOnce(&V) -> Option<Vec<String>>,
        body: impl FnOnce() -> R,
    ) -> R {
        let Self { cache, key, storing, forced } = self;
        let loader = || shape.loaded(body(), keep).map(|loaded| storing.stored(loaded));
        let result = cache.load_with(key, shape.options.reload(forced), None, loader);
        (shape.join)(result.map(|fetched| (storing.unwrap)(fetched.value)))
    }

    pub(crate) async fn load_async<R, E>(
        self,
        shape: &Shape<R, V, E>,
        keep: impl FnOnce(&V) -> Option<Vec<String>>,
        body: impl Future<Output = R>,
    ) -> R {
        let Self { cache, key, storing, forced } = self;
        // Boxed, so that the futures it passes through do not each hold a copy of the body's.
        let loader =
            Box::pin(async { shape.loaded(body.await, keep).map(|it| storing.stored(it)) });
        let result = cache.load_with_async(key, shape.options.reload(forced), None, loader).await;
        (shape.join)(result.map(|fetched| (storing.unwrap)(fetched.value)))
    }
}

/// A `Load` whose bounds come from proofs.
#[expect(missing_debug_implementations)]
pub struct Miss<P: Keys, W: Values, V>(pub(super) Load<P::Key, W::Value, V>);

impl<P: Keys, W: Values, V> Miss<P, W, V> {
    pub fn cache(&self) -> Cache<P::Key, W::Value> {
        self.0.cache.clone()
    }

    pub fn key(&self) -> &P::Key {
        &self.0.key
    }

    pub fn load<R, E>(
        self,
        shape: &Shape<R, V, E>,
        keep: impl FnOnce(&V) -> Option<Vec<String>>,
        body: impl FnOnce() -> R,
    ) -> R {
        self.0.load(shape, keep, body)
    }

    pub fn load_async<R, E>(
        self,
        shape: &Shape<R, V, E>,
        keep: impl FnOnce(&V) -> Option<Vec<String>>,
        body: impl Future<Output = R>,
    ) -> impl Future<Output = R> {
        self.0.load_async(shape, keep, body)
    }
}
