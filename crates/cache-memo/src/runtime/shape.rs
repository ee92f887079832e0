//! Telling a `Result` from other return types by its type, so that an alias cannot hide one.

use std::any::type_name;
use std::marker::PhantomData;
use std::ops::Deref;

use cache_core::Loaded;
use cache_core::loading::LoadOptions;

/// Proof that a type can be cached.
pub trait Values: Send + Sync {
    type Value: Clone + Send + Sync + 'static;
}

impl<V: Clone + Send + Sync + 'static> Values for PhantomData<V> {
    type Value = V;
}

/// Gathers the bounds on a cached value.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached",
    label = "needs `Clone + Send + Sync + 'static`",
    note = "derive or require those traits, or return the value in an `Arc`"
)]
pub trait Cacheable {
    fn proof() -> impl Values<Value = Self>;
}

#[diagnostic::do_not_recommend]
impl<V: Clone + Send + Sync + 'static> Cacheable for V {
    #[inline]
    fn proof() -> impl Values<Value = V> {
        PhantomData
    }
}

#[inline]
pub fn values<V: Cacheable>(_: PhantomData<V>) -> impl Values<Value = V> {
    V::proof()
}

/// The error of a function that returns no `Result`.
#[derive(Debug)]
pub enum NoError {}

/// How a return type divides into a value to cache and an error to pass on.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a `Result`",
    note = "to cache the whole value, write `result = false`"
)]
pub trait Returns<const FALLIBLE: bool>: Sized {
    type Value;
    type Error;

    fn split(self) -> Result<Self::Value, Self::Error>;
    fn join(result: Result<Self::Value, Self::Error>) -> Self;
}

impl<R> Returns<false> for R {
    type Value = R;
    type Error = NoError;

    fn split(self) -> Result<R, NoError> {
        Ok(self)
    }

    #[inline]
    fn join(Ok(value): Result<R, NoError>) -> R {
        value
    }
}

#[diagnostic::do_not_recommend]
impl<T, E> Returns<true> for Result<T, E> {
    type Value = T;
    type Error = E;

    fn split(self) -> Self {
        self
    }

    #[inline]
    fn join(result: Self) -> Self {
        result
    }
}

/// One choice of [`Returns`], as a value that type inference can carry.
#[derive(Debug)]
pub struct Shape<R, V, E> {
    pub(crate) split: fn(R) -> Result<V, E>,
    pub(crate) join: fn(Result<V, E>) -> R,
    /// True if it could be an error for all that the compiler could see, and must not be cached.
    is_suspect: fn() -> bool,
    pub(crate) options: LoadOptions<E>,
    /// Set if errors are shared.
    pub(crate) clone_error: Option<fn(&E) -> E>,
}

impl<R, V, E> Clone for Shape<R, V, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, V, E> Copy for Shape<R, V, E> {}

impl<R, V, E> Shape<R, V, E> {
    #[inline]
    pub(crate) fn of<const FALLIBLE: bool>() -> Self
    where
        R: Returns<FALLIBLE, Value = V, Error = E>,
    {
        let (options, clone_error) = (LoadOptions::new(), None);
        Self { split: R::split, join: R::join, is_suspect: || false, options, clone_error }
    }

    /// What the cache is to do with the body's result.
    pub(crate) fn loaded(
        &self,
        result: R,
        keep: impl FnOnce(&V) -> Option<Vec<String>>,
    ) -> Result<Loaded<V>, E> {
        let value = (self.split)(result)?;
        Ok(match if (self.is_suspect)() { None } else { keep(&value) } {
            Some(tags) => Loaded::new(value).tagged(tags),
            None => Loaded::uncached(value),
        })
    }

    /// Gives the tags of a value that is to be cached. `holds` says whether the key still describes the inputs.
    #[inline]
    pub fn keep<F: FnOnce(&V) -> bool, H: FnOnce() -> bool, T: FnOnce(&V) -> Vec<String>>(
        &self,
        cache_if: F,
        holds: H,
        tags: T,
    ) -> impl FnOnce(&V) -> Option<Vec<String>> + use<R, V, E, F, H, T> {
        move |value| (cache_if(value) && holds()).then(|| tags(value))
    }

    /// Names the value's type for inference.
    #[inline]
    pub fn value(&self) -> PhantomData<V> {
        PhantomData
    }
}

#[inline]
pub fn plain<R>() -> Shape<R, R, NoError> {
    Shape::of::<false>()
}

#[inline]
pub fn fallible<R: Returns<true>>() -> Shape<R, R::Value, R::Error> {
    Shape::of::<true>()
}

#[diagnostic::on_unimplemented(
    message = "this function's errors cannot be shared",
    label = "needs a `Result` whose error is `Clone + Send + Sync + 'static`",
    note = "`share_errors` and `retry_after` give one error to many callers; return it in an `Arc`"
)]
pub trait SharedError: Sized {
    fn share<R, V>(shape: Shape<R, V, Self>) -> Shape<R, V, Self>;
}

#[diagnostic::do_not_recommend]
impl<E: Clone + Send + Sync + 'static> SharedError for E {
    #[inline]
    fn share<R, V>(shape: Shape<R, V, E>) -> Shape<R, V, E> {
        Shape { options: shape.options.share_errors(), clone_error: Some(E::clone), ..shape }
    }
}

#[inline]
pub fn sharing<R, V, E: SharedError>(shape: Shape<R, V, E>) -> Shape<R, V, E> {
    E::share(shape)
}

/// Has one `shape` and `IS_RESULT` for results, which hide the fallbacks for other types.
#[derive(Debug)]
pub struct Probe<R>(Fallback<R>);

#[derive(Debug)]
pub struct Fallback<R>(PhantomData<R>);

impl<R> Probe<R> {
    pub const NEW: Self = Self(Fallback(PhantomData));
}

impl<T, E> Probe<Result<T, E>> {
    pub const IS_RESULT: bool = true;

    #[inline]
    pub fn shape(&self) -> Shape<Result<T, E>, T, E> {
        fallible()
    }
}

impl<R> Deref for Probe<R> {
    type Target = Fallback<R>;

    #[inline]
    fn deref(&self) -> &Fallback<R> {
        &self.0
    }
}

impl<R> Fallback<R> {
    #[expect(clippy::unused_self, reason = "method lookup is what picks it")]
    #[inline]
    pub fn shape(&self) -> Shape<R, R, NoError> {
        seemingly_plain()
    }
}

pub trait NotResult {
    const IS_RESULT: bool = false;
}

impl<R> NotResult for Probe<R> {}

#[diagnostic::on_unimplemented(
    message = "this return type is a `Result` under another name",
    label = "its errors must not be cached",
    note = "write `#[memoize(result)]`: here the helpers' signatures cannot see through the alias"
)]
pub trait IsNoError {}

#[diagnostic::do_not_recommend]
impl IsNoError for NoError {}

/// For a function whose helpers had to assume that it returns no `Result`.
#[inline]
pub fn not_an_alias<R, V, E: IsNoError>(_: &Shape<R, V, E>) -> Shape<R, R, NoError> {
    seemingly_plain()
}

/// A type parameter or an associated type may yet turn out to be a `Result`. Only its name tells.
#[inline]
fn seemingly_plain<R>() -> Shape<R, R, NoError> {
    let is_suspect = || {
        let stem = |name: &'static str| name.split('<').next();
        stem(type_name::<R>()) == stem(type_name::<Result<(), ()>>())
    };
    Shape { is_suspect, ..plain() }
}
