//! Keeping the index true to the directory, and the directory within its limits.

use std::collections::HashSet;
use std::fs::Metadata;
use std::sync::{MutexGuard, PoisonError};

use cache_core::Counter;
use cache_tier::store_kit::Timestamp;

use crate::cache::{CLOCK_SLACK, Inner};
use crate::directory::{self, Id};
use crate::error::Result;
use crate::format::Unreadable;
use crate::index::{Index, IndexEntry};
use crate::journal;
use crate::prune_state::PruneState;
use crate::{DiskCache, PruneReason, Pruned, RemovalCause};

/// The journal's length for a process that keeps no index, and so cannot size it by the entries.
const UNINDEXED_JOURNAL: usize = 1 << 16;

impl DiskCache {
    /// Walks the directory and brings it within the limits: first entries that are too old, then
    /// the oldest mtimes. It also removes files left by killed writers.
    ///
    /// # Errors
    ///
    /// If a file cannot be read or removed.
    pub fn prune(&self) -> Result<Vec<Pruned>> {
        let inner = self.writable()?;
        let mut pruned = Vec::new();
        let outcome = inner.prune_all(&mut inner.prune_state(), &mut pruned);
        inner.finish_prune(&pruned, outcome).map(|()| pruned)
    }

    /// What [`prune`](Self::prune) would remove now. It changes nothing.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read.
    pub fn plan_prune(&self) -> Result<Vec<Pruned>> {
        let inner = self.live()?;
        let (mut index, now) = (inner.walk(&Index::default())?, inner.now());
        index.logs = inner.room_for_logs()?;
        let next = || {
            let (id, reason) = index.next_victim(inner.settings.limits, now, None)?;
            let indexed = index.get(id)?;
            index.set(id, None);
            Some(inner.describe(id, indexed, reason, true))
        };
        Ok(std::iter::from_fn(next).collect())
    }
}

impl Inner {
    pub(crate) fn prune_state(&self) -> MutexGuard<'_, PruneState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells every process, this one included, that an entry's file has changed.
    pub(crate) fn announce(&self, id: Id) {
        journal::announce(&self.directory, id, UNINDEXED_JOURNAL);
    }

    fn prune_all(&self, state: &mut PruneState, pruned: &mut Vec<Pruned>) -> Result<()> {
        (state.journal, state.index) = Default::default();
        self.catch_up(state)?;
        self.directory.sweep()?;
        let evicted = self.evict(state, None, true, pruned);
        self.catch_up(state).and(evicted)
    }

    /// Adds to the index a write that was just renamed into place, and prunes if that is due.
    pub(crate) fn after_write(
        &self,
        state: &mut PruneState,
        id: Id,
        indexed: IndexEntry,
        pruned: &mut Vec<Pruned>,
    ) -> Result<()> {
        let settings = &self.settings;
        if !settings.auto_prune {
            self.announce(id);
            return Ok(());
        }
        let latest = state.latest_write.replace(indexed.mtime);
        if latest.is_some_and(|latest| latest > indexed.mtime.after(CLOCK_SLACK.into())) {
            // The clock has been set back, so the index has deadlines and ranks that are wrong.
            (state.journal, state.index) = Default::default();
        }
        state.index.set(id, Some(indexed));
        state.unrecorded.push(id);
        self.catch_up(state)?;

        let now = settings.clock.now();
        state.writes_since_routine += 1;
        let is_routine = state.writes_since_routine >= settings.prune_every
            || state
                .last_routine
                .is_none_or(|last| now.saturating_duration_since(last) >= settings.prune_interval);
        if is_routine {
            (state.writes_since_routine, state.last_routine) = (0, Some(now));
            state.journal.close();
            self.directory.sweep()?;
        }
        if is_routine || state.index.excess(settings.limits).is_some() {
            self.evict(state, Some(id), self.wants_keys(), pruned)?;
        }
        // Others may not take the same entries for too old.
        if pruned.iter().any(|it| it.reason == PruneReason::TooOld) {
            self.catch_up(state)?;
        }
        Ok(())
    }

    /// For a log that has outgrown the room that was set aside for it.
    pub(crate) fn make_room_for_logs(&self) -> Result<()> {
        self.announce(Id::LOGS);
        if !self.settings.auto_prune || self.settings.limits.bytes == u64::MAX {
            return Ok(());
        }
        let mut pruned = Vec::new();
        let mut state = self.prune_state();
        let outcome = self
            .catch_up(&mut state)
            .and_then(|()| self.evict(&mut state, None, self.wants_keys(), &mut pruned));
        drop(state);
        self.finish_prune(&pruned, outcome)
    }

    /// An eviction must be as durable as a removal, which may find nothing to do because of it.
    fn finish_prune(&self, pruned: &[Pruned], outcome: Result<()>) -> Result<()> {
        self.report_pruned(pruned);
        outcome.and_then(|()| if pruned.is_empty() { Ok(()) } else { self.sync_entries() })
    }

    fn wants_keys(&self) -> bool {
        self.settings.on_remove.is_some() || self.log.wants_keys()
    }

    /// Records this process's own changes, which are in the index, and learns the others'.
    fn catch_up(&self, state: &mut PruneState) -> Result<()> {
        let own = std::mem::take(&mut state.unrecorded);
        // After an error the place in the journal is gone, so the next call walks.
        let mut journal = std::mem::take(&mut state.journal);
        if let Some(changed) = journal.exchange(&self.directory, &own) {
            for id in HashSet::<_>::from_iter(changed) {
                match id {
                    Id::LOGS => state.index.logs = self.fit_logs()?,
                    _ => state.index.set(id, self.examine(id)?),
                }
            }
        } else {
            state.index = self.walk(&state.index)?;
            state.index.logs = self.fit_logs()?;
        }
        journal.trim(&self.directory, state.journal_limit());
        state.journal = journal;
        Ok(())
    }

    fn walk(&self, known: &Index) -> Result<Index> {
        let mut index = Index::default();
        for id in self.directory.entries()? {
            let id = id?;
            index.set(id, self.re_examine(id, known.get(id))?);
        }
        Ok(index)
    }

    fn describe(&self, id: Id, indexed: IndexEntry, reason: PruneReason, with_key: bool) -> Pruned {
        let opened = if with_key { self.open_entry(id).ok().flatten() } else { None };
        let key = opened.and_then(|opened| opened.header.ok()).map(|header| header.key);
        Pruned::new(
            key,
            indexed.bytes,
            if indexed.expires_at == DAMAGED { PruneReason::Damaged } else { reason },
        )
    }

    fn evict(
        &self,
        state: &mut PruneState,
        newest: Option<Id>,
        with_keys: bool,
        pruned: &mut Vec<Pruned>,
    ) -> Result<()> {
        let (now, mut removed, mut spared) = (self.now(), Vec::new(), HashSet::new());
        let mut step = |index: &mut Index, id, reason| {
            let known = index.get(id);
            let indexed = match reason {
                PruneReason::TooOld => self.examine(id)?,
                _ => self.re_examine(id, known)?,
            };
            // An entry is spared once, or busy readers could keep a prune going for ever.
            let Some(indexed) =
                indexed.filter(|&indexed| Some(indexed) == known || !spared.insert(id))
            else {
                index.set(id, indexed);
                return Ok(());
            };
            let victim = self.describe(id, indexed, reason, with_keys);
            if directory::remove(&self.directory.entry(id))? {
                pruned.push(victim);
                removed.push(id);
            }
            index.set(id, None);
            Ok(())
        };
        let mut outcome = Ok(());
        while let Some((id, reason)) = state.index.next_victim(self.settings.limits, now, newest) {
            if let Err(error) = step(&mut state.index, id, reason) {
                // It is forgotten until the next walk, so that the others are still pruned.
                state.index.set(id, None);
                outcome = outcome.and(Err(error));
            }
        }
        state.unrecorded.extend(removed);
        outcome
    }

    fn examine(&self, id: Id) -> Result<Option<IndexEntry>> {
        let Ok(opened) = self.open_entry(id) else {
            // An entry that this user may not read still takes room.
            let metadata = directory::stat(&self.directory.entry(id))?
                .filter(|_| journal::mentions(&self.directory, id));
            return Ok(metadata.map(|metadata| self.indexed(&metadata, Timestamp::NEVER)));
        };
        let Some(opened) = opened else { return Ok(None) };

        let expires_at = match &opened.header {
            Ok(header) => self.removable_at(header, self.now()),
            Err(Unreadable::Damaged | Unreadable::Foreign) => DAMAGED,
            Err(Unreadable::Newer) => Timestamp::NEVER,
        };
        Ok(Some(self.indexed(&opened.metadata()?, expires_at)))
    }

    /// As `examine`, but does not open a file that looks as it did.
    fn re_examine(&self, id: Id, known: Option<IndexEntry>) -> Result<Option<IndexEntry>> {
        let Some(known) = known else { return self.examine(id) };
        match directory::stat(&self.directory.entry(id))? {
            Some(metadata) if (metadata.len(), mtime(&metadata)) == (known.bytes, known.mtime) => {
                Ok(Some(known))
            }
            Some(_) => self.examine(id),
            None => Ok(None),
        }
    }

    fn indexed(&self, metadata: &Metadata, expires_at: Timestamp) -> IndexEntry {
        let (mtime, now) = (mtime(metadata), self.now());
        let rank = if mtime > now.after(CLOCK_SLACK.into()) { now } else { mtime };
        IndexEntry { bytes: metadata.len(), mtime, rank, expires_at }
    }

    pub(crate) fn report_pruned(&self, pruned: &[Pruned]) {
        for Pruned { key, reason, .. } in pruned {
            let (counter, event) = match reason {
                PruneReason::TooOld => (Counter::Expirations, "prune (too old)"),
                PruneReason::TooMany => (Counter::Evictions, "prune (too many)"),
                PruneReason::TooLarge => (Counter::Evictions, "prune (too large)"),
                _ => (Counter::Damaged, "prune (damaged)"),
            };
            self.note(Some(counter), event, key.as_deref().unwrap_or_default());
            let cause = if *reason == PruneReason::TooOld {
                RemovalCause::Expired
            } else {
                RemovalCause::Evicted
            };
            key.as_ref().inspect(|key| self.report_removal(key, cause));
        }
    }
}

/// The index gives a damaged entry this time of expiry, so that it is pruned first.
const DAMAGED: Timestamp = Timestamp(0);

fn mtime(metadata: &Metadata) -> Timestamp {
    metadata.modified().map_or(Timestamp(0), Timestamp::from)
}
