//! What one cache knows of a store's keys, and the store may not.
//!
//! It keeps the cache's own load tokens, for stores that have none, and the keys whose stored values are
//! known to be out of date.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::stack::names::StoreKey;
use crate::store_kit::{KeyFilter, LoadToken};

const MOST_OUTDATED: usize = 100_000;

#[derive(Default)]
pub(super) struct Local {
    state: Mutex<State>,
    /// Lets reads skip the lock while `outdated` is empty and no write has been overtaken.
    may_hide_keys: AtomicBool,
}

/// Orders the start of a call against the failures that it may repair.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(u64);

#[derive(Default)]
struct State {
    tokens: HashMap<StoreKey, Vec<Token>>,
    /// Keys whose last write or removal failed, so that an old value may remain.
    outdated: BTreeMap<StoreKey, Serial>,
    serial: Serial,
    /// How many tokens are `Overtaken`.
    overtaken: usize,
}

struct Token(LoadToken, Phase);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Live,
    Cancelled,
    /// Its value is on its way to a store that cannot check the token.
    Writing,
    /// Cancelled while `Writing`. The key is hidden until its value has been removed again.
    Overtaken,
}

/// Returns how many became `Overtaken`.
fn cancel(tokens: &mut [Token], except: Option<LoadToken>) -> usize {
    let mut overtaken = 0;
    for Token(_, phase) in tokens.iter_mut().filter(|it| Some(it.0) != except) {
        overtaken += usize::from(*phase == Phase::Writing);
        *phase = match phase {
            Phase::Live | Phase::Cancelled => Phase::Cancelled,
            Phase::Writing | Phase::Overtaken => Phase::Overtaken,
        };
    }
    overtaken
}

impl State {
    fn cancel(&mut self, key: &str, except: Option<LoadToken>) {
        self.overtaken += self.tokens.get_mut(key).map_or(0, |tokens| cancel(tokens, except));
    }

    fn phase(&mut self, key: &str, token: LoadToken) -> Option<&mut Phase> {
        self.tokens.get_mut(key)?.iter_mut().find(|it| it.0 == token).map(|it| &mut it.1)
    }

    fn end(&mut self, key: &str, token: LoadToken) {
        self.overtaken -=
            usize::from(self.phase(key, token).is_some_and(|it| *it == Phase::Overtaken));
        if let Some(tokens) = self.tokens.get_mut(key) {
            tokens.retain(|it| it.0 != token);
            if tokens.is_empty() {
                self.tokens.remove(key);
            }
        }
    }

    fn repair(&mut self, key: &str, began: Serial) {
        if self.outdated.get(key).is_some_and(|failed| *failed <= began) {
            self.outdated.remove(key);
        }
    }
}

impl Local {
    fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = work(&mut state);
        self.may_hide_keys.store(state.overtaken > 0 || !state.outdated.is_empty(), SeqCst);
        result
    }

    /// Makes `token` live, also if it was cancelled, and says whether it was live already.
    pub(super) fn begin(
        &self,
        key: &StoreKey,
        token: LoadToken,
        supersedes: bool,
    ) -> (Serial, bool) {
        self.change(|state| {
            let was_live = state.phase(key, token).is_some_and(|it| *it == Phase::Live);
            state.end(key, token);
            if supersedes {
                state.cancel(key, None);
            }
            state.tokens.entry(key.clone()).or_default().push(Token(token, Phase::Live));
            (state.serial, was_live)
        })
    }

    pub(super) fn is_live(&self, key: &str, token: LoadToken) -> bool {
        self.state.lock().phase(key, token).is_some_and(|it| *it == Phase::Live)
    }

    pub(super) fn is_overtaken(&self, key: &str, token: LoadToken) -> bool {
        self.state.lock().phase(key, token).is_some_and(|it| *it == Phase::Overtaken)
    }

    /// Whether the token's value may be written to a store without tokens.
    pub(super) fn start_writing(&self, key: &str, token: LoadToken, is_copy: bool) -> bool {
        self.change(|state| {
            let phase = state.phase(key, token).filter(|it| **it == Phase::Live);
            let is_live = phase.map(|it| *it = Phase::Writing).is_some();
            if is_live && !is_copy {
                state.cancel(key, Some(token));
            }
            is_live
        })
    }

    /// Ends a token whose value has reached the store. If it was overtaken meanwhile, the token stays and
    /// this returns false.
    pub(super) fn end_written(
        &self,
        key: &str,
        token: LoadToken,
        is_copy: bool,
        began: Serial,
    ) -> bool {
        self.change(|state| {
            if state.phase(key, token).is_some_and(|it| *it == Phase::Overtaken) {
                return false;
            }
            state.end(key, token);
            state.repair(key, began);
            if !is_copy {
                state.cancel(key, None);
            }
            true
        })
    }

    pub(super) fn end(&self, key: &str, token: LoadToken) {
        self.change(|state| state.end(key, token));
    }

    /// Before a write or removal of `keys`.
    pub(super) fn before_change(&self, keys: &[StoreKey]) -> Serial {
        self.change(|state| {
            for key in keys {
                state.cancel(key, None);
            }
            state.serial
        })
    }

    /// After it. Tokens that were made meanwhile may belong to copies of the old value.
    pub(super) fn after_change(&self, keys: &[StoreKey], began: Serial, has_worked: bool) {
        self.change(|state| {
            for key in keys {
                state.cancel(key, None);
                if has_worked {
                    state.repair(key, began);
                } else if state.outdated.len() < MOST_OUTDATED || state.outdated.contains_key(key) {
                    state.serial.0 += 1;
                    state.outdated.insert(key.clone(), state.serial);
                }
            }
        });
    }

    pub(super) fn cancel_matching(&self, filter: &KeyFilter) {
        self.change(|state| {
            let matching = state.tokens.iter_mut().filter(|(key, _)| filter.matches(key));
            state.overtaken += matching.map(|(_, tokens)| cancel(tokens, None)).sum::<usize>();
        });
    }

    pub(super) fn may_hide_keys(&self) -> bool {
        self.may_hide_keys.load(SeqCst)
    }

    /// The places in `keys` of those whose stored value must not be used. Ask before the read, since a key
    /// may be repaired during it.
    pub(super) fn hidden(&self, keys: &[StoreKey]) -> Vec<usize> {
        if !self.may_hide_keys() {
            return Vec::new();
        }
        let state = self.state.lock();
        let is_overtaken = |tokens: &Vec<Token>| tokens.iter().any(|it| it.1 == Phase::Overtaken);
        let is_hidden = |key| {
            state.outdated.contains_key(key) || state.tokens.get(key).is_some_and(is_overtaken)
        };
        (0..keys.len()).filter(|&at| is_hidden(&keys[at])).collect()
    }

    /// Up to `most` outdated keys that nobody is about to write.
    pub(super) fn to_repair(&self, most: usize) -> (Vec<StoreKey>, Serial) {
        let state = self.state.lock();
        let idle = state.outdated.keys().filter(|key| !state.tokens.contains_key(*key));
        (idle.take(most).cloned().collect(), state.serial)
    }

    pub(super) fn repaired(&self, keys: &[StoreKey], began: Serial) {
        self.change(|state| keys.iter().for_each(|key| state.repair(key, began)));
    }
}
