//! Hearing of changes that are published and not logged.
//!
//! Their senders run an earlier release, or have a store without logs. A message that is missed cannot be
//! read later, so while there are such senders, a gap in the subscription drops every copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::change::Entry;
use super::status::{Log, Subscription};
use super::{Bus, Change, LOGGED};
use crate::stack::io::{Io, block_on};
use crate::stack::{Stack, TierKey, TierValue};
use crate::{Hold, Notice};

const REPORT_EVERY: Duration = Duration::from_secs(1);

impl<K: TierKey, V: TierValue> Stack<K, V> {
    pub(super) fn subscribe(self: &Arc<Self>, depth: usize) -> Option<Hold> {
        let stack = Arc::downgrade(self);
        let listener = move |notice: Notice<'_>| {
            if let Some(stack) = stack.upgrade() {
                if let Some(bus) = &stack.bus {
                    block_on(stack.hear(bus, depth, notice));
                }
            }
        };
        self.stores.tiers[depth].store.subscribe(&self.names().prefix, Box::new(listener))
    }

    async fn hear(&self, bus: &Bus<K>, depth: usize, notice: Notice<'_>) {
        let now = self.memory.now();
        let Notice::Message(message) = notice else {
            let is_up = notice == Notice::Subscribed;
            if !is_up {
                self.update_status(bus, |status| status.subscription = Subscription::Down);
            }
            // A cache that serves when cut off keeps its copies for that time.
            if (is_up || !bus.serves_when_cut_off) && bus.status.lock().needs_messages(now) {
                self.drop_everywhere(Io::Blocking, bus, depth, &Change::All).await;
            }
            if is_up {
                self.update_status(bus, |status| {
                    status.subscription = Subscription::Up;
                    status.subscriptions += 1;
                });
            }
            return;
        };
        let (sender, rest) = message.split_first_chunk().unwrap_or((&[0; 16], &[]));
        let has_log = bus.status.lock().log != Log::Unavailable;
        if *sender == bus.name() || (*sender == LOGGED && has_log) {
            return;
        }
        let key = (bus.decode_key)(rest).ok().map(|key| self.change_of(&key));
        self.drop_everywhere(
            Io::Blocking,
            bus,
            depth,
            &key.unwrap_or_else(|| Change::from_message(rest)),
        )
        .await;

        // For the caches that are not listening now.
        let is_due = self.update_status(bus, |status| {
            status.unlogged_heard = Some(now);
            let is_due = status
                .unlogged_reported
                .is_none_or(|it| now.saturating_duration_since(it) >= REPORT_EVERY);
            is_due.then(|| status.unlogged_reported = Some(now)).is_some()
        });
        if has_log && is_due {
            let (carrier, record) =
                (&self.stores.tiers[depth], Entry::unlogged_record(bus.id(bus.name())));
            _ = carrier
                .run(
                    Io::Blocking,
                    vec![carrier.append_call(&self.names().change_log, vec![record])],
                )
                .await;
        }
    }

    pub(super) async fn drop_everywhere(
        &self,
        io: Io,
        bus: &Bus<K>,
        carrier: usize,
        change: &Change,
    ) {
        self.note_heard(carrier, change);
        for tier in self.stores.tiers[..carrier].iter().rev() {
            let is_dropped = tier.checked(self.drop_copies(io, tier, vec![change]).await).is_ok();
            // A key that could not be removed is hidden. Otherwise only emptying the tier repairs it.
            if !is_dropped && !matches!(change, Change::Key { .. }) {
                tier.is_behind.store(true, SeqCst);
            } else if tier.is_behind.load(SeqCst) && bus.status.lock().log == Log::Unavailable {
                tier.is_behind.store(tier.clear(io).await.is_err(), SeqCst);
            }
        }
        self.drop_from_memory(bus, change);
    }
}
