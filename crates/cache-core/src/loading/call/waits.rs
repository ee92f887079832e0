//! What limits a call's waits, and what their outcomes mean to it.

use std::hash::Hash;

use super::{Background, Call, Failure, Mode};
use crate::loading::key_load::{Memory, Trust};
use crate::loading::loaded::Loaded;
use crate::loading::machine::{Event, Role, Step};
use crate::loading::waiters::{Joined, Limits, Outcome};
use crate::stats::Counter;
use crate::time::Instant;

impl<M: Memory<K, V>, K: Hash + Eq + Clone, V: Clone, E> Call<'_, M, K, V, E> {
    /// What the key at `index` waits for, if anything.
    pub(super) fn wait_of(&self, index: usize) -> Option<(&Joined<Loaded<V>>, Limits)> {
        let load = Some(&self.keys[index]).filter(|load| load.machine.step() == Step::Wait)?;
        let limits = match self.mode {
            Mode::Background(background) => {
                let [soft, hard] = background.deadlines();
                let soft = soft.filter(|_| !load.machine.is_past_soft_timeout());
                let deadline = soft.into_iter().chain(hard).min();
                Limits { deadline, can_take_over: false, may_use_timer: true, is_asleep: false }
            }
            Mode::Inline { may_use_timer } => {
                Limits { deadline: None, can_take_over: true, may_use_timer, is_asleep: false }
            }
            Mode::Job => Limits::default(),
        };
        Some((load.joined.as_ref()?, limits))
    }

    pub(super) fn on_waited(&mut self, index: usize, outcome: Outcome<Loaded<V>>) {
        let load = &mut self.keys[index];
        let background = if let Mode::Background(it) = self.mode { Some(it) } else { None };
        let is_own = load.machine.role() == Role::Lead;
        let trust = if is_own { Trust::Always } else { load.trust };
        if !matches!(outcome, Outcome::TimedOut) {
            load.trust = Trust::Always;
        }
        let event = match (outcome, background) {
            (Outcome::Unstored(_, cause), Some(background)) if load.machine.plan().is_reload => {
                load.error = Some(background.error(Failure::Unstored(cause)));
                Event::Error
            }
            (Outcome::Value(_) | Outcome::Absent, _) if trust == Trust::Never => Event::Nothing,
            (Outcome::Invalidated(_) | Outcome::Unstored(..), _) if trust != Trust::Always => {
                Event::Nothing
            }
            (
                Outcome::Value(loaded)
                | Outcome::Invalidated(loaded)
                | Outcome::Unstored(loaded, _),
                _,
            ) => {
                load.value = Some(loaded);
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
                load.error = background.map(|background| background.error(Failure::Circular));
                Event::Circular
            }
            (Outcome::TimedOut, Some(background)) => {
                if background.deadlines()[1].is_some_and(|hard| hard <= Instant::now()) {
                    self.memory.stats().count(Counter::LoadTimeouts);
                    load.error = Some(background.error(Failure::TimedOut));
                    Event::HardTimeout
                } else {
                    Event::SoftTimeout
                }
            }
            (Outcome::Retry | Outcome::TimedOut, _) => Event::Nothing,
        };
        load.machine.advance(event);
    }
}
