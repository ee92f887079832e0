//! Writes and removals, which reach every store whichever of them fail.

use std::collections::BTreeSet;

use super::Stores;
use crate::StoreError;
use crate::stack::TierError;
use crate::stack::io::Io;
use crate::stack::names::{Names, StoreKey, version_in};
use crate::stack::tier::{Fills, Outcome, Tier, Write};
use crate::store_kit::{Call, KeyFilter};

/// Versions below the current one whose logs are removed even if they have no entries left.
const RECENT_VERSIONS: u32 = 16;

/// What became of a change.
#[derive(Default)]
pub(in crate::stack) struct Applied {
    /// The depths of the tiers that may lack it.
    pub(in crate::stack) failed: Vec<usize>,
    /// That of the lowest.
    error: Option<(usize, TierError)>,
    pub(in crate::stack) removed: usize,
    /// Keys that were removed in place of a reload that was refused.
    pub(in crate::stack) unreplaced: Vec<StoreKey>,
}

pub(in crate::stack) enum Removal {
    Keys(Vec<StoreKey>),
    Matching(KeyFilter),
    Tag(String),
    All,
}

impl Applied {
    pub(super) fn note<T>(
        &mut self,
        tier: &Tier,
        depth: usize,
        result: Result<T, StoreError>,
    ) -> Option<T> {
        if self.failed.contains(&depth) {
            return result.ok();
        }
        let error = match tier.checked(result) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        self.failed.push(depth);
        if self.error.as_ref().is_none_or(|(lowest, _)| *lowest < depth) {
            self.error = Some((depth, error));
        }
        None
    }

    pub(in crate::stack) fn into_result(self) -> Result<usize, TierError> {
        self.error.map_or(Ok(self.removed), |(_, error)| Err(error))
    }
}

impl Removal {
    pub(in crate::stack) async fn apply(&self, io: Io, tier: &Tier) -> Result<usize, StoreError> {
        match self {
            Self::Keys(keys) => tier.remove(io, keys).await,
            Self::Matching(filter) => tier.remove_matching(io, filter).await,
            Self::Tag(tag) => tier.invalidate_tag(io, tag).await.map(|()| 0),
            Self::All => tier.clear(io).await.map(|()| 0),
        }
    }
}

impl Stores {
    /// The lowest store decides which of two racing writes wins. Those above take the value with a token, and
    /// drop the key if that was cancelled.
    pub(in crate::stack) async fn write(&self, io: Io, writes: &[Write]) -> Applied {
        let (mut applied, mut uppers) = (Applied::default(), self.fills(io));
        let Some(lowest) = uppers.pop().map(|it| it.tier.clone()) else { return applied };
        let keys: Vec<_> = writes.iter().map(|it| it.0.clone()).collect();
        for (depth, fills) in uppers.iter_mut().enumerate() {
            let begun = fills.begin(&keys, true).await;
            applied.note(&fills.tier, depth, begun);
        }
        applied.note(&lowest, uppers.len(), lowest.write(io, writes).await);
        for (depth, fills) in uppers.into_iter().enumerate().rev() {
            self.finish(fills, depth, writes, |_, _| true, &mut applied).await;
        }
        applied
    }

    /// Finishes `fills`. A key that was not written is removed if it `must_go`, given its place in `writes`.
    pub(super) async fn finish(
        &self,
        fills: Fills,
        depth: usize,
        writes: &[Write],
        must_go: impl Fn(usize, Outcome) -> bool,
        applied: &mut Applied,
    ) -> Vec<Outcome> {
        let (tier, io) = (fills.tier.clone(), fills.io);
        let (outcomes, result) = fills.finish(&self.for_tier(writes, depth), false).await;
        applied.note(&tier, depth, result);
        let is_left = |at: &usize| outcomes[*at] != Outcome::Written && must_go(*at, outcomes[*at]);
        let left: Vec<_> =
            (0..writes.len()).filter(is_left).map(|at| writes[at].0.clone()).collect();
        applied.note(&tier, depth, tier.remove(io, &left).await);
        outcomes
    }

    pub(in crate::stack) async fn remove(&self, io: Io, removal: &Removal) -> Applied {
        let mut applied = Applied::default();
        for (depth, tier) in self.tiers.iter().enumerate().rev() {
            let removed = removal.apply(io, tier).await;
            applied.removed += applied.note(tier, depth, removed).unwrap_or(0);
        }
        applied
    }

    pub(in crate::stack) async fn remove_old_versions(&self, io: Io) -> Applied {
        let (mut applied, names) = (Applied::default(), &self.settings.names);
        let current = names.version;
        let is_old = move |rest: &str| version_in(rest).is_some_and(|version| version < current);
        let filter = KeyFilter::new(&names.namespace, is_old);
        for (depth, tier) in self.tiers.iter().enumerate().rev() {
            let removal = async {
                let keys = tier.listed_keys(io, &names.namespace).await?;
                let seen =
                    keys.iter().filter_map(|key| version_in(key.strip_prefix(&names.namespace)?));
                let versions = seen
                    .filter(|it| *it < current)
                    .chain(current.saturating_sub(RECENT_VERSIONS)..current);
                let logs = versions
                    .collect::<BTreeSet<_>>()
                    .into_iter()
                    .flat_map(|version| Names::within(names.namespace.clone(), version).logs());
                let calls = logs.map(Call::RemoveLog).collect();
                tier.run(io, calls).await?;
                tier.remove_matching(io, &filter).await
            };
            let removed = removal.await;
            applied.removed += applied.note(tier, depth, removed).unwrap_or(0);
        }
        applied
    }
}
