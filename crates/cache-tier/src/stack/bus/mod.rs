//! Keeping a cache's copies in step with other caches' changes.
//!
//! One store carries the changes; the copies are in memory and in the stores above it. A cache appends each
//! change to a log there, which every cache [follows](follower). It also publishes it, for caches that read
//! no log, and [listens](subscription) for theirs.

mod change;
mod follower;
mod receipts;
mod status;
mod subscription;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::io::Io;
use super::stores::{Applied, Removal};
use super::tier::Tier;
use super::{Stack, TierError, TierKey, TierValue, Tiered, key};
use crate::store_kit::{Call, unique};
use crate::{Codec, CodecError, Hold, StoreError};
pub(super) use change::Change;
use change::Id;
#[cfg(all(test, feature = "tokio"))]
pub(super) use follower::Follower;
use status::{Log, Status, Subscription};

/// The sender of a message whose change is in the log too.
const LOGGED: [u8; 16] = *b"cache-stack:log1";

pub(super) type DecodeKey<K> = fn(&[u8]) -> Result<K, CodecError>;

pub(super) struct Bus<K> {
    decode_key: DecodeKey<K>,
    max_staleness: Duration,
    serves_when_cut_off: bool,
    node: u128,
    serial: AtomicU64,
    /// Set while the cache is built, if a store can carry changes.
    carrier: OnceLock<Carrier>,
    status: Mutex<Status>,
    /// Lifts the memory's deadline.
    on_drop: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

struct Carrier {
    depth: usize,
    _subscription: Option<Hold>,
}

impl<K> Bus<K> {
    pub(super) fn new(
        decode_key: DecodeKey<K>,
        max_staleness: Duration,
        serves_when_cut_off: bool,
    ) -> Self {
        let (serial, carrier, status, on_drop) = Default::default();
        Self {
            decode_key,
            max_staleness,
            serves_when_cut_off,
            node: unique(),
            serial,
            carrier,
            status,
            on_drop,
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
}

impl<K> Drop for Bus<K> {
    fn drop(&mut self) {
        self.on_drop.get().inspect(|lift| lift());
    }
}

impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Whether this cache now hears [of other caches' changes](crate::TieredBuilder::invalidate_others), and
    /// has applied those that it missed.
    pub fn is_subscribed(&self) -> bool {
        self.stack.bus().is_some_and(|(bus, _)| {
            let status = bus.status.lock();
            status.is_current(self.memory.now(), bus.max_staleness) && status.has_started()
        })
    }
}

impl<K: TierKey, V: TierValue> Stack<K, V> {
    /// With the depth of the store that carries it.
    fn bus(&self) -> Option<(&Bus<K>, usize)> {
        let bus = self.bus.as_ref()?;
        Some((bus, bus.carrier.get()?.depth))
    }

    /// Chooses the store that carries the changes, and subscribes. Returns whether there is a log to follow.
    pub(super) fn join_bus(self: &Arc<Self>) -> bool {
        let (Some(bus), tiers) = (&self.bus, &self.stores.tiers) else { return false };
        let subscribed = (0..tiers.len()).rev().find_map(|depth| {
            let log = if tiers[depth].store.has_logs() { Log::Unread } else { Log::Unavailable };
            *bus.status.lock() =
                Status { log, subscription: Subscription::Down, ..Status::default() };
            Some(Carrier { depth, _subscription: Some(self.subscribe(depth)?) })
        });
        let Some(carrier) = subscribed.or_else(|| {
            *bus.status.lock() = Status { log: Log::Unread, ..Status::default() };
            Some(Carrier {
                depth: tiers.iter().rposition(|tier| tier.store.has_logs())?,
                _subscription: None,
            })
        }) else {
            tracing::warn!(
                "invalidate_others does nothing, since no store has logs or carries messages"
            );
            return false;
        };
        let (memory, has_log) = (self.memory.clone(), tiers[carrier.depth].store.has_logs());
        bus.carrier.get_or_init(|| carrier);
        bus.on_drop.get_or_init(|| Box::new(move || memory.serve_until(None)));
        self.update_status(bus, |_| ());
        has_log
    }

    fn update_status<T>(&self, bus: &Bus<K>, update: impl FnOnce(&mut Status) -> T) -> T {
        let mut status = bus.status.lock();
        let result = update(&mut status);
        if !bus.serves_when_cut_off {
            self.memory.serve_until(status.deadline(self.memory.now(), bus.max_staleness));
        }
        result
    }

    pub(super) fn serves_copies(&self) -> bool {
        self.bus().is_none_or(|(bus, _)| {
            bus.serves_when_cut_off
                || bus.status.lock().is_current(self.memory.now(), bus.max_staleness)
        })
    }

    /// The depth of the first store that may be read now.
    pub(super) fn first_readable(&self) -> usize {
        self.bus().map(|it| it.1).filter(|depth| *depth > 0 && !self.serves_copies()).unwrap_or(0)
    }

    pub(super) fn change_of<Q: Serialize + ?Sized>(&self, key: &Q) -> Change {
        self.change_at(&self.names().key(&key::text_of(key)), key)
    }

    pub(super) fn change_at<Q: Serialize + ?Sized>(&self, store_key: &str, key: &Q) -> Change {
        let text = store_key.strip_prefix(&*self.names().prefix).unwrap_or(store_key).into();
        let encoded =
            self.bus().and_then(|_| Codec::default().encode(key).ok()).unwrap_or_default();
        Change::Key { text, encoded }
    }

    /// Tells the other caches. Without `applied`, this cache drops its own copies too.
    pub(super) async fn announce(
        &self,
        io: Io,
        changes: &[Change],
        applied: Option<&Applied>,
    ) -> Result<(), TierError> {
        let Some((bus, depth)) = self.bus().filter(|_| !changes.is_empty()) else { return Ok(()) };
        let (carrier, names) = (&self.stores.tiers[depth], self.names());
        for change in changes.iter().filter(|_| applied.is_none()) {
            self.drop_everywhere(io, bus, depth, change).await;
        }
        let sender = if applied.is_some() { bus.name() } else { unique().to_le_bytes() };
        let has_messages = bus.status.lock().subscription != Subscription::Unavailable;
        let publish = |sender: [u8; 16]| {
            let changes = changes.iter().filter(move |_| has_messages);
            changes.map(move |it| Call::Publish {
                topic: names.prefix.clone(),
                message: it.to_message(&sender),
            })
        };
        let sent = async {
            if carrier.store.has_logs() {
                let ids: Vec<_> = changes.iter().map(|_| bus.id(sender)).collect();
                if let Some(applied) = applied {
                    self.leave_receipts(io, depth, &ids, applied).await;
                }
                let records =
                    changes.iter().zip(ids).map(|(change, id)| change.to_record(id)).collect();
                let calls = std::iter::once(carrier.append_call(&names.change_log, records));
                let calls = calls.chain(publish(LOGGED)).collect();
                if carrier.run(io, calls).await?.is_done() {
                    return Ok(());
                }
            }
            let calls = publish(sender).collect();
            let is_sent = carrier.run(io, calls).await?.is_done();
            if is_sent { Ok(()) } else { Err("it refuses both the change log and messages".into()) }
        };
        match sent.await {
            // The failure of the change itself has been counted.
            Err(_) if applied.is_some_and(|it| it.failed.contains(&depth)) => Ok(()),
            sent => carrier.checked(sent),
        }
    }

    /// Drops what `changes` have outdated from `tier`.
    async fn drop_copies(
        &self,
        io: Io,
        tier: &Tier,
        changes: Vec<&Change>,
    ) -> Result<(), StoreError> {
        let (mut keys, mut others) = (Vec::new(), Vec::new());
        for change in changes {
            match change.removal(self.names()) {
                Removal::Keys(more) => keys.extend(more),
                Removal::All => return tier.clear(io).await,
                other => others.push(other),
            }
        }
        for removal in others.iter().chain([&Removal::Keys(keys)]) {
            removal.apply(io, tier).await?;
        }
        Ok(())
    }

    /// A listener's panic has been printed, and must not end the thread that hears of changes.
    fn drop_from_memory(&self, bus: &Bus<K>, change: &Change) {
        _ = catch_unwind(AssertUnwindSafe(|| self.remove_from_memory(bus, change)));
    }

    /// For the loads that are running into shared stores without logs.
    fn note_heard(&self, carrier: usize, change: &Change) {
        if let Change::Tag(tag) = change {
            self.stores.tiers[carrier..].iter().for_each(|tier| tier.note_invalidation(tag));
        }
    }

    fn remove_from_memory(&self, bus: &Bus<K>, change: &Change) {
        let by_text = |matches: &dyn Fn(&str) -> bool| {
            self.memory.remove_many(|key: &K| matches(&key::text_of(key)));
        };
        match change {
            Change::Key { text, encoded } => match (bus.decode_key)(encoded) {
                Ok(key) if key::text_of(&key) == *text => {
                    _ = self.memory.remove(&key);
                }
                _ => by_text(&|own| own == text),
            },
            Change::Prefix(prefix) => {
                by_text(&|text| {
                    text.strip_prefix(key::TEXT).is_some_and(|key| key.starts_with(prefix))
                });
            }
            #[cfg(feature = "glob")]
            Change::Glob(glob) => {
                by_text(&|text| text.strip_prefix(key::TEXT).is_some_and(|key| glob.is_match(key)));
            }
            Change::Tag(tag) => self.memory.invalidate_tag(tag),
            Change::All => self.memory.clear(),
        }
    }
}
