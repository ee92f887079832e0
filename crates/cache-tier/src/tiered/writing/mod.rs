//! Writes and removals, which reach every store whichever of them fail.
//!
//! Changes go up from the lowest store, so that a copy which begins after a tier has changed finds the change below it
//! too, and one that began before has its permit cancelled.

mod one_store;
mod outdated;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use cache_core::{Loaded, Ttl};

use super::api::TierError;
use super::change_log::Change;
use super::loading::{Outcome, Permits};
use super::names::{Names, StoreKey, version_in};
use super::tier::Tier;
use super::{Shared, TierKey, TierValue};
use crate::record::header::{Header, Identity, key_digest};
use crate::store_kit::io::Io;
use crate::store_kit::{Call, KeyFilter};
use crate::{CodecError, StoreError};
pub(crate) use one_store::{CENTURY, Value, Write};
pub(crate) use outdated::{Outdated, Serial};

/// Versions below the current one whose logs are removed even if they have no entries left.
const RECENT_VERSIONS: u32 = 16;

/// What became of a change.
pub(crate) struct Applied {
    /// Those of the lowest store, when the change began.
    pub(crate) restarts: u64,
    /// What a plain write has sent to that store.
    pub(crate) written: Vec<Write>,
    pub(crate) is_logged: bool,
    /// The depths of the tiers that may lack it.
    pub(crate) failed: Vec<usize>,
    /// That of the lowest.
    error: Option<(usize, TierError)>,
    pub(crate) removed: usize,
    /// Keys that were removed in place of a reload that was refused.
    pub(crate) unreplaced: Vec<StoreKey>,
}

impl Applied {
    pub(crate) fn note<T>(
        &mut self,
        tier: &Tier,
        depth: usize,
        result: Result<T, StoreError>,
    ) -> Option<T> {
        if self.failed.contains(&depth) {
            return result.ok();
        }
        tier.checked(result).map_err(|error| self.fail(depth, || error)).ok()
    }

    pub(crate) fn fail(&mut self, depth: usize, error: impl FnOnce() -> TierError) {
        if !self.failed.contains(&depth) {
            self.failed.push(depth);
        }
        if self.error.as_ref().is_none_or(|(lowest, _)| *lowest < depth) {
            self.error = Some((depth, error()));
        }
    }

    pub(crate) fn into_result(self) -> Result<usize, TierError> {
        self.error.map_or(Ok(self.removed), |(_, error)| Err(error))
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    pub(crate) fn begin_change(&self) -> Applied {
        let restarts = self.tiers.last().map_or(0, |tier| tier.store().interruptions().restarts);
        Applied {
            restarts,
            written: Vec::new(),
            is_logged: false,
            failed: Vec::new(),
            error: None,
            removed: 0,
            unreplaced: Vec::new(),
        }
    }

    /// A new entry's lifetime, and what the stores are to keep of it. Its load `began` then, if it had one.
    pub(crate) fn encode(
        &self,
        key: &K,
        loaded: &Loaded<V>,
        began: Option<Instant>,
    ) -> (Ttl, Result<Value, CodecError>) {
        let (value, _, own_ttl) = loaded.parts();
        let (ttl, as_of) = (self.ttl_for(key, value, own_ttl), self.settings.clock.now());
        let encoded = self.codec.encode_with_shape(value).map(|(encoded, shape)| {
            let header = Header {
                identity: Identity { shape, key: key_digest(key), source: self.source },
                ttl,
                is_own_ttl: own_ttl.is_some(),
                age: Duration::ZERO,
                checked_ago: began
                    .map_or(Duration::ZERO, |began| as_of.saturating_duration_since(began)),
                written: None,
            };
            let (tags, kept_for) = (loaded.tags().to_vec(), self.lifetimes.kept_for(ttl));
            Value { header, as_of, encoded: encoded.into(), tags, kept_for, longest: Ttl::Never }
        });
        (ttl, encoded)
    }

    /// No tier keeps a value longer than it, or those below it, may.
    pub(crate) fn for_tier(&self, writes: &[Write], depth: usize) -> Vec<Write> {
        let (mut writes, longest) = (writes.to_vec(), self.capped(Ttl::Never, depth));
        writes.iter_mut().filter_map(|it| it.1.as_mut()).for_each(|it| it.longest = longest);
        writes
    }

    /// The lowest store decides which of two racing writes wins. Those above take the value with a permit, and
    /// drop the key if that was cancelled. A lone store logs the `changes` in the same round trip.
    pub(crate) async fn write_to_stores(
        &self,
        io: Io,
        writes: &[Write],
        changes: &[Change],
    ) -> Applied {
        let (mut applied, mut uppers) = (self.begin_change(), self.permits(io));
        let Some(lowest) = uppers.pop().map(|it| it.tier.clone()) else { return applied };
        let keys: Vec<_> = writes.iter().map(|it| it.0.clone()).collect();
        for (depth, permits) in uppers.iter_mut().enumerate() {
            let begun = permits.begin(&keys, true).await;
            applied.note(&permits.tier, depth, begun);
        }
        applied.written = self.for_tier(writes, uppers.len());
        let written = if uppers.is_empty() && !changes.is_empty() {
            let written = lowest
                .write_by(io, &applied.written, |insert| self.log_after(io, insert, changes))
                .await;
            applied.is_logged = written.is_ok();
            written
        } else {
            lowest.write(io, &applied.written).await
        };
        applied.note(&lowest, uppers.len(), written);
        for (depth, permits) in uppers.into_iter().enumerate().rev() {
            self.finish(permits, depth, writes, |_, _| true, &mut applied).await;
        }
        applied
    }

    /// Finishes `permits`. A key that was not written is removed if it `must_go`, given its place in `writes`.
    pub(crate) async fn finish(
        &self,
        permits: Permits,
        depth: usize,
        writes: &[Write],
        must_go: impl Fn(usize, Outcome) -> bool,
        applied: &mut Applied,
    ) -> Vec<Outcome> {
        let (tier, io) = (permits.tier.clone(), permits.io);
        let (outcomes, result) = permits.finish(&self.for_tier(writes, depth), false).await;
        applied.note(&tier, depth, result);
        let is_left = |at: &usize| outcomes[*at] != Outcome::Written && must_go(*at, outcomes[*at]);
        let left: Vec<_> =
            (0..writes.len()).filter(is_left).map(|at| writes[at].0.clone()).collect();
        applied.note(&tier, depth, tier.remove(io, &left).await);
        outcomes
    }

    pub(crate) async fn remove_from_stores(&self, io: Io, change: &Change) -> Applied {
        let mut applied = self.begin_change();
        for (depth, tier) in self.tiers.iter().enumerate().rev() {
            let removed = tier.apply(io, &[change]).await;
            applied.removed += applied.note(tier, depth, removed).unwrap_or(0);
        }
        applied
    }

    pub(crate) async fn remove_old_versions(&self, io: Io) -> Applied {
        let (mut applied, names) = (self.begin_change(), &self.settings.names);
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
