//! Loads that belong to no caller: starting them, running them, and remembering their failures.

use std::any::Any;
use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use tracing::{Instrument, Span};

use super::error::LoadError;
use super::target::LoadTarget;
use crate::api::cache::Cache;
use crate::background::{Pool, Spawner};
use crate::expiry::Nanos;
use crate::loading::{
    Background, Call, Failure, Function, InFlightId, Job, KeyLoad, LoadOptions, Loader, Memory,
    Mode, Outcome, Plan, Runner, Scheduler, SharedError, Slot,
};
use crate::stats::Counter;
use crate::sync::{Mutex, lock};
use crate::time::Instant;

/// The bounds on how many failures are remembered. Between them it is the memory's limit on entries.
const REMEMBERED_FAILURES: (usize, usize) = (10_000, 1_000_000);

pub(super) const GET: Plan = Plan {
    is_reload: false,
    has_stores: false,
    is_background: true,
    is_detached: false,
    shows_old: false,
};
pub(super) const RELOAD: Plan = Plan { is_reload: true, ..GET };

/// The bounds that loading on other threads needs, under one name.
pub(super) trait Threadsafe: Send + Sync + 'static {}

impl<T: Send + Sync + 'static> Threadsafe for T {}

pub(super) struct Settings {
    pub(super) timeout: Duration,
    pub(super) soft_timeout: Option<Duration>,
    pub(super) retry_after: Nanos,
    pub(super) load_wait: Duration,
    pub(super) shares_errors: bool,
    pub(super) has_stores: bool,
}

/// What the handles of a cache share with its jobs.
pub(super) struct Shared<K, V, E, S> {
    pub(super) memory: Cache<K, V, S>,
    pub(super) target: Box<dyn LoadTarget<K, V, E, S>>,
    pub(super) settings: Settings,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) spawner: Option<Arc<dyn Spawner>>,
    pub(super) pool: Arc<Pool>,
    /// The one that the cache was built in.
    #[cfg(feature = "tokio")]
    pub(super) runtime: Option<tokio::runtime::Handle>,
    /// The in-flight entries that stay as records of failures, the oldest first, each with its end.
    pub(super) failures: Mutex<VecDeque<(Nanos, InFlightId)>>,
}

impl<K, V, E, S> Shared<K, V, E, S> {
    /// Forgets the failures whose time is over, and the oldest ones beyond `most`.
    pub(super) fn forget_failures(&self, most: usize) {
        let next = || {
            let mut failures = lock(&self.failures);
            let (until, id) = *failures.front()?;
            let is_due = failures.len() > most || self.memory.time_at(id.hash) >= until;
            is_due.then(|| failures.pop_front()).map(|_| id)
        };
        std::iter::from_fn(next).for_each(|id| self.memory.forget(id));
    }

    #[cfg_attr(not(feature = "tokio"), expect(unused_variables))]
    pub(super) fn spawner_for(&self, is_task: bool) -> Arc<dyn Spawner> {
        #[cfg(feature = "tokio")]
        if is_task && self.spawner.is_none() {
            let current = tokio::runtime::Handle::try_current().ok();
            if let Some(runtime) = current.or_else(|| self.runtime.clone()) {
                return Arc::new(runtime);
            }
        }
        self.spawner.clone().unwrap_or_else(|| self.pool.clone())
    }
}

impl<K, V, E, S> Drop for Shared<K, V, E, S> {
    fn drop(&mut self) {
        self.forget_failures(0);
    }
}

/// One call's way of handing its loads over.
pub(super) struct Handover<'a, K, V, E, S> {
    pub(super) shared: &'a Arc<Shared<K, V, E, S>>,
    loader: &'a Loader<K, V, E>,
    /// `None` inside a load of the same cache, which goes on whatever its own callers do.
    began: Option<Instant>,
}

impl<'a, K, V, E, S> Handover<'a, K, V, E, S> {
    pub(super) fn new(shared: &'a Arc<Shared<K, V, E, S>>, loader: &'a Loader<K, V, E>) -> Self {
        Self { shared, loader, began: (!shared.scheduler.is_nested()).then(Instant::now) }
    }

    pub(super) fn is_task(&self) -> bool {
        matches!(*self.loader.function, Function::Async(_))
    }
}

impl<K, V, E: Threadsafe, S> Background<K, V> for Handover<'_, K, V, E, S>
where
    K: Hash + Eq + Clone + Threadsafe,
    V: Clone + Threadsafe,
    S: BuildHasher + Threadsafe,
{
    fn runner(&self) -> Arc<Runner> {
        self.shared.scheduler.runner(self.is_task(), self.shared.settings.load_wait)
    }

    fn is_batch(&self) -> bool {
        self.loader.is_batch
    }

    fn submit(&self, keys: Vec<KeyLoad<K, V>>, runner: Arc<Runner>) {
        let mut job = Box::new(Load {
            shared: self.shared.clone(),
            loader: self.loader.clone(),
            spawner: self.shared.spawner_for(self.is_task()),
            runner: runner.clone(),
            span: Span::none(),
            keys,
        });
        job.span = tracing::info_span!(
            target: "cache_core",
            "cache_load",
            value_type = std::any::type_name::<V>(),
            keys = job.keys.len(),
            is_refresh = !runner.has_waiters(),
            outcome = tracing::field::Empty,
        );
        self.shared.scheduler.submit(runner, job);
    }

    fn hurry(&self, runner: Option<&Runner>) {
        self.shared.scheduler.hurry(runner);
    }

    fn deadlines(&self) -> [Option<Instant>; 2] {
        let Settings { soft_timeout, timeout, .. } = self.shared.settings;
        [soft_timeout, Some(timeout)].map(|wait| self.began?.checked_add(wait?))
    }

    fn shares_errors(&self) -> bool {
        self.shared.settings.shares_errors
    }

    fn error(&self, failure: Failure) -> SharedError {
        Arc::new(match failure {
            Failure::TimedOut => LoadError::<E>::TimedOut,
            Failure::Circular => LoadError::Circular,
            Failure::Unstored(cause) => LoadError::NotStored(cause),
        })
    }
}

impl<K, V, E: Threadsafe, S> Handover<'_, K, V, E, S>
where
    K: Hash + Eq + Clone + Threadsafe,
    V: Clone + Threadsafe,
    S: BuildHasher + Threadsafe,
{
    pub(super) fn plan(&self, plan: Plan) -> Plan {
        Plan {
            has_stores: self.shared.settings.has_stores,
            shows_old: self.loader.wants_old,
            ..plan
        }
    }

    /// A call in the background never stops for a loader of its own, so one drive completes it.
    fn call<'a>(
        &'a self,
        keys: &'a mut [KeyLoad<K, V>],
    ) -> Call<'a, Cache<K, V, S>, K, V, LoadError<E>> {
        let options = LoadOptions::new().share_errors();
        Call::new(&self.shared.memory, keys, self.runner(), Mode::Background(self), options)
    }

    pub(super) fn run(&self, keys: &mut [KeyLoad<K, V>]) -> Result<(), LoadError<E>> {
        if let Some((reading, limits)) = self.catch_up() {
            reading.block(limits);
        }
        self.call(keys).drive(&mut None).map(drop)
    }

    pub(super) async fn run_async(&self, keys: &mut [KeyLoad<K, V>]) -> Result<(), LoadError<E>> {
        if let Some((reading, limits)) = self.catch_up() {
            Box::pin(reading.wait(limits)).await;
        }
        self.call(keys).drive_async(&mut None).await.map(drop)
    }

    pub(super) fn refresh(&self, key: K) {
        let plan = self.plan(Plan { is_detached: true, ..RELOAD });
        _ = self.call(&mut [KeyLoad::new(key, plan)]).drive(&mut None);
    }
}

struct Load<K, V, E: Threadsafe, S>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
{
    shared: Arc<Shared<K, V, E, S>>,
    loader: Loader<K, V, E>,
    spawner: Arc<dyn Spawner>,
    runner: Arc<Runner>,
    span: Span,
    keys: Vec<KeyLoad<K, V>>,
}

type Ending<E> = Result<Result<(), E>, Box<dyn Any + Send>>;

impl<K, V, E: Threadsafe, S> Job for Load<K, V, E, S>
where
    K: Hash + Eq + Clone + Threadsafe,
    V: Clone + Threadsafe,
    S: BuildHasher + Threadsafe,
{
    fn start(mut self: Box<Self>, slot: Slot) {
        // A key that was written or removed while it was queued needs no load, or else a new one.
        let memory = &self.shared.memory;
        self.keys.retain(|load| {
            let cancelled = load.in_flight.filter(|&id| memory.is_cancelled(id));
            cancelled.inspect(|&id| memory.forget(id)).is_none()
        });
        if self.keys.is_empty() {
            self.span.record("outcome", "cancelled");
            return;
        }
        // Those who have asked for a refresh so far get this one.
        self.runner.is_wanted_again.store(false, Relaxed);
        let (spawner, span) = (self.spawner.clone(), self.span.clone());
        if matches!(*self.loader.function, Function::Blocking(_)) {
            return spawner.spawn_blocking(Box::new(move || {
                let (_slot, _entered) = (slot, span.enter());
                let ending = catch_unwind(AssertUnwindSafe(|| self.run()));
                self.end(ending);
            }));
        }
        let load = async move {
            let ending = catching_panics(self.run_async()).await;
            self.end(ending);
        };
        spawner.spawn(Box::pin(async move { slot.unless_aborted(load).await }.instrument(span)));
    }

    fn refuse(mut self: Box<Self>) {
        self.span.record("outcome", "overloaded");
        let (memory, error): (_, SharedError) =
            (&self.shared.memory, Arc::new(LoadError::<E>::Overloaded));
        for id in self.keys.drain(..).filter_map(|load| load.in_flight) {
            Memory::stats(memory).count(Counter::LoadRejections);
            memory.release(id, false, || Outcome::Failed(Some(error.clone())));
        }
    }
}

impl<K, V, E: Threadsafe, S> Load<K, V, E, S>
where
    K: Hash + Eq + Clone + Threadsafe,
    V: Clone + Threadsafe,
    S: BuildHasher + Threadsafe,
{
    fn run(&mut self) -> Result<(), E> {
        let Function::Blocking(load) = &*self.loader.function else { return Ok(()) };
        let (Shared { memory, target, .. }, runner) = (&*self.shared, self.runner.clone());
        let mut backing = target.backing();
        let mut call = Call::new(memory, &mut self.keys, runner, Mode::Job, LoadOptions::new());
        call.run(backing.as_deref_mut(), load)
    }

    async fn run_async(&mut self) -> Result<(), E> {
        let Function::Async(load) = &*self.loader.function else { return Ok(()) };
        let (Shared { memory, target, .. }, runner) = (&*self.shared, self.runner.clone());
        let mut backing = target.backing();
        let mut call = Call::new(memory, &mut self.keys, runner, Mode::Job, LoadOptions::new());
        call.run_async(backing.as_deref_mut(), load).await
    }

    fn end(&mut self, ending: Ending<E>) {
        let (outcome, error) = match ending {
            Ok(Ok(())) => ("loaded", None),
            Ok(Err(error)) => ("failed", Some(LoadError::Failed(Arc::new(error)))),
            Err(panic) => ("panicked", Some(LoadError::Panicked(message_of(&*panic).into()))),
        };
        self.span.record("outcome", outcome);
        let Shared { memory, settings, failures, .. } = &*self.shared;
        if let Some(error) = error {
            tracing::warn!(target: "cache_core", outcome, "a load gave no value");
            let (error, is_kept): (SharedError, _) = (Arc::new(error), settings.retry_after > 0);
            for load in &mut self.keys {
                let kept = load.in_flight.take_if(|_| is_kept);
                load.abandon(memory, Outcome::Failed(Some(error.clone())));
                if let Some(id) = kept {
                    let until = memory.time_at(id.hash).saturating_add(settings.retry_after);
                    memory.keep_failure(id, &error, until);
                    lock(failures).push_back((until, id));
                }
            }
        }
        let last = std::mem::take(&mut self.keys).pop();
        if let Some(load) = last.filter(|_| self.runner.is_wanted_again.load(Relaxed)) {
            Handover::new(&self.shared, &self.loader).refresh(load.key);
        }
        let (fewest, most) = REMEMBERED_FAILURES;
        self.shared.forget_failures(memory.max_entries().unwrap_or(most).clamp(fewest, most));
    }
}

impl<K: Hash + Eq + Clone, V: Clone, E: Threadsafe, S: BuildHasher> Drop for Load<K, V, E, S> {
    fn drop(&mut self) {
        for load in &mut self.keys {
            self.span.record("outcome", "cancelled");
            let error = Arc::new(LoadError::<E>::Cancelled);
            load.abandon(&self.shared.memory, Outcome::Failed(Some(error)));
        }
    }
}

async fn catching_panics<E>(work: impl Future<Output = Result<(), E>>) -> Ending<E> {
    let mut work = pin!(work);
    std::future::poll_fn(|context| {
        let polled = catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context)));
        polled.map_or_else(|panic| Poll::Ready(Err(panic)), |poll| poll.map(Ok))
    })
    .await
}

fn message_of(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or_else(|| panic.downcast_ref().copied()).unwrap_or("it gave no message")
}
