//! Which changes a store above the carrier has already taken.
//!
//! Two caches may share such a store. The one that makes a change leaves its id in a log there, so that the
//! other does not delete the fresh value when it hears of the change.

use std::collections::{HashSet, VecDeque};

use super::change::Id;
use crate::stack::io::Io;
use crate::stack::names::Names;
use crate::stack::stores::Applied;
use crate::stack::tier::{Position, Tier};
use crate::stack::{Stack, TierKey, TierValue};
use crate::store_kit::Call;

/// A receipt that is lost costs a miss.
const KEPT: usize = 10_000;

#[derive(Default)]
pub(super) struct Receipts {
    last: Option<Position>,
    ids: HashSet<Id>,
    oldest_first: VecDeque<Id>,
}

impl Receipts {
    pub(super) fn contains(&self, id: &Id) -> bool {
        self.ids.contains(id)
    }

    pub(super) async fn read(&mut self, io: Io, tier: &Tier, names: &Names) {
        loop {
            let from = self.last.map_or(0, |it| it.index);
            let call = Call::ReadLog { log: names.receipt_log.clone(), from, most: 4 * KEPT };
            let Some(records) = tier.run(io, vec![call]).await.ok().and_then(|mut it| it.log())
            else {
                return;
            };
            // A log that was made again may have lower indices.
            if self.last.take().is_some_and(|last| records.first().map(Position::of) != Some(last))
            {
                continue;
            }
            self.last = records.last().map(Position::of);
            for id in records.iter().filter_map(|record| Id::try_from(&record.message[..]).ok()) {
                if self.ids.insert(id) {
                    self.oldest_first.push_back(id);
                }
            }
            for id in self.oldest_first.drain(..self.ids.len().saturating_sub(KEPT)) {
                self.ids.remove(&id);
            }
            return;
        }
    }
}

impl<K: TierKey, V: TierValue> Stack<K, V> {
    pub(super) async fn leave_receipts(
        &self,
        io: Io,
        carrier: usize,
        ids: &[Id],
        applied: &Applied,
    ) {
        for (depth, tier) in self.stores.tiers[..carrier].iter().enumerate() {
            if tier.store.has_logs() && !applied.failed.contains(&depth) {
                let messages = ids.iter().map(|id| id[..].into()).collect();
                let call =
                    Call::Append { log: self.names().receipt_log.clone(), messages, keep: KEPT };
                _ = tier.run(io, vec![call]).await;
            }
        }
    }
}
