//! The load tokens and leases that one call holds in one store.
//!
//! A fill is the way of a value into a store: it begins before the value is loaded or read from a lower
//! tier, and [finishes](super::finish) with a write that is refused if the key has changed since.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::answers::Answers;
use super::local::Serial;
use super::write::Since;
use super::{Stored, Tier};
use crate::stack::io::Io;
use crate::stack::names::StoreKey;
use crate::store_kit::{Answer, Call, LoadToken};
use crate::{Hold, Lease, StoreError};

/// Dropping it gives back what it still holds.
pub(in crate::stack) struct Fills {
    pub(in crate::stack) tier: Arc<Tier>,
    pub(in crate::stack) io: Io,
    pub(super) by_key: BTreeMap<StoreKey, Fill>,
}

pub(super) struct Fill {
    pub(super) token: LoadToken,
    pub(super) guard: Guard,
    pub(super) began: Serial,
    /// Whether the token was live when it was last begun again.
    was_live: bool,
    pub(super) since: Since,
    /// The digest of the entry that a reload is to replace.
    replaces: Option<u64>,
    pub(super) lease: HeldLease,
}

/// Who can tell whether the key has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Guard {
    /// The store has been sent the token, and has not answered yet.
    Asked,
    Store,
    /// Only this cache, since the store has no tokens.
    Local,
    /// Nobody, since the store failed. Nothing may be written to it.
    Failed,
    /// The write has been sent, which leaves no token to give back.
    Spent,
}

#[derive(Default)]
pub(super) enum HeldLease {
    #[default]
    None,
    /// It is held in the token's name, or may be.
    ByToken,
    ByHold(Hold),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::stack) enum LeaseAnswer {
    Unsupported,
    Granted,
    Taken,
}

impl Fills {
    pub(in crate::stack) fn new(tier: &Arc<Tier>, io: Io) -> Self {
        Self { tier: tier.clone(), io, by_key: BTreeMap::new() }
    }

    pub(in crate::stack) fn split_off<'k>(
        &mut self,
        keys: impl IntoIterator<Item = &'k StoreKey>,
    ) -> Self {
        let by_key = keys.into_iter().filter_map(|key| self.by_key.remove_entry(key)).collect();
        Self { tier: self.tier.clone(), io: self.io, by_key }
    }

    pub(in crate::stack) fn has_failed(&self, key: &str) -> bool {
        self.by_key.get(key).is_some_and(|it| it.guard == Guard::Failed)
    }

    /// For a store that has just failed, and is not asked again.
    pub(in crate::stack) fn begin_failed(&mut self, keys: &[StoreKey]) {
        for key in keys {
            self.begin_locally(key, false).guard = Guard::Failed;
        }
    }

    /// With `supersedes`, the keys' other tokens are cancelled.
    pub(in crate::stack) async fn begin(
        &mut self,
        keys: &[StoreKey],
        supersedes: bool,
    ) -> Result<(), StoreError> {
        let calls = self.begin_calls(keys, supersedes, &mut false);
        let begun = async {
            let mut answers = self.tier.run(self.io, calls).await?;
            self.note_begun(keys, &mut answers).await
        };
        begun.await.inspect_err(|_| self.note_failure(keys))
    }

    /// Remembers the entries that these fills are to replace.
    pub(in crate::stack) async fn note_entries(
        &mut self,
        keys: &[StoreKey],
    ) -> Result<(), StoreError> {
        let digests =
            self.tier.digests(self.io, keys).await.inspect_err(|_| self.note_failure(keys))?;
        for (key, digest) in keys.iter().zip(digests) {
            self.by_key.entry(key.clone()).and_modify(|fill| fill.replaces = digest);
        }
        Ok(())
    }

    pub(in crate::stack) fn noted_entry(&self, key: &str) -> Option<u64> {
        self.by_key.get(key)?.replaces
    }

    /// Before the read that precedes a load, so that a write through this cache after that read is noticed.
    pub(in crate::stack) fn watch(&mut self, keys: &[StoreKey]) {
        for key in keys {
            self.begin_locally(key, false).guard = Guard::Local;
        }
    }

    /// Tries for the keys' leases, begins their fills, and reads them once more. Whatever is written after
    /// that read cancels the fill. A store with logs gets all of that in one round trip. Another is read only
    /// if it has leases or tokens, or this cache has changed a key since its last read.
    pub(in crate::stack) async fn lease(
        &mut self,
        keys: &[StoreKey],
    ) -> Result<Vec<(LeaseAnswer, Option<Stored>)>, StoreError> {
        let (mut are_unchanged, mut calls) = (true, Vec::new());
        let begins = self.begin_calls(keys, false, &mut are_unchanged);
        for key in keys {
            if let Some(fill) = self.by_key.get_mut(key) {
                calls.push(Call::Lease { key: key.clone(), token: fill.token });
                fill.lease = HeldLease::ByToken;
            }
        }
        calls.extend(begins);
        let reading =
            self.tier.store.has_logs().then(|| self.tier.start_read(keys, false, &mut calls));
        let leased = async {
            let mut answers = self.tier.run(self.io, calls).await?;
            let leases: Vec<_> =
                keys.iter().map(|key| self.note_lease(key, answers.take())).collect();
            self.note_begun(keys, &mut answers).await?;
            let is_local = |key| self.by_key.get(key).is_some_and(|it| it.guard == Guard::Local);
            let is_plain = leases.iter().all(|it| *it == LeaseAnswer::Unsupported)
                && keys.iter().all(is_local);
            let found = match reading {
                Some(reading) => self.tier.finish_read(self.io, reading, answers).await?,
                None if is_plain && are_unchanged => keys.iter().map(|_| None).collect(),
                None => self.tier.read(self.io, keys, false).await?,
            };
            Ok(leases.into_iter().zip(found).collect())
        };
        leased.await.inspect_err(|_| self.note_failure(keys))
    }

    fn begin_locally(&mut self, key: &StoreKey, supersedes: bool) -> &mut Fill {
        let fill = self.by_key.entry(key.clone()).or_insert_with(|| Fill {
            token: LoadToken::random(),
            guard: Guard::Asked,
            began: Serial::default(),
            was_live: false,
            since: Since::Unknown,
            replaces: None,
            lease: HeldLease::None,
        });
        fill.guard = Guard::Asked;
        (fill.began, fill.was_live) = self.tier.local.begin(key, fill.token, supersedes);
        fill
    }

    /// Clears `were_live` unless each key had a live token already.
    fn begin_calls(
        &mut self,
        keys: &[StoreKey],
        supersedes: bool,
        were_live: &mut bool,
    ) -> Vec<Call> {
        let mut calls = Vec::new();
        for key in keys {
            let Fill { token, was_live, .. } = *self.begin_locally(key, supersedes);
            *were_live &= was_live;
            calls.push(Call::BeginLoad { key: key.clone(), token, supersedes });
        }
        if self.tier.store.has_logs() {
            calls.push(Call::LogEnd(self.tier.settings.names.tag_log.clone()));
        }
        calls
    }

    async fn note_begun(
        &mut self,
        keys: &[StoreKey],
        answers: &mut Answers,
    ) -> Result<(), StoreError> {
        let guards: Vec<_> = keys
            .iter()
            .map(|_| if answers.is_done() { Guard::Store } else { Guard::Local })
            .collect();
        let since = if self.tier.store.has_logs() {
            Since::log(
                self.tier
                    .or_start(self.io, &self.tier.settings.names.tag_log, answers.log())
                    .await?,
            )
        } else {
            Since::History(self.tier.history.count())
        };
        for (key, guard) in keys.iter().zip(guards) {
            if let Some(fill) = self.by_key.get_mut(key) {
                (fill.guard, fill.since) = (guard, since);
            }
        }
        Ok(())
    }

    fn note_lease(&mut self, key: &str, answer: Answer) -> LeaseAnswer {
        let (held, answer) = match answer {
            Answer::Flag(true) => (HeldLease::ByToken, LeaseAnswer::Granted),
            Answer::Lease(Lease::Granted(hold)) => (HeldLease::ByHold(hold), LeaseAnswer::Granted),
            Answer::Flag(false) | Answer::Lease(Lease::Taken) => {
                (HeldLease::None, LeaseAnswer::Taken)
            }
            _ => (HeldLease::None, LeaseAnswer::Unsupported),
        };
        if let Some(fill) = self.by_key.get_mut(key) {
            fill.lease = held;
        }
        answer
    }

    /// What the store may have kept expires by itself. Asking for it back would cost another timeout.
    fn note_failure(&mut self, keys: &[StoreKey]) {
        for key in keys {
            if let Some(fill) = self.by_key.get_mut(key) {
                fill.guard = Guard::Failed;
                if matches!(fill.lease, HeldLease::ByToken) {
                    fill.lease = HeldLease::None;
                }
            }
        }
    }

    /// Gives back every token and lease.
    pub(in crate::stack) async fn abandon(mut self) {
        if let Some(work) = self.giving_back() {
            self.io.complete(work).await;
        }
    }

    fn giving_back(&mut self) -> Option<impl Future<Output = ()> + Send + use<>> {
        let (mut calls, mut holds) = (Vec::new(), Vec::new());
        for (key, Fill { token, guard, lease, .. }) in std::mem::take(&mut self.by_key) {
            self.tier.local.end(&key, token);
            if matches!(guard, Guard::Asked | Guard::Store) {
                calls.push(Call::AbandonLoad { key: key.clone(), token });
            }
            match lease {
                HeldLease::ByToken => calls.push(Call::EndLease { key, token }),
                HeldLease::ByHold(hold) => holds.push(hold),
                HeldLease::None => {}
            }
        }
        if calls.is_empty() && holds.is_empty() {
            return None;
        }
        let (tier, io) = (self.tier.clone(), self.io);
        Some(async move {
            if !calls.is_empty() {
                _ = tier.run(io, calls).await;
            }
            // Dropping a hold is a blocking call to the store.
            if io == Io::Async && !holds.is_empty() {
                _ = tier.settings.pool.run(|| drop(holds)).await;
            }
        })
    }
}

impl Drop for Fills {
    fn drop(&mut self) {
        if let Some(work) = self.giving_back() {
            self.io.clean_up(work);
        }
    }
}
