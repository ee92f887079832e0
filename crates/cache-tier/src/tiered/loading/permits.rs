//! The load permits and leases that one call holds in one store.
//!
//! A permit begins before a value is loaded or read from a lower tier, and [finishes](super::finish) with a write that
//! is refused if the key has changed since.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::record::position::Position;
use crate::store_kit::io::Io;
use crate::store_kit::{Answer, Call, LoadToken};
use crate::tiered::answers::Answers;
use crate::tiered::names::StoreKey;
use crate::tiered::reading::Stored;
use crate::tiered::tier::Tier;
use crate::tiered::writing::Serial;
use crate::{Hold, Lease, StoreError};

/// Dropping it gives back what it still holds.
pub(crate) struct Permits {
    pub(crate) tier: Arc<Tier>,
    pub(crate) io: Io,
    pub(crate) by_key: BTreeMap<StoreKey, Permit>,
}

pub(crate) struct Permit {
    pub(crate) token: LoadToken,
    pub(crate) state: State,
    pub(crate) began: Serial,
    /// Where the tag log ended when it began, unless the store refuses that log.
    pub(crate) stamp: Option<Position>,
    /// The digest of the entry that a reload is to replace.
    replaces: Option<u64>,
    pub(crate) lease: HeldLease,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// The store has it, or may have.
    Held,
    /// The store has failed, so nothing may be written to it.
    Failed,
    /// The write has been sent, which leaves nothing to give back.
    Spent,
}

#[derive(Default)]
pub(crate) enum HeldLease {
    #[default]
    None,
    /// It is held in the token's name, or may be.
    ByToken,
    ByHold(Hold),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LeaseAnswer {
    Unsupported,
    Granted,
    Taken,
}

impl Permits {
    pub(crate) fn new(tier: &Arc<Tier>, io: Io) -> Self {
        Self { tier: tier.clone(), io, by_key: BTreeMap::new() }
    }

    pub(crate) fn split_off<'k>(&mut self, keys: impl IntoIterator<Item = &'k StoreKey>) -> Self {
        let by_key = keys.into_iter().filter_map(|key| self.by_key.remove_entry(key)).collect();
        Self { tier: self.tier.clone(), io: self.io, by_key }
    }

    pub(crate) fn has_failed(&self, key: &str) -> bool {
        self.by_key.get(key).is_some_and(|it| it.state == State::Failed)
    }

    /// For a store that has just failed, and is not asked again.
    pub(crate) fn begin_failed(&mut self, keys: &[StoreKey]) {
        for key in keys {
            self.begin_locally(key).state = State::Failed;
        }
    }

    /// With `supersedes`, the keys' other permits are cancelled.
    pub(crate) async fn begin(
        &mut self,
        keys: &[StoreKey],
        supersedes: bool,
    ) -> Result<(), StoreError> {
        let calls = self.begin_calls(keys, supersedes);
        let begun = async {
            let mut answers = self.tier.run(self.io, calls).await?;
            self.note_begun(keys, &mut answers).await
        };
        begun.await.inspect_err(|_| self.note_failure(keys))
    }

    /// Remembers the entries that these permits are to replace.
    pub(crate) async fn note_entries(&mut self, keys: &[StoreKey]) -> Result<(), StoreError> {
        let digests =
            self.tier.digests(self.io, keys).await.inspect_err(|_| self.note_failure(keys))?;
        for (key, digest) in keys.iter().zip(digests) {
            self.by_key.entry(key.clone()).and_modify(|permit| permit.replaces = digest);
        }
        Ok(())
    }

    pub(crate) fn noted_entry(&self, key: &str) -> Option<u64> {
        self.by_key.get(key)?.replaces
    }

    /// Tries for the keys' leases, begins their permits, and reads them once more, in one round trip, since the
    /// last holder may just have stored them.
    pub(crate) async fn lease(
        &mut self,
        keys: &[StoreKey],
        is_refresh: bool,
    ) -> Result<Vec<(LeaseAnswer, Option<Stored>)>, StoreError> {
        let mut calls = Vec::new();
        for key in keys {
            let permit = self.begin_locally(key);
            let (key, token) = (key.clone(), permit.token);
            permit.lease = HeldLease::ByToken;
            calls.push(if is_refresh {
                Call::RefreshLease { key, token }
            } else {
                Call::Lease { key, token }
            });
        }
        calls.extend(self.begin_calls(keys, false));
        // A store with only the basic calls has no pipeline, so there the read must earn its round trip.
        let reading =
            self.tier.store().has_logs().then(|| self.tier.start_read(keys, false, &mut calls));
        let leased = async {
            let mut answers = self.tier.run(self.io, calls).await?;
            let leases: Vec<_> =
                keys.iter().map(|key| self.note_lease(key, answers.take())).collect();
            self.note_begun(keys, &mut answers).await?;
            let entries = match reading {
                Some(reading) => self.tier.finish_read(self.io, reading, answers).await?,
                None if leases.iter().all(|it| *it == LeaseAnswer::Unsupported) => {
                    keys.iter().map(|_| None).collect()
                }
                None => self.tier.read(self.io, keys, false).await?,
            };
            Ok(leases.into_iter().zip(entries).collect())
        };
        leased.await.inspect_err(|_| self.note_failure(keys))
    }

    fn begin_locally(&mut self, key: &StoreKey) -> &mut Permit {
        let permit = self.by_key.entry(key.clone()).or_insert_with(|| Permit {
            token: LoadToken::random(),
            state: State::Held,
            began: Serial::default(),
            stamp: None,
            replaces: None,
            lease: HeldLease::None,
        });
        (permit.state, permit.began) = (State::Held, self.tier.outdated.serial());
        permit
    }

    fn begin_calls(&mut self, keys: &[StoreKey], supersedes: bool) -> Vec<Call> {
        let log_end = Call::LogEnd(self.tier.settings.names.tags.log.clone());
        let begin = |key: &StoreKey| Call::BeginLoad {
            key: key.clone(),
            token: self.begin_locally(key).token,
            supersedes,
        };
        keys.iter().map(begin).chain([log_end]).collect()
    }

    async fn note_begun(
        &mut self,
        keys: &[StoreKey],
        answers: &mut Answers,
    ) -> Result<(), StoreError> {
        for _ in keys {
            answers.take();
        }
        let stamp =
            self.tier.or_start(self.io, &self.tier.settings.names.tags.log, answers.log()).await?;
        for key in keys {
            self.by_key.entry(key.clone()).and_modify(|permit| permit.stamp = stamp);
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
        if let Some(permit) = self.by_key.get_mut(key) {
            permit.lease = held;
        }
        answer
    }

    /// What the store may have kept expires by itself. Asking for it back would cost another timeout.
    fn note_failure(&mut self, keys: &[StoreKey]) {
        for key in keys {
            if let Some(permit) = self.by_key.get_mut(key) {
                permit.state = State::Failed;
                self.tier.adapter.forget(key, permit.token);
                if matches!(permit.lease, HeldLease::ByToken) {
                    permit.lease = HeldLease::None;
                }
            }
        }
    }

    /// Gives back every permit and lease.
    pub(crate) async fn abandon(mut self) {
        if let Some(work) = self.giving_back() {
            self.io.complete(work).await;
        }
    }

    fn giving_back(&mut self) -> Option<impl Future<Output = ()> + Send + use<>> {
        let (mut calls, mut holds) = (Vec::new(), Vec::new());
        for (key, Permit { token, state, lease, .. }) in std::mem::take(&mut self.by_key) {
            if state == State::Held {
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
                _ = tier.adapter.pool().run(|| drop(holds)).await;
            }
        })
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        if let Some(work) = self.giving_back() {
            self.io.clean_up(work);
        }
    }
}
