//! Telling other machines' caches to drop their copies.
//!
//! A message is the sender's 16-byte name, and then an encoded key, or nothing for all keys.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use serde::Serialize;

use super::builder::DecodeKey;
use super::gates::Event;
use super::write::each;
use super::{Inner, TierError, TierKey, TierValue, Tiered};
use crate::store_kit::unique;
use crate::{Codec, Hold, Notice};

pub(super) struct Bus {
    name: [u8; 16],
    /// The tier that carries the messages.
    subscription: OnceLock<(usize, Hold)>,
    is_subscribed: AtomicBool,
}

impl Default for Bus {
    fn default() -> Self {
        Self {
            name: unique().to_le_bytes(),
            subscription: OnceLock::new(),
            is_subscribed: false.into(),
        }
    }
}

impl<K: TierKey, V: TierValue> Tiered<K, V> {
    /// Whether this cache now hears [of other machines' writes](crate::TieredBuilder::invalidate_others).
    pub fn is_subscribed(&self) -> bool {
        self.inner.bus.is_subscribed.load(SeqCst)
    }

    pub(super) fn subscribe(&self, decode_key: DecodeKey<K>) {
        let subscribe = |(depth, tier): (usize, &super::Tier)| {
            let cache = Arc::downgrade(&self.inner);
            let listener = move |notice: Notice<'_>| {
                _ = cache.upgrade().inspect(|cache| cache.hear(notice, depth, decode_key));
            };
            Some((depth, tier.store.subscribe(&self.inner.prefix, Box::new(listener))?))
        };
        if let Some(subscription) = self.inner.tiers.iter().enumerate().rev().find_map(subscribe) {
            self.inner.bus.subscription.get_or_init(|| subscription);
        }
    }
}

impl<K: TierKey, V: TierValue> Inner<K, V> {
    pub(super) fn tell_others<Q: Serialize + ?Sized>(
        &self,
        key: Option<&Q>,
    ) -> Result<(), TierError> {
        let Some((depth, _)) = self.bus.subscription.get() else { return Ok(()) };
        let (tier, key) =
            (&self.tiers[*depth], key.and_then(|key| Codec::default().encode(key).ok()));
        tier.checked(
            tier.store
                .publish(&self.prefix, &[&self.bus.name[..], &key.unwrap_or_default()].concat()),
        )
    }

    /// Failures are logged and counted where they happen.
    fn hear(&self, notice: Notice<'_>, depth: usize, decode_key: DecodeKey<K>) {
        let key = match notice {
            Notice::Message(message) if message.starts_with(&self.bus.name) => return,
            Notice::Message(message) => {
                message.get(self.bus.name.len()..).and_then(|key| decode_key(key).ok())
            }
            Notice::Subscribed | Notice::Lost => None,
        };
        let local = &self.tiers[..depth];
        if let Some((ticket, key)) = key.and_then(|key| Some((self.ticket(&key).ok()?, key))) {
            _ = ticket.hear(|| each(local, |tier| tier.remove_many(&[&ticket.key]).map(drop)));
            self.memory.remove(&key);
        } else if self.clear(local, Event::Drop).is_err() {
            self.memory.clear();
        }
        self.bus.is_subscribed.store(notice != Notice::Lost, SeqCst);
    }
}
