//! Reading the change log, and dropping the copies that it outdates.
//!
//! Each store above the carrier keeps a cursor: the last record that has been applied to it. A cache that
//! starts, or finds that the log has moved past it, goes on from those cursors. It empties only the stores
//! whose cursor is no longer in the log.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::Duration;

use super::change::{Entry, Id};
use super::receipts::Receipts;
use super::status::{Log, Subscription};
use super::{Bus, Change};
use crate::StoreError;
use crate::stack::io::{Io, block_on};
use crate::stack::tier::{Position, Tier};
use crate::stack::{Stack, TierKey, TierValue};
use crate::store_kit::{Call, LogRecord};

const PAGE: usize = 1_024;
const LONGEST_BUILD_WAIT: Duration = Duration::from_millis(100);
/// A new cache has caught up once it has read the log with its subscription up. So until then it reads again
/// after this long, and after twice as long each time.
const FIRST_WAIT: Duration = Duration::from_millis(1);
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(25);
const RETRY: Duration = Duration::from_millis(100);
/// Between tries to read a log that the store has refused.
const REFUSED: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(in crate::stack) struct Follower {
    /// The last record that was applied.
    position: Option<Position>,
    /// For each store above the carrier.
    uppers: Vec<Upper>,
    /// Which subscription was up when the log was last read to its end.
    listening: Option<u64>,
}

#[derive(Default)]
struct Upper {
    receipts: Receipts,
    /// What this cache last wrote as the store's cursor.
    cursor: Option<Position>,
}

impl<K: TierKey, V: TierValue> Stack<K, V> {
    /// Waits briefly for the first round, so that a cache normally serves from memory once it is built.
    pub(in crate::stack) fn follow(self: &Arc<Self>) {
        let (stack, (first_round, has_ended)) = (Arc::downgrade(self), mpsc::channel::<()>());
        match thread::Builder::new()
            .name("cache-changes".into())
            .spawn(move || run(&stack, first_round))
        {
            Ok(_) => _ = has_ended.recv_timeout(LONGEST_BUILD_WAIT),
            Err(error) => tracing::error!(%error, "no thread can follow other caches' changes"),
        }
    }
}

fn run<K: TierKey, V: TierValue>(stack: &Weak<Stack<K, V>>, first_round: mpsc::Sender<()>) {
    let (mut follower, mut first_round, mut is_failing) =
        (Follower::default(), Some(first_round), false);
    let mut early_wait = FIRST_WAIT;
    while let Some(stack) = stack.upgrade() {
        let Some((bus, depth)) = stack.bus() else { return };
        let round = block_on(follower.round(Io::Blocking, &stack));
        let (carrier, log) = (stack.stores.tiers[depth].clone(), stack.names().change_log.clone());
        let mut wait = (bus.max_staleness / 4).min(LONGEST_WAIT);
        if follower.listening.is_none() && early_wait < wait {
            wait = early_wait;
            early_wait *= 2;
        }
        drop(stack);
        first_round.take();
        if let (Err(error), false) = (&round, is_failing) {
            tracing::warn!(tier = carrier.store.name(), %error, "other caches' changes cannot be read");
        }
        is_failing = round.is_err();
        let pause = match (round, follower.position) {
            (Err(_), _) => RETRY.min(wait),
            (Ok(()), None) => REFUSED,
            (Ok(()), Some(Position { index: after, .. })) => {
                let waited =
                    block_on(carrier.run(Io::Blocking, vec![Call::AwaitLog { log, after, wait }]));
                if waited.is_ok_and(|mut it| it.is_done()) {
                    Duration::ZERO
                } else {
                    POLL.min(wait)
                }
            }
        };
        drop(carrier);
        thread::sleep(pause);
    }
}

impl Follower {
    /// Applies the log up to its end.
    pub(in crate::stack) async fn round<K: TierKey, V: TierValue>(
        &mut self,
        io: Io,
        stack: &Stack<K, V>,
    ) -> Result<(), StoreError> {
        let Some((bus, depth)) = stack.bus() else { return Ok(()) };
        let mut has_started = false;
        loop {
            if self.position.is_none() {
                if std::mem::replace(&mut has_started, true) {
                    return Err("the change log is trimmed faster than it can be read".into());
                }
                self.position = self.start(io, stack, bus, depth).await?;
            }
            let Some(position) = self.position else { return Ok(()) };
            let began = stack.memory.now();
            let listening = {
                let status = bus.status.lock();
                (status.subscription == Subscription::Up).then_some(status.subscriptions)
            };
            let page = read(io, &stack.stores.tiers[depth], stack, position, PAGE).await?;
            let Some(page) = page else {
                self.position = None;
                continue;
            };
            let has_listened = listening.is_some() && listening == self.listening;
            self.apply(io, stack, bus, &page[1..], has_listened).await;
            self.position = page.last().map(Position::of);
            self.save_cursors(io, stack, bus).await;
            if page.len() < PAGE {
                self.listening = listening;
                stack.update_status(bus, |status| {
                    status.log = Log::ReadAt(began);
                    status.has_read_while_subscribed |= listening.is_some();
                });
                return Ok(());
            }
        }
    }

    /// Where to read from, or `None` if the store refuses the log.
    async fn start<K: TierKey, V: TierValue>(
        &mut self,
        io: Io,
        stack: &Stack<K, V>,
        bus: &Bus<K>,
        depth: usize,
    ) -> Result<Option<Position>, StoreError> {
        let (uppers, carrier) = (&stack.stores.tiers[..depth], &stack.stores.tiers[depth]);
        let end = carrier.end_of(io, &stack.names().change_log).await?;
        let Some(mut from) = end else {
            if bus.status.lock().log != Log::Unavailable {
                tracing::warn!(
                    tier = carrier.store.name(),
                    "the change log is refused, so only messages are heard"
                );
                stack.update_status(bus, |status| status.log = Log::Unread);
                stack.drop_everywhere(io, bus, depth, &Change::All).await;
                stack.update_status(bus, |status| status.log = Log::Unavailable);
                // For the messages that were left to the log meanwhile.
                stack.drop_everywhere(io, bus, depth, &Change::All).await;
            }
            return Ok(None);
        };
        stack.update_status(bus, |status| status.log = Log::Unread);
        self.uppers = uppers.iter().map(|_| Upper::default()).collect();
        for (tier, upper) in uppers.iter().zip(&mut self.uppers) {
            let saved = tier.run(io, vec![Call::LogEnd(stack.names().cursor_log.clone())]).await;
            let saved =
                saved.ok().and_then(|mut it| Some(Position::parse(&it.log()?.pop()?.message)?.0));
            match saved {
                Some(cursor) if read(io, carrier, stack, cursor, 1).await?.is_some() => {
                    upper.cursor = saved;
                    from = if cursor.index < from.index { cursor } else { from };
                }
                _ => tier.is_behind.store(true, SeqCst),
            }
        }
        empty_those_behind(io, uppers).await;
        stack.drop_from_memory(bus, &Change::All);
        Ok(Some(from))
    }

    async fn apply<K: TierKey, V: TierValue>(
        &mut self,
        io: Io,
        stack: &Stack<K, V>,
        bus: &Bus<K>,
        records: &[LogRecord],
        has_listened: bool,
    ) {
        let mut changes = Vec::new();
        for record in records {
            match Entry::parse(&record.message) {
                Entry::Change(id, change) => changes.push((id, change)),
                Entry::Unlogged => {
                    stack.update_status(bus, |status| {
                        status.unlogged_heard = Some(stack.memory.now());
                    });
                    // Even its own report: the sender may have published more before the subscription was up.
                    changes.extend((!has_listened).then(|| (Id::default(), Change::All)));
                }
                Entry::Start => {}
            }
        }
        let (name, uppers) = (bus.name(), &stack.stores.tiers[..self.uppers.len()]);
        let heard = || changes.iter().filter(|it| !it.0.starts_with(&name)).map(|it| &it.1);
        heard().for_each(|change| stack.note_heard(uppers.len(), change));
        let mut lacking = vec![false; changes.len()];
        for (tier, upper) in
            uppers.iter().zip(&mut self.uppers).rev().filter(|_| !changes.is_empty())
        {
            let has_logs = tier.store.has_logs();
            if has_logs {
                upper.receipts.read(io, tier, stack.names()).await;
            }
            let is_taken = |id: &Id| {
                if has_logs { upper.receipts.contains(id) } else { id.starts_with(&name) }
            };
            // What a lower store lacked may have been copied up since this one took it.
            for (is_lacking, (id, _)) in lacking.iter_mut().zip(&changes) {
                *is_lacking |= !is_taken(id);
            }
            let missing =
                changes.iter().zip(&lacking).filter(|it| *it.1).map(|it| &it.0.1).collect();
            if tier.checked(stack.drop_copies(io, tier, missing).await).is_err() {
                tier.is_behind.store(true, SeqCst);
            }
        }
        empty_those_behind(io, uppers).await;
        heard().for_each(|change| stack.drop_from_memory(bus, change));
    }

    /// While some changes are not logged, a cursor would claim too much, so there is none.
    async fn save_cursors<K: TierKey, V: TierValue>(
        &mut self,
        io: Io,
        stack: &Stack<K, V>,
        bus: &Bus<K>,
    ) {
        let is_complete = !bus.status.lock().hears_of_unlogged(stack.memory.now());
        for (tier, upper) in stack.stores.tiers.iter().zip(&mut self.uppers) {
            let cursor = self.position.filter(|_| is_complete && !tier.is_behind.load(SeqCst));
            if cursor != upper.cursor && tier.store.has_logs() {
                let log = stack.names().cursor_log.clone();
                let call = match cursor {
                    Some(cursor) => {
                        Call::Append { log, messages: vec![cursor.to_bytes().into()], keep: 1 }
                    }
                    None => Call::RemoveLog(log),
                };
                if tier.run(io, vec![call]).await.is_ok() {
                    upper.cursor = cursor;
                }
            }
        }
    }
}

/// Up to `most` records from `position` on, or `None` if the log no longer has that one.
async fn read<K: TierKey, V: TierValue>(
    io: Io,
    carrier: &Tier,
    stack: &Stack<K, V>,
    position: Position,
    most: usize,
) -> Result<Option<Vec<LogRecord>>, StoreError> {
    let call = Call::ReadLog { log: stack.names().change_log.clone(), from: position.index, most };
    let page = carrier.run(io, vec![call]).await?.log();
    Ok(page.filter(|page| page.first().map(Position::of) == Some(position)))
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
