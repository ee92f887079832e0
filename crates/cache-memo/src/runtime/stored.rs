//! A function's cache with stores under it.

use std::any::{TypeId, type_name};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::{Mutex, PoisonError};

use cache_core::Cache;
use cache_tier::TieredBuilder;
use cache_tier::store_kit::IntoStore;
pub use cache_tier::{TierError, Tiered};

use super::own::Configure;
use super::recipe::{Keys, Query, Recipe};
use super::storable::Storable;
pub use super::storable::storable;
use super::{Shape, Site};

type Tiers<K, V> = fn(TieredBuilder<K, V>) -> TieredBuilder<K, V>;

impl Site {
    pub fn tiered<P: Keys, W: Storable, I>(
        &'static self,
        _instance: I,
        _proofs: (P, W),
        memory: Configure<W::Key, W::Value>,
        tiers: Tiers<W::Key, W::Value>,
    ) -> &'static Tiered<W::Key, W::Value> {
        self.get::<I, _>(|| {
            let builder = Tiered::builder(memory(Cache::builder()).build());
            match own_path(type_name::<I>(), typeid::of::<I>()) {
                Ok(path) => tiers(builder.namespace(path)),
                Err(why) => {
                    let function = type_name::<I>();
                    tracing::error!(function, "results are kept in memory only: {why}");
                    builder.namespace("")
                }
            }
            .build()
        })
    }
}

/// A path that no other function or instantiation has, or why there is none.
///
/// The digest of the source is not enough to let two functions share one: their text may be the same and use
/// different constants, and a result with a `version`, or from an earlier release, has no digest.
fn own_path(closure: &str, id: TypeId) -> Result<String, &'static str> {
    static TAKEN: Mutex<BTreeMap<String, TypeId>> = Mutex::new(BTreeMap::new());
    // All the closures and async blocks of one function have one name.
    if ["}}>", "}},", "}})", "}}]", "}};"].iter().any(|end| closure.contains(end)) {
        return Err("a type parameter is a closure or a future, which has no name of its own");
    }
    let path = function_path(closure);
    let owner =
        *TAKEN.lock().unwrap_or_else(PoisonError::into_inner).entry(path.clone()).or_insert(id);
    (owner == id).then_some(path).ok_or("another function has the same path; rename one of them")
}

/// From the name of a closure in the function or its helper. Unlike `module_path!`, that includes
/// the enclosing type or function, and the type parameters.
fn function_path(closure: &str) -> String {
    let path = closure.replace("::{{closure}}", "").replace("::__place", "").replace("::", "/");
    // A method's helper is `__NAME_place`, and having helpers must not change the path.
    let helper = path
        .rsplit_once("/__")
        .and_then(|(owner, rest)| Some((owner, rest.rsplit_once("_place")?)));
    match helper {
        Some((owner, (name, types))) if types.is_empty() || types.starts_with('<') => {
            format!("{owner}/{name}{types}")
        }
        _ => path,
    }
}

pub fn add<K, V>(builder: TieredBuilder<K, V>, store: impl IntoStore) -> TieredBuilder<K, V> {
    builder.store_if_open(store)
}

/// It has the methods of [`Own`](super::Own).
#[expect(missing_debug_implementations)]
pub struct Stored<P, W: Storable>(&'static Tiered<W::Key, W::Value>, PhantomData<P>);

impl<P: Keys, W: Storable> Stored<P, W> {
    pub fn new(_proofs: (P, W), cache: &'static Tiered<W::Key, W::Value>) -> Self {
        Self(cache, PhantomData)
    }

    pub fn cache(&self) -> &'static Tiered<W::Key, W::Value> {
        self.0
    }

    pub fn key<A: ?Sized>(&self, arguments: &A) -> W::Key
    where
        P: Recipe<A, Key = W::Key>,
    {
        P::to_key(arguments)
    }

    pub fn find<A: ?Sized, R, E>(
        &self,
        arguments: &A,
        shape: &Shape<R, W::Value, E>,
    ) -> Result<R, Miss<W>>
    where
        P: Recipe<A, Key = W::Key>,
    {
        let hit = self.0.memory().get_fresh(&Query::<P, A>::new(arguments));
        hit.map(|value| (shape.join)(Ok(value)))
            .ok_or_else(|| Miss { forced: false, ..self.force(arguments) })
    }

    pub fn force<A: ?Sized>(&self, arguments: &A) -> Miss<W>
    where
        P: Recipe<A, Key = W::Key>,
    {
        Miss { cache: self.0, key: self.key(arguments), forced: true }
    }

    pub fn invalidate<A: ?Sized>(&self, arguments: &A) -> Result<bool, TierError>
    where
        P: Recipe<A, Key = W::Key>,
    {
        self.0.remove(&self.key(arguments))
    }

    pub fn invalidate_tag(&self, tag: &str) -> Result<(), TierError> {
        self.0.invalidate_tag(tag)
    }

    pub fn invalidate_all(&self) -> Result<(), TierError> {
        self.0.clear()
    }
}

#[expect(missing_debug_implementations)]
pub struct Miss<W: Storable> {
    cache: &'static Tiered<W::Key, W::Value>,
    key: W::Key,
    forced: bool,
}

impl<W: Storable> Miss<W> {
    pub fn cache(&self) -> Tiered<W::Key, W::Value> {
        self.cache.clone()
    }

    pub fn key(&self) -> &W::Key {
        &self.key
    }

    pub fn load<R, E>(
        self,
        shape: &Shape<R, W::Value, E>,
        keep: impl FnOnce(&W::Value) -> Option<Vec<String>>,
        body: impl FnOnce() -> R,
    ) -> R {
        let (options, loader) = (shape.options.reload(self.forced), || shape.loaded(body(), keep));
        (shape.join)(self.cache.load_with(self.key, options, loader))
    }

    #[cfg(feature = "tokio")]
    pub async fn load_async<R, E>(
        self,
        shape: &Shape<R, W::Value, E>,
        keep: impl FnOnce(&W::Value) -> Option<Vec<String>>,
        body: impl Future<Output = R>,
    ) -> R {
        let loader = Box::pin(async { shape.loaded(body.await, keep) });
        (shape.join)(
            self.cache.load_with_async(self.key, shape.options.reload(self.forced), loader).await,
        )
    }
}
