//! A function whose body runs apart from its caller, so that it can time out or refresh unawaited.

use std::borrow::Borrow;
use std::sync::{Arc, Mutex, PoisonError};

use cache_core::loading::Loader;
use cache_core::{DefaultHashBuilder, LoadError, LoadTarget, LoadingBuilder, LoadingCache};

use super::recipe::Key;
use super::{Shape, Site};

/// High enough that giving a function a timeout seldom also limits its callers.
const MAX_CONCURRENT_LOADS: usize = 1_024;

/// Gathers the bounds on an argument that the body takes to another thread.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an argument of a function that runs in the background",
    label = "needs `Clone + Send + Sync + 'static`",
    note = "with a timeout, `retry_after` or `background_refresh` the body may outlive the call; pass an `Arc`"
)]
pub trait Movable: Sized {
    fn moved(&self) -> Moved<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> Movable for T {
    fn moved(&self) -> Moved<Self> {
        let own = self.clone();
        Moved(Box::new(move || own.clone()))
    }
}

/// Gives a copy of an argument for each run of the body.
#[expect(missing_debug_implementations)]
pub struct Moved<T>(Box<dyn Fn() -> T + Send + Sync>);

impl<T> Moved<T> {
    pub fn new(argument: &T) -> Self
    where
        T: Movable,
    {
        T::moved(argument)
    }

    pub fn copy(&self) -> T {
        (self.0)()
    }
}

/// Lends out the owned form of an argument that was a reference.
pub fn lent<T: ToOwned + ?Sized>(owned: &T::Owned) -> &T {
    owned.borrow()
}

/// One call's body with its arguments, which gives a `T`, and the function's `cache_if`.
#[expect(missing_debug_implementations)]
pub struct Job<T, V>(Arc<dyn Fn() -> T + Send + Sync>, Keep<V>);

/// Gives the tags of a value that is to be cached.
type Keep<V> = Arc<dyn Fn(&V) -> Option<Vec<String>> + Send + Sync>;

impl<T, V: 'static> Job<T, V> {
    pub fn new<R, E>(
        _: &Shape<R, V, E>,
        cache_if: fn(&V) -> bool,
        holds: impl Fn() -> bool + Send + Sync + 'static,
        tags: impl Fn(&V) -> Vec<String> + Send + Sync + 'static,
        body: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        let keep = move |value: &V| (cache_if(value) && holds()).then(|| tags(value));
        Self(Arc::new(body), Arc::new(keep))
    }

    pub fn run(&self) -> T {
        (self.0)()
    }

    pub fn keep(&self) -> impl FnOnce(&V) -> Option<Vec<String>> {
        &*self.1
    }
}

/// An error on its way to the callers. Unless errors are shared, its one caller takes it out.
type Message<E> = Mutex<Option<E>>;

type Configure<K, V, E> = fn(LoadingBuilder<K, V, Message<E>>) -> LoadingBuilder<K, V, Message<E>>;

#[derive(Debug)]
pub struct Background<K: 'static, V: 'static, E: 'static>(&'static LoadingCache<K, V, Message<E>>);

#[derive(Debug)]
pub enum Answer<R> {
    Returned(R),
    /// Without `on_timeout` this is after a minute, and the caller goes on as if it were `NotRun`.
    TimedOut,
    /// The body could not run in the background, so the caller runs it.
    NotRun,
}

impl Site {
    pub fn background<I, K: Key, V: Clone + Send + Sync, R, E: Send>(
        &'static self,
        _instance: I,
        cache: &(impl LoadTarget<K, V, Message<E>, DefaultHashBuilder> + Clone),
        shape: &Shape<R, V, E>,
        configure: Configure<K, V, E>,
    ) -> Background<K, V, E> {
        Background(self.get::<I, _>(|| {
            let builder = LoadingCache::builder(cache.clone())
                .max_concurrent_loads(MAX_CONCURRENT_LOADS)
                .max_queued_loads(usize::MAX)
                .share_errors(shape.clone_error.is_some());
            configure(builder).build_with(Loader::default())
        }))
    }
}

impl<K: Key, V: Clone + Send + Sync, E: Send> Background<K, V, E> {
    pub fn call<R: 'static>(&self, key: &K, shape: &Shape<R, V, E>, job: &Job<R, V>) -> Answer<R> {
        let (shape, body, keep) = (*shape, job.0.clone(), job.1.clone());
        let loader = Loader::new(move |_| shape.loaded(body(), &*keep).map_err(message));
        answer(self.0.with_loader(loader).get(key), &shape)
    }

    pub async fn call_async<R: 'static>(
        &self,
        key: &K,
        shape: &Shape<R, V, E>,
        job: &Job<impl Future<Output = R> + Send + 'static, V>,
    ) -> Answer<R> {
        let (shape, body, keep) = (*shape, job.0.clone(), job.1.clone());
        let loader = Loader::new_async(move |_| {
            let (running, keep) = (body(), keep.clone());
            async move { shape.loaded(running.await, &*keep).map_err(message) }
        });
        answer(self.0.with_loader(loader).get_async(key).await, &shape)
    }
}

fn message<E>(error: E) -> Message<E> {
    Mutex::new(Some(error))
}

fn answer<R, V, E>(result: Result<V, LoadError<Message<E>>>, shape: &Shape<R, V, E>) -> Answer<R> {
    let result = match result {
        Ok(value) => Some(Ok(value)),
        Err(LoadError::Failed(message)) => {
            let error = &mut *message.lock().unwrap_or_else(PoisonError::into_inner);
            match shape.clone_error {
                Some(clone) => error.as_ref().map(clone).map(Err),
                None => error.take().map(Err),
            }
        }
        Err(LoadError::TimedOut) => return Answer::TimedOut,
        // The body's own thread has printed the message.
        Err(LoadError::Panicked(message)) => {
            std::panic::resume_unwind(Box::new(message.to_string()))
        }
        Err(_) => None,
    };
    result.map(shape.join).map_or(Answer::NotRun, Answer::Returned)
}
