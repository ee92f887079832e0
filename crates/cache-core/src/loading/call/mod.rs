//! One loading call, for one key or many.
//!
//! It takes each key's [`Machine`](super::machine::Machine) through the steps that only touch memory, and
//! leaves those that can block to a [driver](drivers). It finishes all of its own loads before
//! it waits for anyone else's, so two batches that overlap cannot hold each other up for ever.

mod drivers;
mod handover;
mod stores;
mod waits;

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;

use super::backing::Request;
use super::key_load::{KeyLoad, Memory, Source};
use super::loaded::{Aged, Loaded};
use super::machine::{Event, Role, Step};
use super::options::LoadOptions;
use super::runner::Runner;
use super::waiters::Outcome;
use crate::delivery::Delivery;
use crate::expiry::Nanos;
use crate::hasher::DefaultHashBuilder;
use crate::policy::Cost;
use crate::stats::Counter;
use crate::time::Instant;
pub(crate) use handover::{Background, Failure};

/// What a driver does next.
enum Action<K, V> {
    /// Pauses, has the backing perform these, and calls [`Call::on_replies`].
    AskStores(Duration, Vec<(K, Request<V>)>),
    /// Runs the loader, and calls [`Call::on_loaded`].
    Load,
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

/// Who runs a call's loads.
pub(crate) enum Mode<'a, K, V> {
    /// The caller.
    Inline {
        may_use_timer: bool,
    },
    Background(&'a dyn Background<K, V>),
    /// This call is a job. It returns at the first failure, and its owner ends the in-flight entries that are left.
    Job,
}

pub(crate) struct Call<'a, M: Memory<K, V>, K, V, E> {
    memory: &'a M,
    keys: &'a mut [KeyLoad<K, V>],
    pub(crate) runner: Arc<Runner>,
    mode: Mode<'a, K, V>,
    options: LoadOptions<E>,
    /// Only a key's first look at memory is a hit or a miss, and that of a reload is neither.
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
    fn next(&mut self) -> Action<K, V> {
        self.commit();
        self.recover();
        self.claim();
        self.recover();
        if let Some(action) = self.ask_stores() {
            action
        } else if self.has(|step| step == Step::Load) {
            self.begin_load()
        } else if let Some(action) = self.pause() {
            action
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
            let Mode::Background(background) = self.mode else {
                if !self.has_reported_reads {
                    self.memory.report_read(&load.key, value, Some(&self.runner));
                }
                continue;
            };
            if let Some(joined) = load.joined.as_ref().filter(|_| load.machine.role() == Role::Wait)
            {
                background.hurry(Some(joined.waiters.runner()));
            } else if load.machine.role() == Role::Serve {
                background.hurry(None);
            }
            if !self.has_reported_reads {
                self.memory.report_read(&load.key, value, None);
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

    fn recover(&mut self) {
        let memory = self.memory;
        for load in self.at(Step::Recover) {
            let fallback = load.old.take_if(|old| old.is_fallback).map(|old| old.value);
            load.value = memory.stand_in(&load.key).or(fallback);
            load.machine.advance(if load.value.is_some() { Event::Value } else { Event::Nothing });
        }
    }

    fn commit(&mut self) {
        // A listener that panics over one key must not cost the others their values.
        let (memory, mut delivery) = (self.memory, Delivery::default());
        for load in self.keys.iter_mut().filter(|load| load.machine.step() == Step::Commit) {
            load.machine.advance(Event::Nothing);
            let source = match load.is_loaded {
                false => Source::Stores,
                true if load.machine.replaces_in_stores() && !load.is_outdated => {
                    Source::Replacement
                }
                true => Source::Loader,
            };
            let KeyLoad { key, in_flight, value, is_outdated, began, is_loaded, unstored, .. } =
                load;
            if *is_loaded {
                memory.stats().count(if value.is_some() {
                    Counter::Loads
                } else {
                    Counter::LoadFailures
                });
            }
            let Some(id) = *in_flight else { continue };
            let outcome = || match (value.clone(), unstored.clone()) {
                (None, _) if *is_outdated => Outcome::Retry,
                (Some(loaded), Some(cause)) => Outcome::Unstored(loaded, cause),
                (Some(loaded), _) if *is_outdated || memory.is_invalidated(&loaded, *began) => {
                    Outcome::Invalidated(loaded)
                }
                (Some(loaded), _) => Outcome::Value(loaded),
                (None, _) => Outcome::Absent,
            };
            let release = || {
                *in_flight = None;
                memory.release(id, value.as_ref().is_some_and(|it| it.store), outcome);
            };
            let commit = || memory.commit((id, *began), key, value.as_ref(), source, release);
            delivery.send(|| self.runner.run(commit));
        }
        delivery.finish();
    }

    fn begin_load(&mut self) -> Action<K, V> {
        self.runner.is_past_lease.store(true, Relaxed);
        self.load_began = self.memory.load_clock(&self.keys[0].key);
        Action::Load
    }

    /// The keys that the loader is to be asked for.
    fn wanted(&self) -> Vec<K> {
        let wanted = self.keys.iter().filter(|load| load.machine.step() == Step::Load);
        wanted.map(|load| load.key.clone()).collect()
    }

    /// The value that the loader of one key is to replace.
    pub(crate) fn old_value(&self) -> Option<Aged<V>> {
        let load = self.keys.first().filter(|load| load.machine.plan().shows_old)?;
        load.old.as_ref().map(|old| old.value.clone().into_aged())
    }

    /// Returns the loader's error, unless an old value stands in for each of its keys.
    #[inline(never)]
    pub(crate) fn on_loaded(&mut self, result: Result<Values<K, V>, E>) -> Result<(), E> {
        let count = self.at(Step::Load).count() as u64;
        let ended = self.load_began.and_then(|_| self.memory.load_clock(&self.keys[0].key));
        let took = ended.zip(self.load_began).map(|(ended, began)| ended.saturating_sub(began));
        self.memory.stats().add(Counter::LoadNanos, took.unwrap_or(0));
        let cost = took.map_or(Cost::UNKNOWN, |took| Cost::new(took / count));

        let (mut one, mut many) = (None, None::<HashMap<_, _, DefaultHashBuilder>>);
        match result {
            Ok(Values::One(loaded)) => one = Some(loaded),
            Ok(Values::Many(pairs)) => many = Some(pairs.into_iter().collect()),
            Err(error) => return self.fail(error),
        }
        for load in self.at(Step::Load) {
            let loaded = one.take().or_else(|| many.as_mut()?.remove(&load.key));
            (load.value, load.is_loaded) =
                (loaded.map(|it| Loaded { cost, age: Some(0), is_stale: false, ..it }), true);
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

    /// The result of a call for one key that ran in its caller and had no error, and whether its loader gave that.
    pub(crate) fn take_only(&mut self) -> (Loaded<V>, bool) {
        let KeyLoad { value, is_loaded, .. } = &mut self.keys[0];
        (value.take().expect("only a batch or a job can leave a key without a value"), *is_loaded)
    }

    /// The error that any key has got from someone else.
    fn finish(&self) -> Result<(), E> {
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
