//! Filling a cache's free room with the best of another's entries.
//!
//! The entries come in any order and are too many to sort. So a first pass adds up the room that
//! each rank needs, and a second stores the ranks that fit.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::handle::Cache;
use crate::api::saved::{SavedCache, SavedEntry};
use crate::concurrent::Refusal;
use crate::expiry::{Moments, NEVER, Nanos, nanos};
use crate::policy::{Cost, Standing};
use crate::shard::{NewEntry, Removals, Size};
use crate::ttl::Ttl;

/// Ranks that differ only in these low bits count as one.
const RANK_SHIFT: u32 = 4;
const RANKS: usize = 1 << (u16::BITS - RANK_SHIFT);
/// A key that was saved twice is counted twice, and leaves room that a further pass can fill.
const MOST_PASSES: usize = 3;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Adds the entries of an [`export`](Self::export), and returns how many it stored.
    ///
    /// It only fills free room: it evicts nothing, and skips a key that has an entry or is being
    /// loaded. If not all fit, it takes those of the highest [rank](Standing::rank). Each entry that
    /// it stores goes to the [insert listener](crate::Builder::on_insert).
    ///
    /// The calendar time since the export is taken off each lifetime. No entry gets longer than this
    /// cache's [`ttl_with`](crate::Builder::ttl_with), time to idle and refresh allow a new one, nor
    /// longer than its TTL if that is shorter than the saved cache's.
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
        let (import, shards) = (Import::new(self, about), &self.inner.shards);
        let mut needs = vec![Size::ZERO; RANKS];
        for entry in read() {
            if let Some(candidate) = import.prepare(entry?) {
                let need = &mut needs[candidate.rank()];
                *need = need.saturating_add(candidate.size());
            }
        }

        self.remove_expired();
        let mut stored = 0;
        for _ in 0..MOST_PASSES {
            let mut cutoff = Cutoff::new(&needs, shards.budget.limit() - shards.budget.used());
            shards.split_for(cutoff.entries);
            let _room = shards.reserve(cutoff.entries);
            let mut was_overcounted = false;
            for entry in read() {
                let Some(candidate) = import.prepare(entry?) else { continue };
                let (rank, size) = (candidate.rank(), candidate.size());
                if rank >= needs.len() || !cutoff.admits(rank, size) {
                    continue;
                }
                match import.store(candidate) {
                    Ok(()) => {
                        stored += 1;
                        cutoff.record(rank, size);
                    }
                    Err(refusal) => was_overcounted |= refusal == Refusal::Taken,
                }
            }
            match cutoff.partial_rank {
                Some(rank) if was_overcounted && !self.is_full() => needs.truncate(rank + 1),
                _ => break,
            }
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
}

impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> Import<'a, K, V, S> {
    fn new(cache: &'a Cache<K, V, S>, about: &SavedCache) -> Self {
        let timeline = cache.inner.shards.timeline();
        let began = timeline.now();
        let elapsed = nanos(timeline.wall().duration_since(about.saved_at).unwrap_or_default());
        let own_ttl = cache.inner.default_ttl.load(Relaxed);
        // With the same TTL as before, a longer lifetime is one that was asked for.
        let longest_ttl = if own_ttl < nanos(about.ttl) { own_ttl } else { NEVER };
        Self { cache, began, elapsed, longest_ttl }
    }

    /// `None` if the entry is dead, or could never be stored here.
    fn prepare(&self, saved: SavedEntry<K, V>) -> Option<Candidate<K, V>> {
        let inner = &*self.cache.inner;
        let left = |span: Ttl| match nanos(span) {
            NEVER => NEVER,
            span => span.saturating_sub(self.elapsed),
        };
        let load_time = saved.load_nanos.filter(|_| inner.per_entry.times_loads());
        let hashed = (inner.shards.hash(&saved.key), saved.key, saved.value);
        let cost = load_time.map_or(Cost::UNKNOWN, Cost::new);
        let new = inner.per_entry.new_entry(hashed, None, self.longest_ttl, cost);

        let spans = [left(saved.ttl).min(new.ttl), left(saved.idle), left(saved.refresh)];
        let [ttl, idle, refresh] = spans.map(|span| self.began.saturating_add(span));
        let is_alive = ttl.min(idle) > self.began && inner.shards.rules.idle > 0;
        let fits = Size::of_entry(new.weight).fits_in(inner.shards.budget.limit());
        let moments = Moments { ttl, idle, refresh };
        (is_alive && fits).then_some(Candidate { new, moments, standing: saved.standing })
    }

    fn store(&self, Candidate { new, moments, standing }: Candidate<K, V>) -> Result<(), Refusal> {
        let inner = &*self.cache.inner;
        let listener = inner.listeners.insert.as_ref();
        let copy = listener.map(|listener| ((listener.clone_key)(&new.key), new.value.clone()));
        inner.shards.restore(new, moments, standing, self.began)?;
        self.cache.report(Removals::new(), None, copy.as_ref());
        Ok(())
    }
}
