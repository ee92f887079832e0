//! The end of a [fill](super::fills): a write that is refused if the key has changed.

use super::fills::{Guard, HeldLease};
use super::tag_log::LogCopy;
use super::write::Since;
use super::{Fills, Write};
use crate::StoreError;
use crate::stack::names::StoreKey;
use crate::store_kit::{Answer, Call};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::stack) enum Outcome {
    Written,
    /// The key has changed, or one of the value's tags was invalidated.
    Outdated,
    /// The store has failed. It may still hold what it held.
    Failed,
}

impl Fills {
    /// Gives an outcome for each of `writes`, and the store's error if it fails now. A copy of a lower tier's
    /// value cancels no other fill. The caller must [run this to its end](crate::stack::io::Io::complete).
    pub(in crate::stack) async fn finish(
        mut self,
        writes: &[Write],
        is_copy: bool,
    ) -> (Vec<Outcome>, Result<(), StoreError>) {
        let mut outcomes = vec![Outcome::Failed; writes.len()];
        let mut result = self.send(writes, is_copy, &mut outcomes).await;

        let (local, mut unwanted) = (&self.tier.local, Vec::<StoreKey>::new());
        for ((key, _), outcome) in writes.iter().zip(&mut outcomes) {
            let Some(fill) = self.by_key.get(key) else { continue };
            let is_unwanted = match outcome {
                Outcome::Written => !local.end_written(key, fill.token, is_copy, fill.began),
                // A write that failed may have arrived all the same.
                Outcome::Failed => local.is_overtaken(key, fill.token),
                Outcome::Outdated => false,
            };
            if is_unwanted {
                unwanted.push(key.clone());
                *outcome = Outcome::Outdated;
            }
        }
        result = result.and(self.tier.remove(self.io, &unwanted).await.map(drop));
        self.abandon().await;
        (outcomes, result)
    }

    /// For reloads that were refused: removes each entry that is still the one that its reload was to replace,
    /// and returns those keys. Whoever cancelled the reload may never write, and keeps its own token.
    pub(in crate::stack) async fn remove_unreplaced(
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
        // All are sealed first, so that an error leaves every fill to be given back.
        let (mut ready, mut stamped) = (Vec::new(), Vec::new());
        for (at, (key, value)) in writes.iter().enumerate() {
            let Some(fill) = self.by_key.get(key) else { continue };
            if !tier.local.is_live(key, fill.token) {
                outcomes[at] = Outcome::Outdated;
                continue;
            } else if !matches!(fill.guard, Guard::Store | Guard::Local) {
                continue;
            }
            let Some(value) = value else {
                ready.push((at, key, None));
                continue;
            };
            match tier.seal(io, value, fill.since).await? {
                Some(bytes) => ready.push((at, key, Some((bytes, value.ttl)))),
                None => outcomes[at] = Outcome::Outdated,
            }
            if let (Since::Log(stamp), false) = (fill.since, is_copy || value.tags.is_empty()) {
                stamped.push((at, &value.tags, stamp));
            }
        }
        for (at, key, sealed) in ready {
            // A key may come twice.
            let Some(fill) = self.by_key.get_mut(key).filter(|it| it.guard != Guard::Spent) else {
                continue;
            };
            let (key, token) = (key.clone(), fill.token);
            calls.push(match sealed {
                value if fill.guard == Guard::Store => {
                    Call::FinishLoad { key: key.clone(), token, value, is_copy }
                }
                _ if !tier.local.start_writing(&key, token, is_copy) => {
                    outcomes[at] = Outcome::Outdated;
                    continue;
                }
                Some((bytes, ttl)) => Call::Insert(vec![(key.clone(), bytes, ttl)]),
                None => Call::Remove(vec![key.clone()]),
            });
            sent.push((at, fill.guard));
            fill.guard = Guard::Spent;
            if matches!(fill.lease, HeldLease::ByToken) {
                fill.lease = HeldLease::None;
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
        for (at, guard) in sent {
            let is_written = matches!(answers.take(), Answer::Flag(true)) || guard == Guard::Local;
            outcomes[at] = if is_written { Outcome::Written } else { Outcome::Outdated };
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
