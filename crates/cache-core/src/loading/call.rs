//! One loading call, for one key or many.
//!
//! It takes each key's [`Machine`](super::Machine) through the steps that only touch memory, and
//! leaves those that can block to a [driver](super::drivers). It finishes all of its own loads before
//! it waits for anyone else's, so two batches that overlap cannot hold each other up for ever.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::backing::{Reply, Request};
use super::key_load::{KeyLoad, Memory};
use super::loaded::Loaded;
use super::machine::{Event, Role, Step};
use super::options::LoadOptions;
use super::runner::Runner;
use super::waiters::{Joined, Limits, Outcome, SharedError};
use crate::delivery::Delivery;
use crate::expiry::Nanos;
use crate::hasher::DefaultHashBuilder;
use crate::policy::Cost;
use crate::stats::Counter;

/// The shortest and the longest pause between two tries for a lease.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(50));

/// What a driver does next.
pub(super) enum Action<K, V> {
    /// Has the backing pause and perform these, and calls [`Call::on_replies`].
    AskStores(Duration, Vec<(K, Request<V>)>),
    /// Runs the loader, and calls [`Call::on_loaded`].
    Load(Vec<K>),
    /// Waits for each [`Call::wait_of`], and calls [`Call::on_waited`].
    Wait,
    Finish,
}

/// What a loader gave.
pub(crate) enum Values<K, V> {
    One(Loaded<V>),
    Many(Vec<(K, Loaded<V>)>),
}

impl<K, V> Values<K, V> {
    pub(crate) fn many(pairs: impl IntoIterator<Item = (K, Loaded<V>)>) -> Self {
        Self::Many(pairs.into_iter().collect())
    }
}

/// What takes over the loads of a call that runs none itself.
pub(crate) trait Background<K, V>: Sync {
    /// A runner for the next job.
    fn runner(&self) -> Arc<Runner>;
    /// Whether one job can load several keys.
    fn is_batch(&self) -> bool;
    fn submit(&self, keys: Vec<KeyLoad<K, V>>, runner: Arc<Runner>);
    /// A caller has begun to wait for this runner.
    fn hurry(&self, runner: &Runner);
    /// The soft and the hard one.
    fn deadlines(&self) -> [Option<Instant>; 2];
    /// Whether callers get the errors of loads that they did not start.
    fn shares_errors(&self) -> bool;
    /// The error for a timeout, or else for a circular wait.
    fn error(&self, is_timeout: bool) -> SharedError;
}

/// Who runs a call's loads.
pub(crate) enum Mode<'a, K, V> {
    /// The caller. The loader is told its keys only if it `is_batch`.
    Inline {
        is_batch: bool,
        may_use_timer: bool,
    },
    Background(&'a dyn Background<K, V>),
    /// This call is a job. It returns at the first failure, and its owner ends the claims that are left.
    Job,
}

pub(crate) struct Call<'a, M: Memory<K, V>, K, V, E> {
    memory: &'a M,
    pub(super) keys: &'a mut [KeyLoad<K, V>],
    pub(super) runner: Arc<Runner>,
    mode: Mode<'a, K, V>,
    options: LoadOptions<E>,
    /// Only a key's first claim is a hit or a miss, and that of a reload is neither.
    has_reported_reads: bool,
    /// When it first found a lease taken.
    lease_wait_began: Option<Instant>,
    load_began: Option<Nanos>,
}

impl<'a, M: Memory<K, V>, K: Hash + Eq + Clone, V: Clone, E> Call<'a, M, K, V, E> {
    pub(crate) fn new(
        memory: &'a M,
        keys: &'a mut [KeyLoad<K, V>],
        runner: Arc<Runner>,
        mode: Mode<'a, K, V>,
        options: LoadOptions<E>,
    ) -> Self {
        let has_reported_reads = keys.first().is_some_and(|load| load.machine.plan().is_reload);
        let (lease_wait_began, load_began) = (None, None);
        Self {
            memory,
            keys,
            runner,
            mode,
            options,
            has_reported_reads,
            lease_wait_began,
            load_began,
        }
    }

    fn at(&mut self, step: Step) -> impl Iterator<Item = &mut KeyLoad<K, V>> {
        self.keys.iter_mut().filter(move |load| load.machine.step() == step)
    }

    fn has(&self, is_wanted: impl Fn(Step) -> bool) -> bool {
        self.keys.iter().any(|load| is_wanted(load.machine.step()))
    }

    /// Keys whose lease is taken pause only when no other has work to do, so that no lease is held
    /// while waiting for another.
    #[inline(never)]
    pub(super) fn next(&mut self) -> Action<K, V> {
        self.commit();
        self.recover();
        self.claim();
        self.recover();
        if self.has(asks_stores) {
            Action::AskStores(Duration::ZERO, self.requests(asks_stores))
        } else if self.has(|step| step == Step::Load) {
            self.begin_load()
        } else if let Some(began) = self.lease_wait_began.filter(|_| self.has(is_pause)) {
            Action::AskStores(
                (began.elapsed() / 4).clamp(PAUSES.0, PAUSES.1),
                self.requests(is_pause),
            )
        } else if self.has(|step| step == Step::Wait) {
            Action::Wait
        } else {
            Action::Finish
        }
    }

    fn claim(&mut self) {
        for index in 0..self.keys.len() {
            let load = &mut self.keys[index];
            if load.machine.step() != Step::Claim {
                continue;
            }
            self.memory.claim(load, &self.runner);
            let value = load.value.as_ref().map(|loaded| &loaded.value);
            let report = || self.memory.report_read(&load.key, value);
            let Mode::Background(background) = self.mode else {
                if !self.has_reported_reads {
                    self.runner.run(report);
                }
                continue;
            };
            if let Some(joined) = load.joined.as_ref().filter(|_| load.machine.role() == Role::Wait)
            {
                background.hurry(joined.waiters.runner());
            }
            if !self.has_reported_reads {
                report();
            }
            if !background.is_batch() {
                self.spawn(index..index + 1, background);
            }
        }
        self.has_reported_reads = true;
        if let Mode::Background(background) = self.mode {
            self.spawn(0..self.keys.len(), background);
        }
    }

    fn spawn(&mut self, range: std::ops::Range<usize>, background: &dyn Background<K, V>) {
        let claimed = |load: &&mut KeyLoad<K, V>| load.machine.step() == Step::Spawn;
        let loads = &mut self.keys[range];
        // The keys are cloned first, so that a panic leaves every claim with this call.
        let for_job = |load: &mut KeyLoad<K, V>| KeyLoad {
            machine: load.machine.for_job(),
            ..KeyLoad::new(load.key.clone(), load.machine.plan())
        };
        let mut job: Vec<_> = loads.iter_mut().filter(claimed).map(for_job).collect();
        for (own, theirs) in loads.iter_mut().filter(claimed).zip(&mut job) {
            theirs.claim = own.claim.take();
            own.machine.advance(Event::Nothing);
        }
        if !job.is_empty() {
            background.submit(job, std::mem::replace(&mut self.runner, background.runner()));
        }
    }

    fn recover(&mut self) {
        let memory = self.memory;
        for load in self.at(Step::Recover) {
            load.value = memory.stand_in(&load.key).map(Loaded::new);
            load.machine.advance(if load.value.is_some() { Event::Value } else { Event::Nothing });
        }
    }

    fn commit(&mut self) {
        // A listener that panics over one key must not cost the others their values.
        let (memory, mut delivery) = (self.memory, Delivery::default());
        for load in self.keys.iter_mut().filter(|load| load.machine.step() == Step::Commit) {
            load.machine.advance(Event::Nothing);
            let KeyLoad { key, claim, value, is_outdated, .. } = load;
            memory.stats().count(if value.is_some() {
                Counter::Loads
            } else {
                Counter::LoadFailures
            });
            let Some(id) = *claim else { continue };
            let outcome = || match &value {
                _ if *is_outdated => Outcome::Retry,
                Some(loaded) => Outcome::Value(loaded.value.clone()),
                None => Outcome::Absent,
            };
            let release = || {
                *claim = None;
                memory.release(id, value.as_ref().is_some_and(|it| it.store), outcome);
            };
            delivery.send(|| self.runner.run(|| memory.commit(id, key, value.as_ref(), release)));
        }
        delivery.finish();
    }

    fn requests(&self, is_wanted: fn(Step) -> bool) -> Vec<(K, Request<V>)> {
        let request = |load: &KeyLoad<K, V>| match load.machine.step() {
            Step::Supersede => Request::Supersede,
            Step::Lease => Request::Lease,
            Step::Store => Request::Store(load.value.clone()),
            _ => Request::Fetch,
        };
        let wanted = self.keys.iter().filter(|load| is_wanted(load.machine.step()));
        wanted.map(|load| (load.key.clone(), request(load))).collect()
    }

    pub(super) fn on_replies(&mut self, replies: Vec<Reply<V>>, lease_wait: Duration) {
        let was_asked = if self.has(asks_stores) { asks_stores } else { is_pause };
        let mut replies = replies.into_iter();
        for load in self.keys.iter_mut().filter(|load| was_asked(load.machine.step())) {
            let event = match (load.machine.step(), replies.next().unwrap_or(Reply::Nothing)) {
                (Step::Store, reply) => {
                    load.is_outdated = matches!(reply, Reply::Outdated);
                    if let Some(loaded) = &mut load.value {
                        loaded.ttl = if let Reply::Stored(ttl) = reply { Some(ttl) } else { None };
                        loaded.store = loaded.ttl.is_some();
                    }
                    Event::Nothing
                }
                (Step::Fetch | Step::Pause, Reply::Found(found)) => {
                    load.value = Some(found);
                    Event::Value
                }
                (_, Reply::Leased) => {
                    self.runner.is_past_lease.store(true, Relaxed);
                    Event::LeaseGranted
                }
                // A load here that holds the lease is one that this caller has given up on.
                (_, Reply::Taken)
                    if self.lease_wait_began.get_or_insert_with(Instant::now).elapsed()
                        < lease_wait
                        && !load.claim.is_some_and(|it| self.memory.may_hold_lease_itself(it)) =>
                {
                    Event::LeaseTaken
                }
                _ => Event::Nothing,
            };
            load.machine.advance(event);
        }
    }

    fn begin_load(&mut self) -> Action<K, V> {
        self.runner.is_past_lease.store(true, Relaxed);
        self.load_began = self.memory.load_clock(&self.keys[0].key);
        match self.mode {
            Mode::Inline { is_batch: false, .. } => Action::Load(Vec::new()),
            _ => Action::Load(self.at(Step::Load).map(|load| load.key.clone()).collect()),
        }
    }

    /// Returns the loader's error, unless an old value stands in for each of its keys.
    #[inline(never)]
    pub(super) fn on_loaded(&mut self, result: Result<Values<K, V>, E>) -> Result<(), E> {
        let count = self.at(Step::Load).count() as u64;
        let ended = self.load_began.and_then(|_| self.memory.load_clock(&self.keys[0].key));
        let took = ended.zip(self.load_began).map(|(ended, began)| ended.saturating_sub(began));
        self.memory.stats().add(Counter::LoadNanos, took.unwrap_or(0));
        let cost = took.map_or(Cost::UNKNOWN, |took| Cost::new(took / count));

        let (mut one, mut many) = (None, HashMap::with_hasher(DefaultHashBuilder::default()));
        match result {
            Ok(Values::One(loaded)) => one = Some(loaded),
            Ok(Values::Many(pairs)) => many.extend(pairs),
            Err(error) => return self.fail(error),
        }
        for load in self.at(Step::Load) {
            let loaded = one.take().or_else(|| many.remove(&load.key));
            (load.value, load.is_loaded) = (loaded.map(|it| Loaded { cost, ..it }), true);
            load.machine.advance(Event::Value);
        }
        Ok(())
    }

    fn fail(&mut self, error: E) -> Result<(), E> {
        if matches!(self.mode, Mode::Job) {
            return Err(error);
        }
        let (memory, shared) = (self.memory, self.options.share(&error));
        for load in self.at(Step::Load) {
            load.abandon(memory, Outcome::Failed(shared.clone()));
            load.machine.advance(Event::Error);
        }
        self.recover();
        if self.has(|step| step == Step::Failed) { Err(error) } else { Ok(()) }
    }

    /// What the key at `index` waits for, if anything.
    pub(super) fn wait_of(&self, index: usize) -> Option<(&Joined<V>, Limits)> {
        let load = Some(&self.keys[index]).filter(|load| load.machine.step() == Step::Wait)?;
        let limits = match self.mode {
            Mode::Background(background) => {
                let [soft, hard] = background.deadlines();
                let soft = soft.filter(|_| !load.machine.is_past_soft_timeout());
                let deadline = soft.into_iter().chain(hard).min();
                Limits { deadline, can_take_over: false, may_use_timer: true }
            }
            Mode::Inline { may_use_timer, .. } => {
                Limits { deadline: None, can_take_over: true, may_use_timer }
            }
            Mode::Job => Limits::default(),
        };
        Some((load.joined.as_ref()?, limits))
    }

    pub(super) fn on_waited(&mut self, index: usize, outcome: Outcome<V>) {
        let load = &mut self.keys[index];
        let background = if let Mode::Background(it) = self.mode { Some(it) } else { None };
        let is_own = load.machine.role() == Role::Lead;
        let event = match (outcome, background) {
            (Outcome::Value(value), _) => {
                (load.value, load.is_loaded) = (Some(Loaded::new(value)), is_own);
                Event::Value
            }
            (Outcome::Absent, Some(_)) => Event::Value,
            (Outcome::Failed(Some(error)), _)
                if (is_own || background.is_none_or(Background::shares_errors))
                    && self.options.adopt(&error).is_some() =>
            {
                load.error = Some(error);
                Event::Error
            }
            (Outcome::Failed(_) | Outcome::Absent, _) => Event::OthersError,
            (Outcome::Circular, _) => {
                load.error = background.map(|background| background.error(false));
                Event::Circular
            }
            (Outcome::TimedOut, Some(background)) => {
                if background.deadlines()[1].is_some_and(|hard| hard <= Instant::now()) {
                    self.memory.stats().count(Counter::LoadTimeouts);
                    load.error = Some(background.error(true));
                    Event::HardTimeout
                } else {
                    Event::SoftTimeout
                }
            }
            (Outcome::Retry | Outcome::TimedOut, _) => Event::Nothing,
        };
        load.machine.advance(event);
    }

    /// The error that any key has got from someone else.
    pub(super) fn finish(&self) -> Result<(), E> {
        let mut failed = self.keys.iter().filter(|load| load.machine.step() == Step::Failed);
        failed.find_map(|load| self.options.adopt(load.error.as_ref()?)).map_or(Ok(()), Err)
    }
}

/// This is what makes a panic or a cancellation safe: it frees the keys, and their waiters go on.
impl<M: Memory<K, V>, K, V, E> Drop for Call<'_, M, K, V, E> {
    fn drop(&mut self) {
        if !matches!(self.mode, Mode::Job) {
            let outcome =
                || if std::thread::panicking() { Outcome::Failed(None) } else { Outcome::Retry };
            self.keys.iter_mut().for_each(|load| load.abandon(self.memory, outcome()));
        }
    }
}

fn asks_stores(step: Step) -> bool {
    matches!(step, Step::Supersede | Step::Fetch | Step::Lease | Step::Store)
}

fn is_pause(step: Step) -> bool {
    step == Step::Pause
}
