//! Making again the changes that the shared store has lost, as one does that restarts from a snapshot or fails over to
//! a replica that lags.
//!
//! A cache remembers the last changes that it has made or heard of. When the log no longer has them, and still has
//! older ones, it removes their keys from the store and logs them anew. After any interruption of the store, nothing
//! that is read from it counts until the log has been checked.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::Change;
use super::change::{Id, UNAPPLIED, change_in};
use crate::StoreError;
use crate::record::position::Position;
use crate::store_kit::io::Io;
use crate::store_kit::{Interruptions, unique};
use crate::tiered::writing::Write;
use crate::tiered::{Shared, TierKey, TierValue};

const REMEMBERED: usize = 10_000;
const MOST_TRIES: usize = 3;

/// What all calls share.
#[derive(Default)]
pub(super) struct Recovery {
    /// This cache's own records that it has not yet read back, each with whether the store has acknowledged it.
    unread: Mutex<BTreeMap<Id, (Change, bool)>>,
    /// Whether this cache has made or heard of any change.
    knows_changes: AtomicBool,
    /// The sum of the store's interruptions up to which nothing is lost.
    checked: AtomicU64,
    /// How often lost changes were made again.
    repairs: AtomicU64,
}

/// What the follower keeps.
#[derive(Default)]
pub(super) struct History {
    /// The oldest first.
    changes: VecDeque<(Position, Change)>,
    has_forgotten: bool,
    /// Those that are to be made again.
    lost: Vec<Change>,
    /// The store's, at the last check.
    interruptions: Interruptions,
}

fn total(interruptions: Interruptions) -> u64 {
    interruptions.reconnections.saturating_add(interruptions.partial_losses)
}

impl Recovery {
    pub(super) fn unread(&self) -> usize {
        self.unread.lock().len()
    }

    /// It comes before the append, since the follower may read a record before its writer hears that it is there.
    pub(super) fn note_sending(&self, records: &[(Id, Change)]) {
        self.knows_changes.fetch_or(!records.is_empty(), SeqCst);
        self.unread
            .lock()
            .extend(records.iter().map(|(id, change)| (*id, (change.clone(), false))));
    }

    pub(super) fn note_sent(&self, records: &[(Id, Change)], is_appended: bool) {
        let mut unread = self.unread.lock();
        for (id, _) in records {
            if is_appended && unread.len() <= REMEMBERED {
                unread.entry(*id).and_modify(|it| it.1 = true);
            } else {
                unread.remove(id);
            }
        }
    }

    /// The records that a read of the log to its end must meet, if it starts now.
    pub(super) fn acknowledged(&self) -> Vec<Id> {
        self.unread.lock().iter().filter(|it| it.1.1).map(|it| *it.0).collect()
    }

    fn take_unread(&self) -> Vec<Change> {
        std::mem::take(&mut *self.unread.lock()).into_values().map(|it| it.0).collect()
    }

    fn is_checked(&self, interruptions: Interruptions) -> bool {
        self.checked.load(SeqCst) >= total(interruptions) || !self.knows_changes.load(SeqCst)
    }

    pub(super) fn note_checked(&self, interruptions: Interruptions) {
        self.checked.fetch_max(total(interruptions), SeqCst);
    }
}

impl History {
    /// The cache's own note of a change is kept, since that has the key's text.
    pub(super) fn remember(
        &mut self,
        recovery: &Recovery,
        position: Position,
        id: &Id,
        change: &Change,
    ) {
        let own = recovery.unread.lock().remove(id);
        recovery.knows_changes.store(true, SeqCst);
        if self.changes.back().is_none_or(|last| last.0.index < position.index) {
            self.changes.push_back((position, own.map_or_else(|| change.clone(), |it| it.0)));
        }
        self.forget_oldest();
    }

    /// For this cache's own records that a follower passes over, on its way to the log's `end`.
    pub(super) fn remember_skipped(&mut self, recovery: &Recovery, skipped: &[Id], end: Position) {
        let mut unread = recovery.unread.lock();
        self.changes
            .extend(skipped.iter().filter_map(|id| unread.remove(id)).map(|it| (end, it.0)));
        self.forget_oldest();
    }

    fn forget_oldest(&mut self) {
        let excess = self.changes.len().saturating_sub(REMEMBERED);
        self.has_forgotten |= self.changes.drain(..excess).len() > 0;
    }

    /// Takes those of the `expected` records for lost that are still unread.
    pub(super) fn note_missing(&mut self, recovery: &Recovery, expected: &[Id]) {
        let mut unread = recovery.unread.lock();
        self.lost.extend(expected.iter().filter_map(|id| unread.remove(id)).map(|it| it.0));
    }

    /// Takes all changes for lost if a part of the store has gone back, of which its log knows nothing.
    pub(super) fn note_interruptions(&mut self, interruptions: Interruptions) {
        if std::mem::replace(&mut self.interruptions, interruptions).partial_losses
            < interruptions.partial_losses
        {
            self.lost.extend(self.changes.drain(..).map(|it| it.1));
        }
    }

    pub(super) fn has_lost_changes(&self) -> bool {
        !self.lost.is_empty()
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// Ask before a read of the shared store, for [`is_intact_since`](Self::is_intact_since).
    pub(crate) fn repairs(&self) -> u64 {
        self.log().map_or(0, |(log, _)| log.recovery.repairs.load(SeqCst))
    }

    /// Whether the shared store has been interrupted since its log was last checked for this cache's changes.
    pub(super) fn may_have_lost_changes(&self) -> bool {
        self.log()
            .is_some_and(|(log, store)| !log.recovery.is_checked(store.store().interruptions()))
    }

    /// Whether what has just been read from the shared store reflects every change that this cache knows of.
    pub(crate) async fn is_intact_since(&self, io: Io, repairs: u64) -> bool {
        let Some((log, shared_store)) = self.log() else { return true };
        let (recovery, seen) = (&log.recovery, shared_store.store().interruptions());
        // The first may be a read that began too early.
        for _ in 0..2 {
            if !recovery.is_checked(seen) {
                Box::pin(self.catch_up(io)).await;
            }
        }
        recovery.is_checked(seen) && recovery.repairs.load(SeqCst) == repairs
    }

    /// For a log that no longer has the record at `reached`, notes which changes the store has lost. If the log has no
    /// older record either, it was only trimmed or removed, unless the store has restarted.
    pub(super) async fn find_lost_changes(
        &self,
        io: Io,
        history: &mut History,
        reached: Position,
    ) -> Result<(), StoreError> {
        let Some((log, shared_store)) = self.log() else { return Ok(()) };
        let first = self.read_log(io, 0, 1).await?.and_then(|mut page| page.pop());
        let restarts = shared_store.store().interruptions().restarts;
        let kept = match &first {
            Some(first) if first.index <= reached.index => {
                Some(self.count_kept(io, history, first.index).await?)
            }
            _ if restarts != history.interruptions.restarts => None,
            _ => {
                // A change of all keys trims the log to itself, so a follower meets it only here.
                if let Some((first, id, all @ Change::All)) = first.as_ref().and_then(change_in) {
                    history.remember(&log.recovery, first, &id, &all);
                }
                return Ok(());
            }
        };
        let from = history.changes.get(kept.unwrap_or(0)).map_or(reached.index, |it| it.0.index);
        let later = self.changes_from(io, from).await?;
        let mut lost: Vec<_> = history.changes.drain(kept.unwrap_or(0)..).map(|it| it.1).collect();
        if kept == Some(0) && std::mem::take(&mut history.has_forgotten) {
            lost.push(Change::All);
        }
        // What has been changed since, or made again by another cache, must not be removed once more.
        let repeated: HashSet<_> =
            later.iter().filter(|it| it.1[23] & UNAPPLIED == 0).map(|it| it.2.scope()).collect();
        lost.retain(|change| {
            !repeated.contains(&change.scope()) && !repeated.contains(&Change::All.scope())
        });
        for (position, id, change) in &later {
            history.remember(&log.recovery, *position, id, change);
        }
        history.lost.extend(lost.into_iter().chain(log.recovery.take_unread()));
        history.interruptions.restarts = restarts;
        Ok(())
    }

    /// How many of the remembered changes the store still has. They come first.
    async fn count_kept(
        &self,
        io: Io,
        history: &History,
        first_index: u128,
    ) -> Result<usize, StoreError> {
        let mut kept = history.changes.partition_point(|it| it.0.index < first_index);
        let mut lost = history.changes.len();
        while kept < lost {
            let middle = kept.midpoint(lost);
            if self.read_from(io, history.changes[middle].0, 1).await?.is_some() {
                kept = middle + 1;
            } else {
                lost = middle;
            }
        }
        Ok(kept)
    }

    /// The first changes that the log has from index `from` on, about as many as are remembered.
    async fn changes_from(
        &self,
        io: Io,
        from: u128,
    ) -> Result<Vec<(Position, Id, Change)>, StoreError> {
        Ok(self
            .read_log(io, from, REMEMBERED)
            .await?
            .iter()
            .flatten()
            .filter_map(change_in)
            .collect())
    }

    /// A store that has restarted between a change and its record may have kept only the record.
    pub(super) async fn redo_if_restarted(
        &self,
        io: Io,
        changes: &[Change],
        writes: &[Write],
        mut seen: u64,
    ) -> Result<(), StoreError> {
        let Some((_, shared_store)) = self.log() else { return Ok(()) };
        for _ in 0..MOST_TRIES {
            let restarts = shared_store.store().interruptions().restarts;
            if std::mem::replace(&mut seen, restarts) == restarts {
                return Ok(());
            }
            Box::pin(self.redo(io, changes, writes)).await?;
        }
        Err("it has restarted again and again during a change".into())
    }

    pub(super) async fn redo_lost_changes(
        &self,
        io: Io,
        history: &mut History,
    ) -> Result<(), StoreError> {
        let Some((_, shared_store)) = self.log().filter(|_| history.has_lost_changes()) else {
            return Ok(());
        };
        if history.lost.iter().any(|change| matches!(change, Change::All)) {
            history.lost = vec![Change::All];
        }
        let (tier, count) = (shared_store.store().name(), history.lost.len());
        tracing::warn!(tier, count, "the store has lost changes, which are being made again");
        let seen = shared_store.store().interruptions().restarts;
        self.redo(io, &history.lost, &[]).await?;
        self.redo_if_restarted(io, &history.lost, &[], seen).await?;
        history.lost.clear();
        Ok(())
    }

    /// Removes what `changes` outdate, unless they are `writes`, which it repeats. They are logged under another name,
    /// so that this cache drops its copies too.
    async fn redo(&self, io: Io, changes: &[Change], writes: &[Write]) -> Result<(), StoreError> {
        let changes: Vec<_> = changes.iter().collect();
        let Some((log, shared_store)) = self.log().filter(|_| !changes.is_empty()) else {
            return Ok(());
        };
        match writes {
            [] => _ = shared_store.apply(io, &changes).await?,
            writes => shared_store.write(io, writes).await?,
        }
        log.recovery.repairs.fetch_add(1, SeqCst);
        self.append(io, None, &log.records(unique().to_le_bytes(), changes, true)).await
    }
}
