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
use crate::index::{Facts, Index};
use crate::journal;
use crate::ledger::Ledger;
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
        let outcome = inner.prune_all(&mut inner.ledger(), &mut pruned);
        inner.report_pruned(&pruned);
        outcome.map(|()| pruned)
    }

    /// What [`prune`](Self::prune) would remove now. It changes nothing.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read.
    pub fn plan_prune(&self) -> Result<Vec<Pruned>> {
        let inner = self.live()?;
        let (mut index, now) = (inner.walk(&Index::default())?, inner.now());
        let next = || {
            let (id, reason) = index.next_victim(inner.settings.limits, now, None)?;
            let facts = index.get(id)?;
            index.set(id, None);
            Some(inner.describe(id, facts, reason, true))
        };
        Ok(std::iter::from_fn(next).collect())
    }
}

impl Inner {
    pub(crate) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells every process, this one included, that an entry's file has changed.
    pub(crate) fn announce(&self, id: Id) {
        journal::announce(&self.directory, id, UNINDEXED_JOURNAL);
    }

    fn prune_all(&self, ledger: &mut Ledger, pruned: &mut Vec<Pruned>) -> Result<()> {
        (ledger.journal, ledger.index) = Default::default();
        self.catch_up(ledger)?;
        self.directory.sweep()?;
        let evicted = self.evict(ledger, None, true, pruned);
        self.catch_up(ledger).and(evicted)
    }

    /// Books a write that was just renamed into place, and prunes if that is due.
    pub(crate) fn after_write(
        &self,
        ledger: &mut Ledger,
        id: Id,
        facts: Facts,
        pruned: &mut Vec<Pruned>,
    ) -> Result<()> {
        let settings = &self.settings;
        if !settings.auto_prune {
            self.announce(id);
            return Ok(());
        }
        ledger.index.set(id, Some(facts));
        ledger.unrecorded.push(id);
        self.catch_up(ledger)?;

        let now = settings.clock.now();
        ledger.writes_since_routine += 1;
        let is_routine = ledger.writes_since_routine >= settings.prune_every
            || ledger
                .last_routine
                .is_none_or(|last| now.saturating_duration_since(last) >= settings.prune_interval);
        if is_routine {
            (ledger.writes_since_routine, ledger.last_routine) = (0, Some(now));
            ledger.journal.close();
            self.directory.sweep()?;
        }
        if is_routine || ledger.index.excess(settings.limits).is_some() {
            self.evict(
                ledger,
                Some(id),
                settings.on_remove.is_some() || self.log.wants_keys(),
                pruned,
            )?;
        }
        // Others may not take the same entries for too old.
        if pruned.iter().any(|it| it.reason == PruneReason::TooOld) {
            self.catch_up(ledger)?;
        }
        Ok(())
    }

    /// Records this process's own changes, which are in the index, and learns the others'.
    fn catch_up(&self, ledger: &mut Ledger) -> Result<()> {
        let own = std::mem::take(&mut ledger.unrecorded);
        // After an error the place in the journal is gone, so the next call walks.
        let mut journal = std::mem::take(&mut ledger.journal);
        match journal.exchange(&self.directory, &own) {
            Some(changed) => {
                for id in HashSet::<_>::from_iter(changed) {
                    ledger.index.set(id, self.examine(id)?);
                }
            }
            None => ledger.index = self.walk(&ledger.index)?,
        }
        journal.trim(&self.directory, ledger.journal_limit());
        ledger.journal = journal;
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

    fn describe(&self, id: Id, facts: Facts, reason: PruneReason, with_key: bool) -> Pruned {
        let opened = if with_key { self.open_entry(id).ok().flatten() } else { None };
        let key = opened.and_then(|opened| opened.header.ok()).map(|header| header.key);
        Pruned::new(
            key,
            facts.bytes,
            if facts.dies == DAMAGED { PruneReason::Damaged } else { reason },
        )
    }

    fn evict(
        &self,
        ledger: &mut Ledger,
        newest: Option<Id>,
        with_keys: bool,
        pruned: &mut Vec<Pruned>,
    ) -> Result<()> {
        let (now, mut removed, mut spared) = (self.now(), Vec::new(), HashSet::new());
        let mut step = |index: &mut Index, id, reason| {
            let known = index.get(id);
            let facts = match reason {
                PruneReason::TooOld => self.examine(id)?,
                _ => self.re_examine(id, known)?,
            };
            // An entry is spared once, or busy readers could keep a prune going for ever.
            let Some(facts) = facts.filter(|&facts| Some(facts) == known || !spared.insert(id))
            else {
                index.set(id, facts);
                return Ok(());
            };
            let victim = self.describe(id, facts, reason, with_keys);
            if directory::remove(&self.directory.entry(id))? {
                pruned.push(victim);
                removed.push(id);
            }
            index.set(id, None);
            Ok(())
        };
        let mut outcome = Ok(());
        while let Some((id, reason)) = ledger.index.next_victim(self.settings.limits, now, newest) {
            if let Err(error) = step(&mut ledger.index, id, reason) {
                // It is forgotten until the next walk, so that the others are still pruned.
                ledger.index.set(id, None);
                outcome = outcome.and(Err(error));
            }
        }
        ledger.unrecorded.extend(removed);
        outcome
    }

    fn examine(&self, id: Id) -> Result<Option<Facts>> {
        let Ok(opened) = self.open_entry(id) else {
            // A file that this user may not read still takes room.
            let metadata = directory::stat(&self.directory.entry(id))?;
            return Ok(metadata.map(|metadata| self.facts(&metadata, Timestamp::NEVER)));
        };
        let Some(opened) = opened else { return Ok(None) };

        let dies = match &opened.header {
            Ok(header) => self.dies(header),
            Err(Unreadable::Damaged) => DAMAGED,
            Err(Unreadable::Newer) => Timestamp::NEVER,
        };
        Ok(Some(self.facts(&opened.metadata()?, dies)))
    }

    /// As `examine`, but does not open a file that looks as it did.
    fn re_examine(&self, id: Id, known: Option<Facts>) -> Result<Option<Facts>> {
        let Some(known) = known else { return self.examine(id) };
        match directory::stat(&self.directory.entry(id))? {
            Some(metadata) if (metadata.len(), mtime(&metadata)) == (known.bytes, known.mtime) => {
                Ok(Some(known))
            }
            Some(_) => self.examine(id),
            None => Ok(None),
        }
    }

    fn facts(&self, metadata: &Metadata, dies: Timestamp) -> Facts {
        let (mtime, now) = (mtime(metadata), self.now());
        let rank = if mtime > now.after(CLOCK_SLACK.into()) { now } else { mtime };
        Facts { bytes: metadata.len(), mtime, rank, dies }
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

/// The time of death that stands for a damaged entry.
const DAMAGED: Timestamp = Timestamp(0);

fn mtime(metadata: &Metadata) -> Timestamp {
    metadata.modified().map_or(Timestamp(0), Timestamp::from)
}
