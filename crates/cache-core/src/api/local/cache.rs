//! The type, its size and its settings.

use std::fmt;

use crate::api::listeners::OnRemove;
use crate::api::settings::{DefaultLimitWarning, PerEntry};
use crate::delivery::Delivery;
use crate::expiry::{Nanos, nanos, ttl_of};
use crate::hasher::DefaultHashBuilder;
use crate::policy::Policy;
use crate::shard::{RemovalCause, Removals, Removed, Shard, Size};
use crate::stats::Stats;
use crate::ttl::Ttl;

/// A cache for one thread, or for use behind a lock of your own. It lends out references where a
/// [`Cache`](crate::Cache) returns clones, and keys and values need be neither `Clone` nor `Send`.
///
/// It has the same policies, limits and lifetimes as a `Cache`, and the same names for them.
///
/// ```
/// use cache_core::{LocalCache, Policy};
///
/// let mut pages: LocalCache<String, Vec<u8>> =
///     LocalCache::builder().max_entries(2).policy(Policy::Lru).build();
/// pages.insert("a".into(), vec![1]);
/// pages.insert("b".into(), vec![2]);
///
/// if let Some(page) = pages.get_mut("a") {
///     page.push(10);
/// }
/// // "b" is now the least recently used, so it makes room.
/// assert_eq!(pages.get_or_insert_with("c".into(), || vec![3]), &[3]);
/// assert_eq!(pages.get("a"), Some(&vec![1, 10]));
/// assert_eq!(pages.get("b"), None);
/// ```
///
/// # Coming from the `lru` crate
///
/// Build the cache with [`Policy::Lru`] to keep the same order. The default policy gets more hits,
/// but iterates in no particular order.
///
/// | `lru::LruCache` | `LocalCache`, with `Policy::Lru` |
/// |---|---|
/// | `put`, `contains` | [`insert`](Self::insert), [`contains_key`](Self::contains_key) |
/// | `get`, `get_mut`, `peek`, `peek_mut` | the same |
/// | `get_or_insert`, `get_or_insert_mut` | [`get_or_insert_with`](Self::get_or_insert_with), [`get_mut_or_insert_with`](Self::get_mut_or_insert_with) |
/// | `pop`, `pop_lru`, `peek_lru` | [`remove`](Self::remove), [`pop`](Self::pop), `iter().next()` |
/// | `push`, for the evicted entry | `pop` before `insert`, if [`is_full`](Self::is_full) and the key is new |
/// | `promote` | `get` |
/// | `iter` | `iter().rev()` |
/// | `cap`, `resize` | [`max_entries`](Self::max_entries), [`set_max_entries`](Self::set_max_entries) |
pub struct LocalCache<K, V, S = DefaultHashBuilder> {
    pub(super) shard: Shard<K, V>,
    pub(super) hasher: S,
    pub(super) policy: Policy,
    pub(super) limit: Size,
    pub(super) default_ttl: Nanos,
    pub(super) per_entry: PerEntry<K, V>,
    pub(super) on_remove: Option<Box<OnRemove<K, V>>>,
    pub(super) default_limit: DefaultLimitWarning,
    /// `None` while statistics are off.
    pub(super) stats: Option<Stats>,
    /// A loaded value that could not be stored, kept only so that its caller can borrow it.
    pub(super) unstored: Option<V>,
}

impl<K, V, S> LocalCache<K, V, S> {
    /// The number of live entries, which is never above the limit.
    ///
    /// It takes constant time, unless deadlines have passed that no call has dealt with yet. Then
    /// it looks at those entries, as do `is_empty`, `weight`, `is_full` and `stats`.
    /// [`remove_expired`](Self::remove_expired) deals with them all.
    pub fn len(&self) -> usize {
        self.shard.live_size().entries as usize
    }

    /// Whether there is no live entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the live entries. Without a weigher each weighs 1.
    pub fn weight(&self) -> u64 {
        self.per_entry.weight_of(self.shard.live_size())
    }

    /// Whether even the lightest new entry would need a live one to leave.
    pub fn is_full(&self) -> bool {
        self.per_entry.fits_no_entry(self.limit - self.shard.live_size())
    }

    /// The eviction policy, which is fixed when the cache is built.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// The limit on the number of entries, if there is one.
    pub fn max_entries(&self) -> Option<usize> {
        self.limit.max_entries()
    }

    /// The limit on the total weight, if there is one.
    pub fn max_weight(&self) -> Option<u64> {
        self.limit.max_weight()
    }

    /// The lifetime of entries written without one of their own.
    pub fn ttl(&self) -> Ttl {
        ttl_of(self.default_ttl)
    }

    /// Changes the lifetime of later writes. Entries already stored keep their deadlines.
    pub fn set_ttl(&mut self, ttl: impl Into<Ttl>) {
        self.default_ttl = nanos(ttl);
    }

    /// The counts since the cache was built. They stay zero unless
    /// [`LocalBuilder::stats`](crate::LocalBuilder::stats) turned them on.
    pub fn stats(&self) -> Stats {
        Stats { entries: self.len() as u64, ..self.stats.unwrap_or_default() }
    }

    #[inline(always)]
    pub(super) fn count(&mut self, counter: impl FnOnce(&mut Stats) -> &mut u64) {
        if let Some(stats) = &mut self.stats {
            *counter(stats) += 1;
        }
    }

    /// Reports `removals`, then the entry that the call returns.
    #[inline(always)]
    pub(super) fn report(&mut self, removals: &Removals<K, V>, returned: Option<&Removed<K, V>>) {
        if self.stats.is_some() || self.on_remove.is_some() || self.default_limit.is_pending() {
            self.deliver(removals, returned);
        }
    }

    #[inline(never)]
    fn deliver(&mut self, removals: &Removals<K, V>, returned: Option<&Removed<K, V>>) {
        let mut delivery = Delivery::default();
        for Removed { key, value, cause } in removals.iter().chain(returned) {
            match cause {
                RemovalCause::Evicted => self.count(|stats| &mut stats.evictions),
                RemovalCause::Expired => self.count(|stats| &mut stats.expirations),
                RemovalCause::Rejected => self.count(|stats| &mut stats.rejections),
                _ => {}
            }
            self.default_limit.on_removal::<K, V>(*cause);
            if let Some(listener) = &self.on_remove {
                delivery.send(|| listener(key, value, *cause));
            }
        }
        delivery.finish();
    }
}

impl<K, V, S> fmt::Debug for LocalCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalCache")
            .field("len", &self.len())
            .field("policy", &self.policy)
            .field("max_entries", &self.max_entries())
            .field("max_weight", &self.max_weight())
            .field("ttl", &self.ttl())
            .finish_non_exhaustive()
    }
}
