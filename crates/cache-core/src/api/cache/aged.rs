//! Values with their ages, and loaders that look at the old value.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::handle::Cache;
use crate::expiry::{Age, NEVER, Nanos};
use crate::loading::{Aged, Backing, LoadOptions, Loaded};
use crate::shard::{Shard, Want};
use crate::stats::Counter;
use crate::table::Slot;

/// A key's entry, alive or not.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub(super) slot: Slot,
    pub(super) now: Nanos,
    /// A copy that is not confirmed counts as having expired when it last was.
    pub(super) age: Age,
    pub(super) is_confirmed: bool,
}

impl Held {
    pub(super) fn value_in<K, V: Clone>(self, shard: &Shard<K, V>) -> Loaded<V> {
        let age = shard.deadlines().time_since_load(self.slot, self.now);
        let is_stale = matches!(self.age, Age::Expired(_));
        Loaded { age, is_stale, ..Loaded::new(shard.value(self.slot).clone()) }
    }

    /// With its tags, which a loader keeps if it finds the value unchanged.
    pub(super) fn entry_in<K, V: Clone>(self, shard: &Shard<K, V>) -> Loaded<V> {
        let tags = shard.deadlines().tags().get(self.slot).map(crate::tags::Tags::names);
        self.value_in(shard).tagged(tags.unwrap_or_default())
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// `None` also if the entry is past its stale times, or one of its tags was invalidated.
    pub(super) fn held<Q: Equivalent<K> + ?Sized>(
        &self,
        shard: &Shard<K, V>,
        hash: u64,
        key: &Q,
    ) -> Option<Held> {
        let (slot, deadlines) = (shard.find(hash, key)?, shard.deadlines());
        let (now, rules) = (deadlines.now(), deadlines.rules());
        let confirmed_until = match self.inner.confirmation.until() {
            NEVER => NEVER,
            until => until.max(deadlines.copies().current_until(slot)),
        };
        let (age, grace) = match (deadlines.age(slot, now), now.checked_sub(confirmed_until)) {
            (age, None) => (age, rules.grace()),
            (Age::Expired(by), Some(since)) => (Age::Expired(by.max(since)), rules.stale_on_error),
            (_, Some(since)) => (Age::Expired(since), rules.stale_on_error),
        };
        let held = Held { slot, now, age, is_confirmed: now < confirmed_until };
        (!matches!(age, Age::Expired(by) if by >= grace)).then_some(held)
    }
}

/// # Ages
///
/// An entry's age counts from its load or write. The cache knows it if the entry has a TTL, or the cache has
/// [`refresh_after`](crate::Builder::refresh_after) or [`track_ages`](crate::Builder::track_ages).
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// As [`get`](Self::get), with the value's age. It also gives an expired value that the cache keeps for its
    /// [stale](crate::Builder::stale_on_error) times, which counts as a miss and a stale hit.
    ///
    /// ```
    /// use std::time::Duration;
    /// use cache_core::{Cache, ManualClock};
    ///
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let rates = Cache::builder().ttl(minute).stale_on_error(5 * minute).clock(clock.clone()).build();
    /// rates.insert("EUR", 108);
    /// clock.advance(2 * minute);
    /// let rate = rates.get_aged("EUR").unwrap();
    /// assert_eq!((rate.value, rate.age, rate.is_stale), (108, Some(2 * minute), true));
    /// ```
    pub fn get_aged<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Aged<V>> {
        let found = self.use_aged(key, Want::Alive);
        self.report_read(None, found.as_ref().filter(|it| !it.is_stale).map(|it| &it.value));
        found.inspect(|it| self.inner.stats.add(Counter::StaleHits, it.is_stale.into()))
    }

    /// As [`get_fresh`](Self::get_fresh), with the value's age.
    pub(crate) fn get_fresh_aged<Q: Hash + Equivalent<K> + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<Aged<V>> {
        if self.is_check_due() || self.inner.listeners.get.is_some() {
            return None;
        }
        let found = self.use_aged(key, Want::Fresh).filter(|it| !it.is_stale);
        found.inspect(|_| self.inner.stats.count_read(true))
    }

    fn use_aged<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q, want: Want) -> Option<Aged<V>> {
        self.lookup_current(key, want, |_, _| ());
        let hash = self.inner.shards.hash(key);
        let shard = &self.inner.shards.read(hash).shard;
        let held =
            self.held(shard, hash, key).filter(|it| want == Want::Alive || it.age == Age::Fresh);
        held.map(|held| held.entry_in(shard).into_aged())
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// As [`load`](Self::load), but the loader gets the value that it is to replace, and the caller the age of the
    /// result. There is such a value if the entry is due for a [refresh](crate::Builder::refresh_after), or expired
    /// within a [stale](crate::Builder::stale_on_error) time. A loader that finds it still right, as by an `ETag`,
    /// answers [`unchanged`](Aged::unchanged).
    ///
    /// ```
    /// use std::time::Duration;
    /// use cache_core::{Aged, Cache, Loaded, ManualClock};
    ///
    /// #[derive(Clone)]
    /// struct Page { etag: u32, body: &'static str }
    ///
    /// fn fetch(old: Option<Aged<Page>>) -> std::io::Result<Loaded<Page>> {
    ///     Ok(match old {
    ///         Some(old) if old.value.etag == 7 => old.unchanged(),
    ///         _ => Loaded::new(Page { etag: 7, body: "a long download" }),
    ///     })
    /// }
    ///
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let pages = Cache::builder().refresh_after(minute).clock(clock.clone()).build();
    /// pages.revalidate("/", fetch)?;
    /// clock.advance(minute);
    /// assert_eq!(pages.revalidate("/", fetch)?.age, Some(Duration::ZERO));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub fn revalidate<E>(
        &self,
        key: K,
        loader: impl FnOnce(Option<Aged<V>>) -> Result<Loaded<V>, E>,
    ) -> Result<Aged<V>, E> {
        revalidate(self, key, None, loader)
    }

    /// As [`revalidate`](Self::revalidate), for an async loader.
    ///
    /// # Errors
    ///
    /// As for `revalidate`.
    pub async fn revalidate_async<E, F: Future<Output = Result<Loaded<V>, E>>>(
        &self,
        key: K,
        loader: impl FnOnce(Option<Aged<V>>) -> F,
    ) -> Result<Aged<V>, E> {
        revalidate_async(self, key, None, loader).await
    }
}

/// [`Cache::revalidate`], with any stores under the cache as its `backing`.
///
/// # Errors
///
/// The loader's or the backing's.
pub fn revalidate<K: Hash + Eq + Clone, V: Clone, S: BuildHasher, E>(
    cache: &Cache<K, V, S>,
    key: K,
    backing: Option<&mut dyn Backing<K, V, E>>,
    loader: impl FnOnce(Option<Aged<V>>) -> Result<Loaded<V>, E>,
) -> Result<Aged<V>, E> {
    if let Some(hit) = cache.get_fresh_aged(&key) {
        return Ok(hit);
    }
    Ok(cache.load_one(key, LoadOptions::new().showing_old(), backing, loader)?.0.into_aged())
}

/// As [`revalidate`], for an async loader.
///
/// # Errors
///
/// The loader's or the backing's.
pub async fn revalidate_async<K: Hash + Eq + Clone, V: Clone, S: BuildHasher, E, F>(
    cache: &Cache<K, V, S>,
    key: K,
    backing: Option<&mut dyn Backing<K, V, E>>,
    loader: impl FnOnce(Option<Aged<V>>) -> F,
) -> Result<Aged<V>, E>
where
    F: Future<Output = Result<Loaded<V>, E>>,
{
    if let Some(hit) = cache.get_fresh_aged(&key) {
        return Ok(hit);
    }
    let loading = cache.load_one_async(key, LoadOptions::new().showing_old(), backing, loader);
    Ok(loading.await?.0.into_aged())
}
