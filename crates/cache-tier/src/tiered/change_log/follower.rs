//! Reading the change log, and dropping the copies that it outdates.
//!
//! Each upper store keeps a cursor: the last record that has been applied to it. A cache that starts, or finds that the
//! log has moved past it, goes on from those cursors. It empties only the stores whose cursor is no longer in the log.

use std::collections::HashSet;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cache_core::loading::Task;

use super::change::{Message, change_in};
use super::receipts::Receipts;
use super::recovery::History;
use super::{Change, ChangeLog, RETRY};
use crate::StoreError;
use crate::record::position::Position;
use crate::store_kit::io::Io;
use crate::store_kit::{Call, KeyFilter, LogRecord, nonce};
use crate::tiered::tier::Tier;
use crate::tiered::{Shared, TierKey, TierValue};

const PAGE: usize = 1_024;
/// A read that has not reached the log's end after so many pages, or starts over so often, gives up for now.
const MOST_PAGES: usize = 1_000;
const MOST_STARTS: usize = 3;
/// Far longer than any read of the log that is making progress.
const LONGEST_LOAN: Duration = Duration::from_secs(60);
/// Between tries to read a log that the store has refused.
const REFUSED: Duration = Duration::from_secs(5);
/// A log that has been quiet for this long gets a record, so that it does not expire while it is followed.
const QUIET: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub(super) struct Follower {
    /// The last record that was applied.
    position: Option<Position>,
    /// For each store above the shared one.
    uppers: Vec<Upper>,
    history: History,
    /// Whether it has tried to read the log before, so that the memory may have entries from before its position.
    has_tried: bool,
    is_failing: bool,
    /// When it last saw or wrote a record.
    last_record: Option<Instant>,
    /// It has had to list an upper store, for a key that was logged by its digest alone.
    wants_keys: bool,
    /// A record that was reached, and this cache's changes that were then running.
    unsettled: Option<(Position, Weak<()>)>,
}

impl Follower {
    /// A record up to which this cache's own changes have all reached its memory.
    fn settled(&mut self, log: &ChangeLog, reached: Position) -> Option<Position> {
        let is_over = |it: &mut (Position, Weak<()>)| it.1.strong_count() == 0;
        let earlier = self.unsettled.take_if(is_over);
        self.unsettled.get_or_insert_with(|| {
            (reached, Arc::downgrade(&std::mem::take(&mut *log.running_changes.lock())))
        });
        self.unsettled.take_if(is_over).or(earlier).map(|it| it.0)
    }
}

#[derive(Default)]
struct Upper {
    receipts: Receipts,
    /// What this cache last wrote as the store's cursor.
    cursor: Option<Position>,
}

/// One call at a time has the follower.
pub(super) enum Loan {
    Free(Box<Follower>),
    Since(Instant),
}

/// Hands the follower back, also after a panic. It changes only once each step is complete.
struct Borrowed<'a> {
    log: &'a ChangeLog,
    since: Instant,
    follower: Option<Box<Follower>>,
}

impl<'a> Borrowed<'a> {
    /// A follower that is not given back, as by a future that nobody polls, is replaced by one that starts anew.
    fn new(log: &'a ChangeLog, now: Instant) -> Option<Self> {
        let mut loan = log.follower.lock();
        if matches!(*loan, Loan::Since(then) if now.saturating_duration_since(then) < LONGEST_LOAN)
        {
            return None;
        }
        let follower = match std::mem::replace(&mut *loan, Loan::Since(now)) {
            Loan::Free(follower) => follower,
            Loan::Since(_) => Box::new(Follower { has_tried: true, ..Follower::default() }),
        };
        Some(Self { log, since: now, follower: Some(follower) })
    }
}

impl Drop for Borrowed<'_> {
    fn drop(&mut self) {
        let mut loan = self.log.follower.lock();
        let is_own = matches!(*loan, Loan::Since(then) if then == self.since);
        if let Some(mut follower) = self.follower.take().filter(|_| is_own) {
            follower.has_tried = true;
            *loan = Loan::Free(follower);
        }
    }
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    pub(super) fn follow_boxed(self: Arc<Self>, io: Io) -> Task {
        Box::pin(async move { self.follow(io).await })
    }

    /// Applies the log up to its end. It does nothing if another call is doing so, which is then slow or is calling a
    /// listener that has come here.
    async fn follow(&self, io: Io) {
        let Some((log, shared_store)) = self.log() else { return };
        let mut borrowed = Borrowed::new(log, self.settings.clock.now());
        let Some(follower) = borrowed.as_mut().and_then(|it| it.follower.as_deref_mut()) else {
            return;
        };
        let result = self.read_to_end(io, log, follower).await;
        let (tier, was_failing) = (shared_store.store().name(), follower.is_failing);
        follower.is_failing = !matches!(result, Ok(true));
        match result {
            Ok(true) => {}
            Ok(false) => {
                if !was_failing {
                    tracing::warn!(
                        tier,
                        "the change log is refused, so each copy lasts only for max_staleness"
                    );
                }
                self.top.postpone_check(REFUSED, log.serves_when_cut_off);
            }
            Err(error) => {
                if !was_failing {
                    tracing::warn!(tier, %error, "other caches' changes cannot be read");
                }
                self.top.postpone_check(RETRY, log.serves_when_cut_off);
            }
        }
    }

    /// False if the store refuses the log.
    async fn read_to_end(
        &self,
        io: Io,
        log: &ChangeLog,
        follower: &mut Follower,
    ) -> Result<bool, StoreError> {
        let (shared_store, mut starts) = (&self.tiers[self.uppers().len()], 0);
        for _ in 0..MOST_PAGES {
            self.redo_lost_changes(io, &mut follower.history).await?;
            let Some(position) = follower.position else {
                starts += 1;
                if starts > MOST_STARTS {
                    break;
                }
                follower.position = self.start(io, log, follower).await?;
                if follower.position.is_none() {
                    // The log proves nothing, so reads need not wait for it.
                    log.recovery.note_checked(shared_store.store().interruptions());
                    return Ok(false);
                }
                continue;
            };
            let (began, expected) = (self.settings.clock.now(), log.recovery.acknowledged());
            let interruptions = shared_store.store().interruptions();
            let Some(page) = self.read_from(io, position, PAGE).await? else {
                self.find_lost_changes(io, &mut follower.history, position).await?;
                (follower.position, follower.has_tried) = (None, true);
                continue;
            };
            let news = page.get(1..).unwrap_or_default();
            self.apply(io, log, follower, news).await;
            let reached = page.last().map_or(position, LogRecord::position);
            follower.position = Some(reached);
            self.save_cursors(io, follower).await;
            if page.len() == PAGE {
                continue;
            }
            follower.history.note_missing(&log.recovery, &expected);
            follower.history.note_interruptions(interruptions);
            if follower.history.has_lost_changes() {
                continue;
            }
            log.recovery.note_checked(interruptions);
            self.check_imports(io, reached).await?;
            self.top.confirm(follower.settled(log, reached).map(Position::to_bytes), began);
            *log.progress.lock() = Some((reached, began));
            self.tend(io, log, follower, began, !news.is_empty()).await;
            return Ok(true);
        }
        Err("the change log grows or is trimmed faster than it can be read".into())
    }

    /// The writes that follow a read of the log. One that fails is made after the next.
    async fn tend(
        &self,
        io: Io,
        log: &ChangeLog,
        follower: &mut Follower,
        now: Instant,
        has_news: bool,
    ) {
        if self.has_unfinished_changes() {
            _ = self.finish_changes(io).await;
        }
        // The cursor of a program that runs briefly would otherwise grow too old.
        let is_quiet = follower
            .last_record
            .map_or(!self.uppers().is_empty(), |last| now.saturating_duration_since(last) > QUIET);
        let message = match (follower.wants_keys, is_quiet && !has_news) {
            (true, _) => Message::wants_keys(log.id(log.name())),
            (false, true) => nonce().into(),
            (false, false) => {
                follower.last_record = follower.last_record.filter(|_| !has_news).or(Some(now));
                return;
            }
        };
        if self.append_messages(io, None, vec![message], self.settings.log_length).await.is_ok() {
            (follower.wants_keys, follower.last_record) = (false, Some(now));
        }
    }

    /// Where to read from, or `None` if the store refuses the log.
    async fn start(
        &self,
        io: Io,
        log: &ChangeLog,
        follower: &mut Follower,
    ) -> Result<Option<Position>, StoreError> {
        let skipped = log.recovery.acknowledged();
        let Some(mut from) = self.log_end(io, log).await? else { return Ok(None) };
        follower.history.remember_skipped(&log.recovery, &skipped, from);
        follower.uppers = self.uppers().iter().map(|_| Upper::default()).collect();
        for (tier, upper) in self.uppers().iter().zip(&mut follower.uppers) {
            let saved =
                tier.run(io, vec![Call::LogEnd(self.settings.names.cursor_log.clone())]).await;
            let saved = saved.map(|mut it| Some(Position::parse(&it.log()?.pop()?.message)?.0));
            let is_current = match saved {
                Ok(Some(cursor)) if self.read_from(io, cursor, 1).await?.is_some() => {
                    upper.cursor = Some(cursor);
                    from = if cursor.index < from.index { cursor } else { from };
                    true
                }
                Ok(None) => self.take_over(io, tier).await.is_ok(),
                _ => false,
            };
            tier.is_behind.fetch_or(!is_current, SeqCst);
        }
        empty_those_behind(io, self.uppers()).await;
        // At the first try, the memory has only what was imported, which is checked by itself.
        if follower.has_tried || self.top.unchecked_imports().is_empty() {
            self.drop_from_memory(&[&Change::All]);
        }
        Ok(Some(from))
    }

    /// An empty log is given a record, since "it was empty" would not show that it has been written to and lost since.
    async fn log_end(&self, io: Io, log: &ChangeLog) -> Result<Option<Position>, StoreError> {
        let (shared_store, name) =
            (&self.tiers[self.uppers().len()], &self.settings.names.change_log);
        let end = || shared_store.run(io, vec![Call::LogEnd(name.clone())]);
        let Some(mut last) = end().await?.log() else { return Ok(None) };
        if last.is_empty() {
            *log.last_expiry.lock() = None;
            if !self
                .append_messages(io, None, vec![nonce().into()], self.settings.log_length)
                .await?
            {
                return Ok(Some(Position::OF_EMPTY_LOG));
            }
            last = end().await?.log().unwrap_or_default();
        }
        Ok(Some(last.last().ok_or("the change log was lost as soon as it was made")?.position()))
    }

    /// Drops the copies from an upper store that has no cursor. Some entries there are no copies, and stay unless the
    /// shared store has their keys: those of earlier releases, and all in a store that used to be the lowest. So does all
    /// that is in a store which this cache cannot write.
    async fn take_over(&self, io: Io, tier: &Tier) -> Result<(), StoreError> {
        let names = &self.settings.names;
        let [changes, receipts] =
            [&names.change_log, &names.receipt_log].map(|log| Call::LogEnd(log.clone()));
        let probe = tier.append_call(&names.receipt_log, vec![nonce().into()]);
        let mut answers = tier.run(io, vec![changes, receipts, probe]).await?;
        let [has_changes, has_receipts] =
            [(); 2].map(|()| answers.log().is_some_and(|it| !it.is_empty()));
        if !answers.is_done() {
            return Ok(());
        }
        let listed: Vec<_> =
            tier.listed_keys(io, &names.prefix).await?.into_iter().map(Into::into).collect();
        let was_lowest = has_changes && !has_receipts;
        let own =
            tier.keys_where(io, &listed, |stored| was_lowest || stored.header.is_none()).await?;
        let in_both = self.tiers[self.uppers().len()].keys_where(io, &own, |_| true).await?;
        let mut spared: HashSet<_> = own.into_iter().collect();
        for key in &in_both {
            spared.remove(key);
        }
        let prefix = names.prefix.clone();
        let is_copy = move |rest: &str| !spared.contains(&*[&*prefix, rest].concat());
        tier.remove_matching(io, &KeyFilter::new(&*names.prefix, is_copy)).await.map(drop)
    }

    async fn apply(&self, io: Io, log: &ChangeLog, follower: &mut Follower, records: &[LogRecord]) {
        let mut changes = Vec::new();
        for record in records {
            match Message::parse(&record.message) {
                Message::Change(id, change) => {
                    follower.history.remember(&log.recovery, record.position(), &id, &change);
                    changes.push((id, change));
                }
                Message::WantsKeys => log.spells_keys.store(true, Relaxed),
                Message::Nothing => {}
            }
        }
        let mut lacking = vec![false; changes.len()];
        for (tier, upper) in
            self.uppers().iter().zip(&mut follower.uppers).rev().filter(|_| !changes.is_empty())
        {
            upper.receipts.read(io, tier).await;
            // What a lower store lacked may have been copied up since this one took it.
            for (is_lacking, (id, _)) in lacking.iter_mut().zip(&changes) {
                *is_lacking |= !upper.receipts.contains(id);
            }
            let missing: Vec<_> =
                changes.iter().zip(&lacking).filter(|it| *it.1).map(|it| &it.0.1).collect();
            follower.wants_keys |=
                missing.iter().filter_map(|it| it.key()).any(|key| key.text.is_none());
            self.drop_copies(io, tier, &missing).await;
        }
        empty_those_behind(io, self.uppers()).await;
        if !changes.is_empty() {
            let name = log.name();
            self.drop_from_memory(
                &changes
                    .iter()
                    .filter(|it| !it.0.starts_with(&name))
                    .map(|it| &it.1)
                    .collect::<Vec<_>>(),
            );
        }
    }

    async fn save_cursors(&self, io: Io, follower: &mut Follower) {
        for (tier, upper) in self.uppers().iter().zip(&mut follower.uppers) {
            let is_whole = !tier.is_behind.load(SeqCst) && tier.outdated.is_empty();
            if let Some(cursor) =
                follower.position.filter(|it| is_whole && Some(*it) != upper.cursor)
            {
                let log = self.settings.names.cursor_log.clone();
                let call = Call::Append { log, messages: vec![cursor.to_bytes().into()], keep: 1 };
                if tier.run(io, vec![call]).await.is_ok() {
                    upper.cursor = Some(cursor);
                }
            }
        }
    }

    /// Applies to the memory every change, this cache's too, since each import's entries were exported.
    async fn check_imports(&self, io: Io, reached: Position) -> Result<(), StoreError> {
        let imports = self.top.unchecked_imports();
        for exported in &imports {
            let mut next = exported.and_then(|bytes| Some(Position::parse(&bytes)?.0));
            loop {
                let page = if let Some(position) = next {
                    self.read_from(io, position, PAGE).await?
                } else {
                    None
                };
                let Some(page) = page else { break self.drop_from_memory(&[&Change::All]) };
                let changes: Vec<_> =
                    page.iter().skip(1).filter_map(change_in).map(|it| it.2).collect();
                self.drop_from_memory(&changes.iter().collect::<Vec<_>>());
                next = page.last().map(LogRecord::position);
                if page.len() < PAGE && next.is_none_or(|it| it.index >= reached.index) {
                    break;
                } else if page.len() <= 1 {
                    next = None;
                }
            }
        }
        self.top.finish_imports(imports.len());
        Ok(())
    }

    /// `None` if the store refuses the log.
    pub(super) async fn read_log(
        &self,
        io: Io,
        from: u128,
        most: usize,
    ) -> Result<Option<Vec<LogRecord>>, StoreError> {
        let call = Call::ReadLog { log: self.settings.names.change_log.clone(), from, most };
        Ok(self.tiers[self.uppers().len()].run(io, vec![call]).await?.log())
    }

    /// Up to `most` records from `position` on, or `None` if the log no longer has that one.
    pub(super) async fn read_from(
        &self,
        io: Io,
        position: Position,
        most: usize,
    ) -> Result<Option<Vec<LogRecord>>, StoreError> {
        let page = self.read_log(io, position.index, most).await?;
        Ok(page.filter(|page| {
            page.first().map_or(Position::OF_EMPTY_LOG, LogRecord::position) == position
        }))
    }
}

async fn empty_those_behind(io: Io, tiers: &[Arc<Tier>]) {
    let mut is_lower_behind = false;
    for tier in tiers.iter().rev() {
        // What is above such a tier may have been copied from it.
        is_lower_behind |= tier.is_behind.load(SeqCst);
        if is_lower_behind {
            tier.is_behind.store(true, SeqCst);
            tier.is_behind.store(tier.clear(io).await.is_err(), SeqCst);
        }
    }
}
