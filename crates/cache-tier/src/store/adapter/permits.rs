//! Load permits for a store that has none.
//!
//! The check of a permit and the write are two steps here. A change that comes between them *overtakes* the write,
//! whose key is then hidden until its value has been removed again.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::store_kit::{Answer, Call, LoadToken};

#[derive(Default)]
pub(super) struct LocalPermits {
    by_key: Mutex<State>,
    /// Lets reads skip the lock.
    may_hide_keys: AtomicBool,
}

/// The end of a load whose permit is kept here.
pub(super) struct Finish {
    pub(super) key: Arc<str>,
    pub(super) token: LoadToken,
    pub(super) is_copy: bool,
}

#[derive(Default)]
struct State {
    permits: HashMap<Arc<str>, Vec<(LoadToken, Phase)>>,
    /// How many permits hide their keys.
    hiding: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Live,
    Cancelled,
    /// Its value is on its way to the store.
    Writing,
    /// Cancelled while `Writing`.
    Overtaken,
    /// Overtaken, and its value could not be removed. The next change of the key ends it.
    Left,
}

impl Phase {
    fn hides(self) -> bool {
        matches!(self, Self::Overtaken | Self::Left)
    }
}

impl State {
    /// Changes the permits of `key`. `None` ends one.
    fn update(&mut self, key: &str, mut next: impl FnMut(LoadToken, Phase) -> Option<Phase>) {
        let Some(permits) = self.permits.get_mut(key) else { return };
        permits.retain_mut(|(token, phase)| {
            let next = next(*token, *phase);
            self.hiding = self.hiding + usize::from(next.is_some_and(Phase::hides))
                - usize::from(phase.hides());
            next.map(|next| *phase = next).is_some()
        });
        if permits.is_empty() {
            self.permits.remove(key);
        }
    }

    /// Returns the phase that it had.
    fn set(
        &mut self,
        key: &str,
        own: LoadToken,
        next: impl Fn(Phase) -> Option<Phase>,
    ) -> Option<Phase> {
        let mut before = None;
        self.update(
            key,
            |token, phase| if token == own { next(*before.insert(phase)) } else { Some(phase) },
        );
        before
    }

    fn cancel(&mut self, key: &str, except: Option<LoadToken>, is_replaced: bool) {
        self.update(key, |token, phase| match phase {
            _ if Some(token) == except => Some(phase),
            Phase::Live | Phase::Cancelled => Some(Phase::Cancelled),
            Phase::Writing | Phase::Overtaken => Some(Phase::Overtaken),
            Phase::Left => (!is_replaced).then_some(phase),
        });
    }

    fn cancel_changed_by(&mut self, call: &Call, has_worked: bool) {
        match call {
            Call::Insert(entries) => {
                for (key, ..) in entries {
                    self.cancel(key, None, has_worked);
                }
            }
            Call::Remove(keys) => keys.iter().for_each(|key| self.cancel(key, None, has_worked)),
            Call::RemoveMatching(filter) => {
                let keys: Vec<_> =
                    self.permits.keys().filter(|key| filter.matches(key)).cloned().collect();
                for key in keys {
                    self.cancel(&key, None, has_worked);
                }
            }
            _ => {}
        }
    }
}

impl LocalPermits {
    fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.by_key.lock();
        let result = work(&mut state);
        self.may_hide_keys.store(state.hiding > 0, SeqCst);
        result
    }

    /// A permit is kept here from the start, since only the answer shows whether the store keeps it.
    pub(super) fn before(&self, call: &Call) {
        self.change(|state| match call {
            Call::BeginLoad { key, token, supersedes } => {
                state.set(key, *token, |_| None);
                if *supersedes {
                    state.cancel(key, None, false);
                }
                state.permits.entry(key.clone()).or_default().push((*token, Phase::Live));
            }
            _ => state.cancel_changed_by(call, false),
        });
    }

    /// There is no `answer` if the store has failed. Permits that began during a change may belong to copies of the
    /// old value.
    pub(super) fn after(&self, call: &Call, answer: &mut Option<Answer>) {
        match (call, answer) {
            (Call::BeginLoad { .. }, Some(answer @ Answer::Unsupported)) => *answer = Answer::Done,
            (Call::BeginLoad { key, token, .. }, _) => _ = self.end(key, *token),
            (_, answer) => self.change(|state| state.cancel_changed_by(call, answer.is_some())),
        }
    }

    /// For a call that could not be sent.
    pub(super) fn give_up(&self, call: &Call) {
        if let Call::FinishLoad { key, token, .. } | Call::AbandonLoad { key, token } = call {
            self.end(key, *token);
        }
    }

    /// Whether the permit was kept here.
    pub(super) fn end(&self, key: &str, token: LoadToken) -> bool {
        self.change(|state| state.set(key, token, |_| None)).is_some()
    }

    /// Whether the value may be written, or `None` if the store keeps the permit.
    pub(super) fn start_writing(&self, Finish { key, token, is_copy }: &Finish) -> Option<bool> {
        self.change(|state| {
            let write = |phase| (phase == Phase::Live).then_some(Phase::Writing);
            let is_live = state.set(key, *token, write)? == Phase::Live;
            if is_live && !is_copy {
                state.cancel(key, Some(*token), false);
            }
            Some(is_live)
        })
    }

    /// False if the write was overtaken. Even one that has failed may have arrived.
    pub(super) fn end_writing(
        &self,
        Finish { key, token, is_copy }: &Finish,
        has_worked: bool,
    ) -> bool {
        self.change(|state| {
            let before = state.set(key, *token, |phase| phase.hides().then_some(phase));
            let is_wanted = before != Some(Phase::Overtaken);
            if is_wanted && !is_copy {
                state.cancel(key, None, has_worked);
            }
            is_wanted
        })
    }

    pub(super) fn end_overtaken(&self, Finish { key, token, .. }: &Finish, is_removed: bool) {
        self.change(|state| {
            state.set(key, *token, |_| (!is_removed).then_some(Phase::Left));
            state.cancel(key, None, is_removed);
        });
    }

    pub(super) fn may_hide_keys(&self) -> bool {
        self.may_hide_keys.load(SeqCst)
    }

    /// The places in `keys` of those whose stored value must not be used. Ask before the read, since the value may be
    /// removed during it.
    pub(super) fn hidden(&self, keys: &[Arc<str>]) -> Vec<usize> {
        if !self.may_hide_keys() {
            return Vec::new();
        }
        let state = self.by_key.lock();
        let is_hidden =
            |key| state.permits.get(key).is_some_and(|all| all.iter().any(|it| it.1.hides()));
        (0..keys.len()).filter(|&at| is_hidden(&keys[at])).collect()
    }
}
