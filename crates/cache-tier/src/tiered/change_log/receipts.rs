//! Which changes an upper store has already taken.
//!
//! Two caches may share such a store. The one that makes a change leaves its id in a log there, so that the
//! other does not delete the fresh value when it hears of the change.

use std::collections::{HashSet, VecDeque};

use super::change::{Change, Id};
use crate::record::position::Position;
use crate::store_kit::io::Io;
use crate::store_kit::{Call, LogRecord};
use crate::tiered::tier::Tier;
use crate::tiered::writing::Applied;
use crate::tiered::{Shared, TierKey, TierValue};

/// A receipt that is lost costs a miss.
const KEPT: usize = 10_000;

#[derive(Default)]
pub(crate) struct Receipts {
    last: Option<Position>,
    ids: HashSet<Id>,
    oldest_first: VecDeque<Id>,
}

impl Receipts {
    pub(crate) fn contains(&self, id: &Id) -> bool {
        self.ids.contains(id)
    }

    pub(crate) async fn read(&mut self, io: Io, tier: &Tier) {
        loop {
            let from = self.last.map_or(0, |it| it.index);
            let call = Call::ReadLog {
                log: tier.settings.names.receipt_log.clone(),
                from,
                most: 4 * KEPT,
            };
            let Some(records) = tier.run(io, vec![call]).await.ok().and_then(|mut it| it.log())
            else {
                return;
            };
            // A log that was made again may have lower indices.
            if self
                .last
                .take()
                .is_some_and(|last| records.first().map(LogRecord::position) != Some(last))
            {
                continue;
            }
            self.last = records.last().map(LogRecord::position);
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

impl<K: TierKey, V: TierValue> Shared<K, V> {
    pub(super) async fn leave_receipts(&self, io: Io, records: &[(Id, Change)], applied: &Applied) {
        for (_, tier) in
            self.uppers().iter().enumerate().filter(|it| !applied.failed.contains(&it.0))
        {
            let messages = records.iter().map(|it| it.0[..].into()).collect();
            let log = self.settings.names.receipt_log.clone();
            _ = tier.run(io, vec![Call::Append { log, messages, keep: KEPT }]).await;
        }
    }
}
