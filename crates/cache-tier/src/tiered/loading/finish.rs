//! The end of a [permit](super::permits): a write that is refused if the key has changed.

use super::Permits;
use super::permits::{HeldLease, State};
use crate::StoreError;
use crate::store_kit::{Answer, Call};
use crate::tiered::names::StoreKey;
use crate::tiered::tag_log::LogCopy;
use crate::tiered::writing::Write;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Written,
    /// The key has changed, or one of the value's tags was invalidated.
    Outdated,
    /// The store has failed. It may still hold what it held.
    Failed,
}

impl Permits {
    /// Gives an outcome for each of `writes`, and the store's error if it fails now. A copy of a lower tier's
    /// value cancels no other permit. The caller must [run this to its end](crate::store_kit::io::Io::complete).
    pub(crate) async fn finish(
        mut self,
        writes: &[Write],
        is_copy: bool,
    ) -> (Vec<Outcome>, Result<(), StoreError>) {
        let mut outcomes = vec![Outcome::Failed; writes.len()];
        let result = self.send(writes, is_copy, &mut outcomes).await;
        self.abandon().await;
        (outcomes, result)
    }

    /// Writes entries back in another form, where they still have no header and the encoded values that were `seen`.
    pub(crate) async fn rewrite(
        mut self,
        mut writes: Vec<Write>,
        seen: Vec<Vec<u8>>,
    ) -> Result<(), StoreError> {
        let keys: Vec<_> = writes.iter().map(|it| it.0.clone()).collect();
        self.begin(&keys, false).await?;
        let mut now = self.tier.read(self.io, &keys, false).await?.into_iter().zip(seen);
        writes.retain(|_| {
            now.next().is_some_and(|(now, seen)| {
                now.is_some_and(|it| it.header.is_none() && it.encoded() == seen)
            })
        });
        self.finish(&writes, true).await.1
    }

    /// For reloads that were refused: removes each entry that is still the one that its reload was to replace,
    /// and returns those keys. Whoever cancelled the reload may never write, and keeps its own permit.
    pub(crate) async fn remove_unreplaced(
        mut self,
        entries: &[(StoreKey, u64)],
    ) -> Result<Vec<StoreKey>, StoreError> {
        let keys: Vec<_> = entries.iter().map(|it| it.0.clone()).collect();
        self.begin(&keys, false).await?;
        let now = self.tier.digests(self.io, &keys).await?;
        let unreplaced = entries.iter().zip(now).filter(|(then, now)| Some(then.1) == *now);
        let writes: Vec<Write> = unreplaced.map(|(then, _)| (then.0.clone(), None)).collect();
        let (tier, io) = (self.tier.clone(), self.io);
        let (outcomes, result) = self.finish(&writes, true).await;
        let keys: Vec<_> = writes.into_iter().map(|it| it.0).collect();
        // Yet another reload has begun.
        if result.is_err() || outcomes.contains(&Outcome::Outdated) {
            tier.remove(io, &keys).await?;
        }
        Ok(keys)
    }

    async fn send(
        &mut self,
        writes: &[Write],
        is_copy: bool,
        outcomes: &mut [Outcome],
    ) -> Result<(), StoreError> {
        let (tier, io) = (self.tier.clone(), self.io);
        let (mut calls, mut sent, mut lease_ends) = (Vec::new(), Vec::new(), Vec::new());
        // All are sealed first, so that an error leaves every permit to be given back.
        let (mut ready, mut stamped) = (Vec::new(), Vec::new());
        for (at, (key, value)) in writes.iter().enumerate() {
            let Some(permit) = self.by_key.get(key).filter(|it| it.state == State::Held) else {
                continue;
            };
            ready.push((
                at,
                key,
                value.as_ref().map(|value| tier.seal(value, permit.stamp)).transpose()?,
            ));
            let tags =
                value.as_ref().map(|it| &it.tags).filter(|tags| !is_copy && !tags.is_empty());
            stamped.extend(tags.zip(permit.stamp).map(|(tags, stamp)| (at, tags, stamp)));
        }
        for (at, key, value) in ready {
            // A key may come twice.
            let Some(permit) = self.by_key.get_mut(key).filter(|it| it.state == State::Held) else {
                continue;
            };
            let (key, token) = (key.clone(), permit.token);
            calls.push(Call::FinishLoad { key: key.clone(), token, value, is_copy });
            sent.push((at, permit.began));
            permit.state = State::Spent;
            if matches!(permit.lease, HeldLease::ByToken) {
                permit.lease = HeldLease::None;
                lease_ends.push(Call::EndLease { key, token });
            }
        }
        if calls.is_empty() {
            return Ok(());
        }

        let tail = (!stamped.is_empty()).then(|| tier.tag_log.tail());
        calls.extend(tail.map(|tail| tier.tail_call(tail)));
        calls.extend(lease_ends.iter().cloned());
        let mut answers = match tier.run(io, calls).await {
            Ok(answers) => answers,
            Err(error) => {
                // The store may have refused only the value, and others wait for these.
                if !lease_ends.is_empty() {
                    _ = tier.run(io, lease_ends).await;
                }
                return Err(error);
            }
        };
        for (at, began) in sent {
            outcomes[at] = Outcome::Outdated;
            if matches!(answers.take(), Answer::Flag(true)) {
                outcomes[at] = Outcome::Written;
                tier.outdated.note(std::slice::from_ref(&writes[at].0), began, true);
            }
        }
        if tail.is_none() {
            return Ok(());
        }

        // No reader accepts an entry whose tag was invalidated during its load, but it should not stay.
        let invalid = |log: &LogCopy| -> Vec<usize> {
            stamped
                .iter()
                .filter(|(_, tags, stamp)| !log.is_valid(tags, *stamp))
                .map(|it| it.0)
                .collect()
        };
        let mut keys = Vec::new();
        for at in tier.with_tag_log(io, tail.map(|tail| (tail, answers.log())), invalid).await? {
            if std::mem::replace(&mut outcomes[at], Outcome::Outdated) == Outcome::Written {
                keys.push(writes[at].0.clone());
            }
        }
        tier.remove(io, &keys).await.map(drop)
    }
}
