//! How long a cache may serve its copies of a shared store's entries.
//!
//! The copies are *confirmed* up to a deadline, which each read of the store's change log moves. Some time before
//! it a *check* is due, and the first call to notice reads the log. A copy that is not confirmed is served only while
//! its own load is within the bound on staleness.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock};

use super::handle::{Cache, Inner};
use crate::background::lock;
use crate::expiry::{CoarseClock, CopyMark, NEVER, Nanos};

/// A record of a change log: its index in 16 little-endian bytes, and a digest.
pub type LogPosition = [u8; 24];

pub(super) struct Confirmation<K> {
    pub(super) digest: OnceLock<fn(&K) -> u64>,
    pub(super) is_tier: AtomicBool,
    pub(super) has_log: AtomicBool,
    pub(super) max_staleness: AtomicU64,
    until: AtomicU64,
    check_from: AtomicU64,
    /// Held while the two moments change.
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) was_tier: bool,
    /// The last read of the log has failed.
    pub(super) is_cut_off: bool,
    /// The entries reflect every change up to this one.
    pub(super) position: Option<LogPosition>,
    pub(super) running_imports: usize,
    /// For each import whose entries have not been checked, where the log stood at their export.
    pub(super) imported: Vec<Option<LogPosition>>,
}

impl State {
    /// The last change that every entry is known to reflect, imported ones too.
    pub(super) fn oldest_position(&self) -> Option<LogPosition> {
        let all = self.imported.iter().copied().chain(self.position.map(Some));
        let index = |position: &Option<LogPosition>| {
            Some(u128::from_le_bytes(*position.as_ref()?.first_chunk()?))
        };
        all.min_by_key(index).flatten().filter(|_| self.running_imports == 0)
    }
}

impl<K> Default for Confirmation<K> {
    fn default() -> Self {
        Self {
            digest: OnceLock::new(),
            is_tier: false.into(),
            has_log: false.into(),
            max_staleness: NEVER.into(),
            until: NEVER.into(),
            check_from: NEVER.into(),
            state: Mutex::default(),
        }
    }
}

impl<K> Confirmation<K> {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    #[inline]
    pub(super) fn until(&self) -> Nanos {
        self.until.load(SeqCst)
    }

    pub(super) fn is_bounded(&self) -> bool {
        self.max_staleness.load(SeqCst) != NEVER
    }

    /// For a value that counts as expired from the moment `since`, until the log confirms it.
    pub(super) fn mark_unconfirmed(&self, key: &K, since: Nanos) -> Option<CopyMark> {
        self.mark(key, || None).map(|mark| CopyMark { current_until: since, ..mark })
    }

    /// For a value that was current at `as_of`, if the cache is a tier. It runs the user's `Serialize`.
    #[inline(always)]
    pub(super) fn mark(&self, key: &K, as_of: impl FnOnce() -> Option<Nanos>) -> Option<CopyMark> {
        let digest = self.digest.get().filter(|_| self.is_tier.load(SeqCst))?;
        let max_staleness = self.max_staleness.load(SeqCst);
        Some(CopyMark {
            digest: digest(key),
            current_until: as_of().map_or(0, |it| it.saturating_add(max_staleness)),
            is_never_confirmed: max_staleness != NEVER && !self.has_log.load(SeqCst),
        })
    }
}

impl<K, V, S> Cache<K, V, S> {
    pub(super) fn set_confirmed(&self, _: &mut State, until: Nanos, check_from: Nanos) {
        let own = &self.inner.confirmation;
        own.until.store(until, SeqCst);
        own.check_from.store(check_from, SeqCst);
        // Without a log, each entry's own stamp ends its quick hits.
        let until = if own.has_log.load(SeqCst) { until } else { NEVER };
        self.inner.shards.allow_quick_hits(until, check_from);
    }

    /// Whether the copies are no longer confirmed. `hash` picks the shard whose clock is asked.
    #[inline]
    pub(super) fn is_unconfirmed(&self, hash: u64) -> bool {
        let until = self.inner.confirmation.until();
        until != NEVER && self.inner.shards.has_reached(until, hash)
    }

    /// Whether the copies are confirmed and no check is due, as far as can be told without a lock.
    #[inline]
    pub(super) fn is_surely_confirmed(&self) -> bool {
        let Inner { shards, confirmation: own, .. } = &*self.inner;
        let is_quick =
            |clock: CoarseClock| own.has_log.load(SeqCst) && shards.allows_quick_hit(clock.time());
        !own.is_bounded() || shards.coarse_clock().is_some_and(is_quick)
    }

    /// The present or a little before, if the cache's copies have a bound on staleness.
    pub(super) fn recent_time(&self, hash: u64) -> Nanos {
        match self.inner.shards.coarse_clock() {
            _ if !self.inner.confirmation.is_bounded() => 0,
            Some(clock) => clock.now(),
            None => self.time_at(hash),
        }
    }

    #[inline]
    pub(super) fn is_check_due(&self) -> bool {
        let from = self.inner.confirmation.check_from.load(SeqCst);
        from != NEVER && self.inner.shards.has_reached(from, 0)
    }

    /// Whether the caller is to read the change log. While the copies are confirmed or the log is out of reach,
    /// only one caller is.
    pub(crate) fn take_due_check(&self) -> bool {
        if !self.is_check_due() {
            return false;
        }
        let (own, now) = (&self.inner.confirmation, self.time_at(0));
        let mut state = own.state();
        let is_due = now >= own.check_from.load(SeqCst);
        if is_due && (now < own.until() || state.is_cut_off) {
            // If that caller never finishes, another tries in its turn.
            let later = now.saturating_add(own.max_staleness.load(SeqCst));
            let next = if now < own.until() { own.until().min(later) } else { later };
            self.set_confirmed(&mut state, own.until(), next);
        }
        is_due
    }

    pub(crate) fn has_confirmed_copies(&self) -> bool {
        !self.is_unconfirmed(0)
    }

    /// No copy is confirmed from now until the result is dropped and the log has been read from `position` on.
    pub(super) fn begin_import(&self, position: Option<LogPosition>) -> RunningImport<'_, K, V, S> {
        let own = &self.inner.confirmation;
        let mut state = own.state();
        state.running_imports += 1;
        if own.is_bounded() {
            self.set_confirmed(&mut state, 0, NEVER);
        }
        RunningImport { cache: self, position }
    }
}

pub(super) struct RunningImport<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    position: Option<LogPosition>,
}

impl<K, V, S> Drop for RunningImport<'_, K, V, S> {
    fn drop(&mut self) {
        let own = &self.cache.inner.confirmation;
        let mut state = own.state();
        state.running_imports -= 1;
        // A plain cache may import any number of times, and may yet become a tier.
        if own.is_bounded() || !state.imported.contains(&self.position) {
            state.imported.push(self.position);
        }
        if own.is_bounded() && own.has_log.load(SeqCst) {
            self.cache.set_confirmed(&mut state, 0, 0);
        }
    }
}
