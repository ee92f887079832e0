//! Filling a cache's free room with the best of another's entries.
//!
//! The entries come in any order and are too many to sort. So a first pass adds up the room that
//! each rank needs, and a second stores the ranks that fit.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use std::time::Duration;

use super::handle::Cache;
use crate::api::saved::{SavedCache, SavedEntry};
use crate::expiry::{Ages, Moments, NEVER, Nanos, nanos};
use crate::policy::{Cost, Standing};
use crate::shard::{Details, NewEntry, Removals, Size};
use crate::tags::TagTime;
use crate::ttl::Ttl;

/// Ranks that differ only in these low bits count as one.
const RANK_SHIFT: u32 = 4;
const RANKS: usize = 1 << (u16::BITS - RANK_SHIFT);
/// Keys that were saved twice, and entries too heavy for what is left, leave room for a further pass
/// to fill. The last pass takes whatever fits.
const MOST_PASSES: usize = 3;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Adds the entries of an [`export`](Self::export), and returns how many it stored.
    ///
    /// It only fills free room: it evicts nothing, and skips a key that has an entry or is being
    /// loaded, and an entry with a tag that this cache has invalidated. If not all fit, it takes those of the highest [rank](Standing::rank). Each entry that
    /// it stores goes to the [insert listener](crate::Builder::on_insert).
    ///
    /// The calendar time since the export is taken off each lifetime. No entry gets longer, counted from its
    /// load, than this cache's [`ttl_with`](crate::Builder::ttl_with), time to idle and refresh allow, nor,
    /// where `ttl_with` says nothing, longer than its TTL if that is shorter than the saved cache's. An entry that
    /// has expired comes back stale, if it is within this cache's stale times.
    ///
    /// The top tier over a shared store serves none of the entries until it has applied the changes since the export.
    ///
    /// `read` is called up to four times, and must give the same entries each time.
    ///
    /// # Errors
    ///
    /// The first that `read` gives. Nothing is stored until it has given all entries once.
    pub fn import<E, I>(&self, about: &SavedCache, mut read: impl FnMut() -> I) -> Result<usize, E>
    where
        I: IntoIterator<Item = Result<SavedEntry<K, V>, E>>,
    {
        let confirmation = &self.inner.confirmation;
        if confirmation.is_bounded() && about.log_position.is_none() {
            return Ok(0);
        }
        let _running = self.begin_import(about.log_position);
        self.remove_expired();
        let (import, shards) = (Import::new(self, about), &self.inner.shards);
        let mut needs = vec![Size::ZERO; RANKS];
        for entry in read() {
            let is_absent = |it: &Candidate<K, V>| !shards.has_key(it.new.hash, &it.new.key);
            if let Some(candidate) = import.prepare(entry?).filter(is_absent) {
                let need = &mut needs[candidate.rank()];
                *need = need.saturating_add(candidate.size());
            }
        }

        let (mut stored, free) = (0, || shards.budget.limit() - shards.budget.used());
        for pass in 1..=MOST_PASSES {
            let mut cutoff = Cutoff::new(&needs, free());
            shards.split_for(cutoff.entries);
            let tables = shards.pin();
            tables.make_room(cutoff.entries);
            for entry in read().into_iter().take_while(|_| !self.is_full()) {
                let Some(candidate) = import.prepare(entry?) else { continue };
                let (rank, size) = (candidate.rank(), candidate.size());
                let is_wanted = pass == MOST_PASSES || cutoff.admits(rank, size);
                if rank < needs.len() && is_wanted && import.store(candidate) {
                    stored += 1;
                    cutoff.record(rank, size);
                }
            }
            let (limit, free) = (shards.budget.limit(), free());
            let has_room = free.entries > 0 && free.weight > limit.weight / 100;
            let Some(rank) = cutoff.partial_rank.filter(|_| has_room) else { break };
            // If that rank had room left, none of its entries can use any more.
            needs.truncate(rank + usize::from(cutoff.room != free));
        }
        about.tuning.inspect(|&tuning| shards.adopt(tuning));
        Ok(stored)
    }
}

/// Which entries fit in the free room: all above one rank, and of that rank the first to come.
struct Cutoff {
    /// `None` if all fit.
    partial_rank: Option<usize>,
    /// What is left for that rank.
    room: Size,
    /// About how many entries fit.
    entries: u64,
}

impl Cutoff {
    fn new(needs: &[Size], mut room: Size) -> Self {
        let mut entries = 0;
        for (rank, &need) in needs.iter().enumerate().rev() {
            if !need.fits_in(room) {
                let by_weight = room.weight.checked_div(need.weight / need.entries);
                entries += room.entries.min(by_weight.unwrap_or(u64::MAX));
                return Self { partial_rank: Some(rank), room, entries };
            }
            (room, entries) = (room - need, entries + need.entries);
        }
        Self { partial_rank: None, room, entries }
    }

    fn admits(&self, rank: usize, size: Size) -> bool {
        Some(rank) > self.partial_rank || Some(rank) == self.partial_rank && size.fits_in(self.room)
    }

    fn record(&mut self, rank: usize, stored: Size) {
        if Some(rank) == self.partial_rank {
            self.room = self.room - stored;
        }
    }
}

/// A saved entry in this cache's terms.
struct Candidate<K, V> {
    new: NewEntry<K, V>,
    moments: Moments,
    standing: Standing,
}

impl<K, V> Candidate<K, V> {
    fn rank(&self) -> usize {
        usize::from(self.standing.rank >> RANK_SHIFT)
    }

    fn size(&self) -> Size {
        Size::of_entry(self.new.weight)
    }
}

struct Import<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    began: Nanos,
    /// The time from the export to `began`.
    elapsed: Nanos,
    longest_ttl: Nanos,
    free: Size,
}

impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> Import<'a, K, V, S> {
    fn new(cache: &'a Cache<K, V, S>, about: &SavedCache) -> Self {
        let timeline = cache.inner.shards.timeline();
        let began = timeline.now();
        let elapsed = nanos(timeline.wall().duration_since(about.saved_at).unwrap_or_default());
        let own_ttl = cache.inner.default_ttl.load(Relaxed);
        // With the same TTL as before, a longer lifetime is one that was asked for.
        let longest_ttl = if own_ttl < nanos(about.ttl) { own_ttl } else { NEVER };
        let free = cache.inner.shards.budget.limit() - cache.inner.shards.budget.used();
        Self { cache, began, elapsed, longest_ttl, free }
    }

    /// `None` if the entry is past its stale times, or larger than the free room.
    fn prepare(&self, saved: SavedEntry<K, V>) -> Option<Candidate<K, V>> {
        let (inner, rules) = (&*self.cache.inner, self.cache.inner.shards.rules);
        let exported = self.began.saturating_sub(self.elapsed);
        let expired = exported.saturating_sub(nanos(saved.stale_for));
        let end = |left: Ttl| match nanos(left) {
            0 => expired,
            left => exported.saturating_add(left),
        };
        let by_refresh =
            || (rules.refresh != NEVER).then(|| end(saved.refresh).saturating_sub(rules.refresh));
        let loaded = match saved.age {
            Some(age) => Some(exported.saturating_sub(nanos(age))),
            None if saved.refresh == Ttl::Never => None,
            None => by_refresh().map(|loaded| loaded.min(self.began)),
        };

        let tags = inner.tags.resolve(&saved.tags);
        if inner.tags.any_invalidated_since(&saved.tags, TagTime::default()) {
            return None;
        }
        let details = Details {
            tags,
            age: 0,
            copy: inner.confirmation.mark_unconfirmed(&saved.key, exported),
        };
        let is_dated = rules.ages == Ages::All || details.copy.is_some();
        let hashed = (inner.shards.hash(&saved.key), saved.key, saved.value);
        let cost = saved.load_nanos.map_or(Cost::UNKNOWN, Cost::new);
        let new = inner.per_entry.new_entry(hashed, None, self.longest_ttl, cost, details.boxed());

        // An entry of unknown age was loaded no later than it was exported.
        let ttl = end(saved.ttl).min(loaded.unwrap_or(exported).saturating_add(new.ttl));
        let idle = match rules.idle {
            NEVER if saved.idle == Duration::ZERO.into() => return None,
            NEVER => NEVER,
            span => end(saved.idle).min(exported.saturating_add(span)),
        };
        let loaded = loaded.or(is_dated.then_some(exported)).filter(|_| is_dated || ttl != NEVER);
        let is_kept = ttl.min(idle).saturating_add(rules.grace()) > self.began;
        let fits = Size::of_entry(new.weight).fits_in(self.free);
        let moments = Moments { ttl, idle, loaded: loaded.map(|it| it.max(1)) };
        // A live entry is worth more than any stale one.
        let rank = if ttl.min(idle) > self.began { saved.standing.rank } else { 0 };
        (is_kept && fits).then_some(Candidate {
            new,
            moments,
            standing: Standing { rank, ..saved.standing },
        })
    }

    fn store(&self, Candidate { new, moments, standing }: Candidate<K, V>) -> bool {
        let inner = &*self.cache.inner;
        let listener = inner.listeners.insert.as_ref();
        let copy = listener.map(|listener| ((listener.clone_key)(&new.key), new.value.clone()));
        let is_stored = inner.shards.restore(new, moments, standing);
        self.cache.report(Removals::new(), None, copy.as_ref().filter(|_| is_stored));
        is_stored
    }
}
