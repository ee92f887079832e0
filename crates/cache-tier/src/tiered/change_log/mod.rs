//! Keeping a cache's copies in step with other caches' changes.
//!
//! The lowest store is the shared one, and the copies are in memory and in the stores above it. A cache appends each
//! change to a log there, and [follows](follower) that log: in the first call that finds a check due, or on a thread.
//! It [makes again](recovery) the changes that the store has lost.

mod change;
mod follower;
mod receipts;
mod recovery;
mod thread;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use cache_core::{Cache, Ttl};
use parking_lot::Mutex;

use super::api::TierError;
use super::tier::Tier;
use super::writing::Applied;
use super::{Shared, TierKey, TierValue, Tiered, key};
use crate::StoreError;
use crate::record::position::Position;
use crate::store_kit::io::{Io, block_on};
use crate::store_kit::{Answer, Call, unique};
pub(crate) use change::{Change, ChangedKey, digest_of};
use change::{Id, UNAPPLIED};
use follower::Loan;
use recovery::Recovery;

/// How long the log keeps a record.
const RETENTION: Duration = Duration::from_secs(7 * 86_400);
const EXPIRE_EVERY: Duration = Duration::from_secs(10);
/// After a failure, the log is left alone for this long.
const RETRY: Duration = Duration::from_millis(100);
/// A call waits this long for another's read of the log, and then asks the stores instead.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// A cache that has appended so many records reads the log, so that its own changes do not trim it past the cache.
const MOST_UNREAD: usize = 64;
/// More changes that could not be logged become one change of all keys.
const MOST_OWED: usize = 10_000;

pub(crate) struct ChangeLog {
    /// Whether this cache reads the log, and does not only write it.
    is_followed: bool,
    serves_when_cut_off: bool,
    node: u128,
    serial: AtomicU64,
    spells_keys: AtomicBool,
    /// It holds nothing, and lets the calls that need to catch up together share one read.
    catching_up: Cache<(), ()>,
    follower: Mutex<Loan>,
    /// Each of this cache's changes holds a clone, until it has reached the memory.
    running_changes: Mutex<Arc<()>>,
    /// The last record that was applied, and when it was the log's end.
    progress: Mutex<Option<(Position, Instant)>>,
    last_expiry: Mutex<Option<Instant>>,
    /// Changes that could not be logged.
    owed: Mutex<Vec<Change>>,
    recovery: Recovery,
}

impl ChangeLog {
    pub(crate) fn new(
        is_followed: bool,
        serves_when_cut_off: bool,
        has_upper_stores: bool,
    ) -> Self {
        Self {
            is_followed,
            serves_when_cut_off,
            node: unique(),
            serial: 0.into(),
            spells_keys: has_upper_stores.into(),
            catching_up: Cache::builder().max_entries(0).load_wait(LONGEST_WAIT).shards(1).build(),
            follower: Mutex::new(Loan::Free(Box::default())),
            running_changes: Mutex::default(),
            progress: Mutex::default(),
            last_expiry: Mutex::default(),
            owed: Mutex::default(),
            recovery: Recovery::default(),
        }
    }

    /// A child that was forked has another.
    fn name(&self) -> [u8; 16] {
        (self.node ^ u128::from(std::process::id())).to_le_bytes()
    }

    fn id(&self, sender: [u8; 16]) -> Id {
        let mut id = Id::default();
        id[..16].copy_from_slice(&sender);
        id[16..].copy_from_slice(&self.serial.fetch_add(1, Relaxed).to_le_bytes());
        id
    }

    fn records<'c>(
        &self,
        sender: [u8; 16],
        changes: impl IntoIterator<Item = &'c Change>,
        is_applied: bool,
    ) -> Vec<(Id, Change)> {
        let record = |change: &Change| {
            let mut id = self.id(sender);
            id[23] |= if is_applied { 0 } else { UNAPPLIED };
            (id, change.bounded())
        };
        changes.into_iter().map(record).collect()
    }

    fn owe(&self, changes: impl IntoIterator<Item = Change>) {
        let mut owed = self.owed.lock();
        owed.extend(changes);
        if owed.len() > MOST_OWED {
            *owed = vec![Change::All];
        }
    }
}

impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Whether this cache has applied all that other caches changed up to
    /// [`max_staleness`](crate::TieredBuilder::max_staleness) ago. Without
    /// [`invalidate_others`](crate::TieredBuilder::invalidate_others) it catches up only as it is called.
    pub fn is_subscribed(&self) -> bool {
        let Shared { settings, max_staleness, .. } = &*self.shared;
        self.shared.caught_up_at().is_some_and(|at| {
            Ttl::from(settings.clock.now().saturating_duration_since(at)) < *max_staleness
        })
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// With the store that has it.
    fn log(&self) -> Option<(&ChangeLog, &Arc<Tier>)> {
        self.change_log.as_ref().zip(self.tiers.last())
    }

    /// When the last read of the log began that reached its end.
    pub(crate) fn caught_up_at(&self) -> Option<Instant> {
        self.log()?.0.progress.lock().map(|it| it.1)
    }

    /// The stores that hold copies of the shared one's entries.
    fn uppers(&self) -> &[Arc<Tier>] {
        self.tiers.split_last().map_or(&[], |it| it.1)
    }

    pub(crate) async fn catch_up_if_due(&self, io: Io) {
        if self.top.take_due_check() || self.may_have_lost_changes() {
            self.catch_up(io).await;
        }
    }

    /// Until the result is dropped, a saved memory does not claim to reflect the change that the caller is about to log.
    pub(crate) fn running_change(&self) -> Option<Arc<()>> {
        Some(self.log()?.0.running_changes.lock().clone())
    }

    /// Reads the log to its end, or waits for the call that is doing so. The read outlives a caller that is cancelled,
    /// since a step that takes longer than the callers wait would otherwise never end.
    pub(crate) async fn catch_up(&self, io: Io) {
        let Some(((log, _), shared)) = self.log().zip(self.itself.upgrade()) else { return };
        let reading = io.complete(shared.follow_boxed(io));
        match io {
            Io::Blocking => log.catching_up.get_or_insert_with((), || block_on(reading)),
            Io::Async => Box::pin(log.catching_up.get_or_insert_async((), reading)).await,
        }
    }

    /// Tells the other caches. Without `applied`, this cache drops its own copies too.
    pub(crate) async fn announce(
        &self,
        io: Io,
        changes: &[Change],
        applied: Option<&Applied>,
    ) -> Result<(), TierError> {
        let Some((log, shared_store)) = self.log().filter(|_| !changes.is_empty()) else {
            return Ok(());
        };
        if applied.is_none() {
            let changes: Vec<_> = changes.iter().collect();
            for tier in self.uppers().iter().rev() {
                self.drop_copies(io, tier, &changes).await;
            }
            self.drop_from_memory(&changes);
        }
        let sender = if applied.is_some() { log.name() } else { unique().to_le_bytes() };
        let has_store_failed = applied.is_some_and(|it| it.failed.contains(&self.uppers().len()));
        let records = log.records(sender, changes, applied.is_some() && !has_store_failed);
        if let Some(applied) = applied {
            self.leave_receipts(io, &records, applied).await;
        }
        let is_logged = applied.is_some_and(|it| it.is_logged);
        let mut appended = if is_logged { Ok(()) } else { self.append(io, None, &records).await };
        let has_restarted =
            |it: &&Applied| it.restarts != shared_store.store().interruptions().restarts;
        if let Some(applied) =
            applied.filter(has_restarted).filter(|_| appended.is_ok() && !has_store_failed)
        {
            // Older changes that were lost come first, so that they do not remove this one's value.
            self.catch_up(io).await;
            appended =
                self.redo_if_restarted(io, changes, &applied.written, applied.restarts).await;
        }
        if appended.is_err() || has_store_failed {
            // Others may yet copy the old value, until it has been removed.
            log.owe(records.into_iter().map(|it| it.1));
        } else if log.is_followed
            && (log.recovery.unread() >= MOST_UNREAD || matches!(changes, [Change::All]))
        {
            self.catch_up(io).await;
        }
        // The failure of the change itself has been counted.
        if has_store_failed { Ok(()) } else { shared_store.checked(appended) }
    }

    /// Sends the `call` that makes `changes`, and their records.
    pub(crate) async fn log_after(
        &self,
        io: Io,
        call: Call,
        changes: &[Change],
    ) -> Result<(), StoreError> {
        let (log, _) = self.log().ok_or("it has no change log")?;
        self.append(io, Some(call), &log.records(log.name(), changes, true)).await
    }

    async fn append(
        &self,
        io: Io,
        first: Option<Call>,
        records: &[(Id, Change)],
    ) -> Result<(), StoreError> {
        let Some((log, shared_store)) = self.log() else { return Ok(()) };
        let (name, spells_keys) = (&self.settings.names.change_log, log.spells_keys.load(Relaxed));
        let messages =
            records.iter().map(|(id, change)| change.to_record(*id, spells_keys)).collect();
        // After a change of all keys, the earlier records say nothing more, and the keys in them should not stay.
        let keep = if let [(_, Change::All)] = records { 1 } else { self.settings.log_length };
        let own = if log.is_followed { records } else { &[] };
        log.recovery.note_sending(own);
        let appended = self.append_messages(io, first, messages, keep).await;
        log.recovery.note_sent(own, matches!(appended, Ok(true)));
        if !appended? {
            // Any cache that may read the log then drops all its copies.
            shared_store.run(io, vec![Call::RemoveLog(name.clone())]).await?;
        }
        Ok(())
    }

    /// False if the store refuses the log.
    async fn append_messages(
        &self,
        io: Io,
        first: Option<Call>,
        messages: Vec<Arc<[u8]>>,
        keep: usize,
    ) -> Result<bool, StoreError> {
        let Some((log, shared_store)) = self.log() else { return Ok(false) };
        let (name, now) = (&self.settings.names.change_log, self.settings.clock.now());
        let is_due = log
            .last_expiry
            .lock()
            .is_none_or(|last| now.saturating_duration_since(last) >= EXPIRE_EVERY);
        let mut calls = Vec::from_iter(first);
        let place = calls.len();
        calls.push(Call::Append { log: name.clone(), messages, keep });
        calls.extend(is_due.then(|| Call::ExpireLog { log: name.clone(), after: RETENTION }));
        let is_appended = !matches!(
            shared_store.run(io, calls).await?.0.nth(place),
            None | Some(Answer::Unsupported)
        );
        if is_due {
            *log.last_expiry.lock() = Some(now);
        }
        Ok(is_appended)
    }

    /// Whether a change that has failed is still to be completed.
    fn has_unfinished_changes(&self) -> bool {
        self.tiers.iter().any(|tier| !tier.outdated.is_empty())
            || self.log().is_some_and(|it| !it.0.owed.lock().is_empty())
    }

    /// Removes the old values that failed changes have left in the stores, and then logs those changes.
    async fn finish_changes(&self, io: Io) -> Result<(), StoreError> {
        let owed = self.log().map(|(log, _)| Owed(log, std::mem::take(&mut log.owed.lock())));
        for tier in self.tiers.iter().rev() {
            tier.repair(io, usize::MAX).await?;
        }
        if let Some(mut owed) = owed.filter(|it| !it.1.is_empty()) {
            self.append(io, None, &owed.0.records(owed.0.name(), &owed.1, false)).await?;
            owed.1.clear();
        }
        Ok(())
    }

    /// Drops what `changes` have outdated from an upper store, which is emptied later if that fails.
    async fn drop_copies(&self, io: Io, tier: &Tier, changes: &[&Change]) {
        let is_hidden = |change: &&Change| change.key().is_some_and(|key| key.text.is_some());
        if tier.checked(tier.apply(io, changes).await).is_err() {
            // Another process on that store knows nothing of the keys that this one hides.
            tier.is_behind.fetch_or(!changes.iter().all(is_hidden), SeqCst);
        }
    }

    /// A listener's panic has been printed, and must not cost the other changes, or the call that has heard of them.
    fn drop_from_memory(&self, changes: &[&Change]) {
        let guarded = |work: &dyn Fn()| _ = catch_unwind(AssertUnwindSafe(work));
        let memory = self.memory();
        let remove_strings = |matches: &dyn Fn(&str) -> bool| {
            memory.remove_many(|key: &K| {
                key::text_of(key).strip_prefix(key::TEXT).is_some_and(matches)
            });
        };
        let (mut removed, mut refreshed) = (Vec::new(), Vec::new());
        for change in changes {
            match change {
                Change::Key(key) => removed.push(key.digest),
                Change::Refresh(key) => refreshed.push(key.digest),
                Change::Prefix(prefix) => {
                    guarded(&|| remove_strings(&|key| key.starts_with(prefix)));
                }
                #[cfg(feature = "glob")]
                Change::Glob(glob) => guarded(&|| remove_strings(&|key| glob.is_match(key))),
                Change::Tag(tag) => memory.invalidate_tag(tag),
                Change::All => guarded(&|| memory.clear()),
            }
        }
        if !removed.is_empty() {
            guarded(&|| self.top.remove(&removed));
        }
        if !refreshed.is_empty() {
            self.top.expire(&refreshed);
        }
    }
}

/// Changes that are being logged. They are owed again if that fails or is cancelled.
struct Owed<'a>(&'a ChangeLog, Vec<Change>);

impl Drop for Owed<'_> {
    fn drop(&mut self) {
        self.0.owe(self.1.drain(..));
    }
}
