//! Counters that each thread has to itself, so that counting needs no atomic addition.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::raw::{known_thread_index, thread_index};

/// One of the counts in [`Stats`](super::Stats), each named like its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is documented at its field")]
pub enum Counter {
    Hits,
    Misses,
    Evictions,
    Expirations,
    Rejections,
    Loads,
    LoadFailures,
    LoadTimeouts,
    LoadRejections,
    LoadNanos,
    StaleHits,
    Damaged,
    Errors,
}

pub(super) const COUNTERS: usize = Counter::Errors as usize + 1;

type Counts = [AtomicU64; COUNTERS];

const THREADS_PER_PAGE: usize = 16;
const PAGES: usize = 32;

/// A thread's counts are found by its index. They stay when it ends, and the next thread with that
/// index adds to them.
#[derive(Debug, Default)]
pub(super) struct PerThread {
    /// The hits and misses of the first threads, which a read finds with no further look-up.
    reads: [CachePadded<[AtomicU64; 2]>; THREADS_PER_PAGE],
    /// Each is allocated when one of its threads first counts.
    pages: [OnceLock<Box<[CachePadded<Counts>; THREADS_PER_PAGE]>>; PAGES],
    /// For threads that are ending, or beyond the last page.
    shared: CachePadded<Counts>,
}

#[inline(always)]
fn add_to_own(count: &AtomicU64, amount: u64) {
    count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl PerThread {
    #[inline(always)]
    pub(super) fn add(&self, counter: Counter, amount: u64) {
        let index = known_thread_index();
        if let Some(count) = self.reads.get(index).and_then(|own| own.get(counter as usize)) {
            return add_to_own(count, amount);
        }
        match self.pages.get(index / THREADS_PER_PAGE).and_then(OnceLock::get) {
            Some(page) => add_to_own(&page[index % THREADS_PER_PAGE][counter as usize], amount),
            None => self.add_without_page(counter, amount),
        }
    }

    #[cold]
    fn add_without_page(&self, counter: Counter, amount: u64) {
        let own = thread_index().and_then(|index| {
            let page = self.pages.get(index / THREADS_PER_PAGE)?.get_or_init(Box::default);
            Some(&page[index % THREADS_PER_PAGE][counter as usize])
        });
        match own {
            Some(count) => add_to_own(count, amount),
            None => _ = self.shared[counter as usize].fetch_add(amount, Relaxed),
        }
    }

    pub(super) fn totals(&self) -> [u64; COUNTERS] {
        let pages = self.pages.iter().filter_map(OnceLock::get);
        let whole = pages.flat_map(|page| page.iter()).chain([&self.shared]).map(|it| &it[..]);
        let mut totals = [0_u64; COUNTERS];
        for counts in whole.chain(self.reads.iter().map(|it| &it[..])) {
            for (total, count) in totals.iter_mut().zip(counts) {
                *total = total.wrapping_add(count.load(Relaxed));
            }
        }
        totals
    }
}
