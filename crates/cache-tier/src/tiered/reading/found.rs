//! Deciding what a stored entry is worth to this cache.

use std::time::Duration;

use cache_core::{Loaded, Ttl};

use super::Stored;
use crate::record::header::{self, Header, Identity, Mismatch, key_digest};
use crate::tiered::lifetimes::{Freshness, minus, plus};
use crate::tiered::writing::Value;
use crate::tiered::{Shared, TierKey, TierValue};

/// An entry that is this cache's, of this key, and of some use still.
pub(crate) struct Found<V> {
    pub(crate) value: V,
    pub(crate) stored: Stored,
    /// Of the store that had it.
    pub(crate) depth: usize,
    pub(crate) age: Duration,
    /// By this cache's settings, counted from the load.
    pub(crate) ttl: Ttl,
    pub(crate) freshness: Freshness,
    /// If not, it is a copy whose entry may have changed, and counts as expired.
    pub(crate) is_confirmed: bool,
}

/// What is known of the key that an entry is read for.
pub(crate) enum Reader<'a, K> {
    Key(&'a K),
    /// The key, whose entry has been judged once already, so that damage is not counted again.
    Again(&'a K),
    /// The digest of a borrowed form of the key.
    Digest(u64),
    Listing,
}

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// Every entry that is read from a store passes here. A copy in an upper store is alive only if the copies
    /// `were_confirmed` before the read, or it was itself current within the bound on staleness.
    pub(crate) fn judge(
        &self,
        reader: &Reader<'_, K>,
        depth: usize,
        stored: Stored,
        were_confirmed: bool,
    ) -> Option<Found<V>> {
        let since_asked = self.settings.clock.now().saturating_duration_since(stored.asked);
        let checked_ago = self.checked_ago(depth, &stored).saturating_add(since_asked);
        let is_confirmed = were_confirmed
            || depth + 1 == self.tiers.len()
            || Ttl::from(checked_ago) < self.max_staleness;
        if !is_confirmed
            && Ttl::from(checked_ago)
                >= plus(self.max_staleness, self.lifetimes.memory.stale_on_error)
        {
            return None;
        }
        let (key, digest) = match *reader {
            Reader::Key(key) | Reader::Again(key) => (Some(key), Some(key_digest(key))),
            Reader::Digest(digest) => (None, Some(digest)),
            Reader::Listing => (None, None),
        };
        let identity = stored.header.map(|it| it.identity);
        let value = match header::judge(identity, stored.encoded(), self.source, |_| digest) {
            Ok(value) => value,
            Err(Mismatch::Type(error)) => {
                if let Reader::Key(_) = reader {
                    self.tiers[depth].count_damage(&error);
                }
                return None;
            }
            Err(mismatch) => {
                tracing::debug!(
                    tier = self.tiers[depth].store().name(),
                    ?mismatch,
                    "a stored value is another's"
                );
                return None;
            }
        };
        let is_own_ttl = stored.header.is_some_and(|it| it.is_own_ttl);
        let by_reader =
            if is_own_ttl { Ttl::Never } else { self.default_ttl(key.zip(Some(&value))) };
        let mut ttl = self.capped(stored.ttl().min(by_reader), self.tiers.len() - 1);
        let age = stored.age().saturating_add(since_asked);
        let mut freshness = self.lifetimes.freshness(age, ttl)?;
        if !is_confirmed {
            ttl = ttl.min(minus(plus(self.max_staleness, age), checked_ago));
            freshness = Freshness::StandIn;
        }
        Some(Found { value, stored, depth, age, ttl, freshness, is_confirmed })
    }

    /// What the lowest store holds is current by definition.
    fn checked_ago(&self, depth: usize, stored: &Stored) -> Duration {
        if depth + 1 == self.tiers.len() { Duration::ZERO } else { stored.checked_ago() }
    }

    pub(crate) fn copy_for_memory(&self, found: Found<V>) -> Loaded<V> {
        let Found { value, stored, depth, age, ttl, freshness, .. } = found;
        let ttl = if freshness.is_alive() {
            self.in_memory(ttl, age)
        } else {
            self.lifetimes.in_stores(ttl)
        };
        Loaded::copied(value, age, ttl, self.checked_ago(depth, &stored)).tagged(stored.tags)
    }

    /// An entry from an earlier release gets this cache's header, unless its value cannot be encoded again.
    pub(crate) fn copy_for_stores(
        &self,
        key: &K,
        Found { value, stored, depth, .. }: &Found<V>,
    ) -> Option<Value> {
        let (encoded, identity) = if let Some(header) = stored.header {
            (stored.encoded().into(), header.identity)
        } else {
            let (encoded, shape) = self.codec.encode_with_shape(value).ok()?;
            (encoded.into(), Identity { shape, key: key_digest(key), source: self.source })
        };
        let header = Header {
            identity,
            ttl: stored.ttl(),
            is_own_ttl: stored.header.is_some_and(|it| it.is_own_ttl),
            age: stored.age(),
            checked_ago: self.checked_ago(*depth, stored),
            written: None,
        };
        let kept_for = self.lifetimes.kept_for(header.ttl);
        Some(Value {
            header,
            as_of: stored.asked,
            encoded,
            tags: stored.tags.clone(),
            kept_for,
            longest: Ttl::Never,
        })
    }
}
