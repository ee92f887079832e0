//! A bounded memory of keys that have left, at four bytes each.

use super::usage::{Queue, Tick};
use crate::raw::prefetch;

/// Ghosts per entry in the shard.
const GHOSTS_PER_ENTRY: usize = 3;
/// A small cache can afford to remember more than three times its size: this is 4 KiB.
const MIN_BUCKETS: usize = 256;
const WAYS: usize = 4;

// A record holds, from its lowest bit: the time of the key's last use, its queue's eviction count
// when it left, that queue, and a fingerprint of its hash. Both counts are coarse, and wrap.
const TIME_BITS: u32 = 10;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;
const COUNT_BITS: u32 = 11;
const COUNT_MASK: u32 = (1 << COUNT_BITS) - 1;
const QUEUE_SHIFT: u32 = TIME_BITS + COUNT_BITS;
const FINGERPRINT_SHIFT: u32 = QUEUE_SHIFT + 1;
/// The time of last use is this many bits coarser than the eviction count.
const TIME_COARSENESS: u32 = 2;

/// What is remembered of a key. Both numbers are rounded.
#[derive(Clone, Copy)]
pub(super) struct Ghost {
    pub(super) queue: Queue,
    /// Ticks since its last use.
    pub(super) unused_for: u32,
    /// Evictions from its queue since it left.
    pub(super) evictions_since: u32,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Ghosts {
    /// By queue.
    evictions: [u32; 2],
    /// In each bucket the newest record is first, and zero is no record.
    buckets: Box<[[u32; WAYS]]>,
    /// The low bits that records drop from a count, so that the rest spans several times the shard.
    shift: u32,
    /// The number of entries that needs twice as many buckets.
    outgrown_at: usize,
}

impl Ghosts {
    /// True until the first eviction. A cache that never fills pays nothing for ghosts.
    #[inline(always)]
    pub(super) fn is_unused(&self) -> bool {
        self.buckets.is_empty()
    }

    #[inline(always)]
    fn buckets_for(entries: usize) -> usize {
        (entries * GHOSTS_PER_ENTRY / WAYS).max(MIN_BUCKETS)
    }

    /// Starts afresh if there are far too few buckets for this many entries.
    #[inline(always)]
    pub(super) fn grow_for(&mut self, entries: usize) {
        if entries >= self.outgrown_at {
            self.reset(entries);
        }
    }

    /// Starts afresh if there are far too many buckets for this many entries.
    #[inline]
    pub(super) fn shrink_for(&mut self, entries: usize) {
        if Self::buckets_for(entries) < self.buckets.len() / 2 {
            self.reset(entries);
        }
    }

    /// The system hands out large zeroed blocks without writing them, so this takes no long pause.
    #[cold]
    fn reset(&mut self, entries: usize) {
        self.buckets = vec![[0; WAYS]; Self::buckets_for(entries)].into();
        self.outgrown_at = 2 * self.buckets.len() * WAYS / GHOSTS_PER_ENTRY;
        self.shift = (entries / 128).max(1).ilog2();
    }

    #[inline(always)]
    fn bucket_of(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.bucket_of(hash)).addr());
    }

    #[inline(always)]
    pub(super) fn remember(&mut self, hash: u32, queue: Queue, last_used: Tick, evicted: bool) {
        let index = self.bucket_of(hash);
        let Some(bucket) = self.buckets.get_mut(index) else { return };
        let evictions = &mut self.evictions[queue as usize];
        *evictions = evictions.wrapping_add(u32::from(evicted));
        // More room would not have saved a key that was not evicted, so it is dated far back.
        let count =
            (*evictions >> self.shift).wrapping_sub(if evicted { 0 } else { COUNT_MASK / 2 });
        let record = fingerprint(hash) << FINGERPRINT_SHIFT
            | (queue as u32) << QUEUE_SHIFT
            | (count & COUNT_MASK) << TIME_BITS
            | last_used.count() >> (self.shift + TIME_COARSENESS) & TIME_MASK;
        *bucket = [record, bucket[0], bucket[1], bucket[2]];
    }

    /// Forgets a key that has come back, and returns what was known of it.
    #[inline(always)]
    pub(super) fn take(&mut self, hash: u32, now: Tick) -> Option<Ghost> {
        let index = self.bucket_of(hash);
        let bucket = self.buckets.get_mut(index)?;
        // A mask of the matches costs one unpredictable branch, where a search costs several.
        let is_match = |record: &u32| u32::from(record >> FINGERPRINT_SHIFT == fingerprint(hash));
        let matches = bucket.iter().rev().fold(0, |mask, record| mask << 1 | is_match(record));
        let record = std::mem::take(bucket.get_mut(matches.trailing_zeros() as usize)?);
        let queue = if record >> QUEUE_SHIFT & 1 == 1 { Queue::Main } else { Queue::Window };
        let count =
            (self.evictions[queue as usize] >> self.shift).wrapping_sub(record >> TIME_BITS);
        let time_shift = self.shift + TIME_COARSENESS;
        let time = (now.count() >> time_shift).wrapping_sub(record);
        Some(Ghost {
            queue,
            unused_for: (time & TIME_MASK).saturating_mul(1 << time_shift),
            evictions_since: (count & COUNT_MASK).saturating_mul(1 << self.shift),
        })
    }
}

/// The hash's lowest bits, and never zero. Its highest bits choose the bucket.
#[inline(always)]
fn fingerprint(hash: u32) -> u32 {
    (hash & u32::MAX >> FINGERPRINT_SHIFT).max(1)
}
