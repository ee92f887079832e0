//! A bounded memory of keys that have left, at four bytes each.

use super::usage::{Queue, Tick, Usage};
use crate::raw::prefetch;
use crate::table::scale;

/// Ghosts per entry in the shard.
const GHOSTS_PER_ENTRY: usize = 3;
/// A small cache can afford to remember more than three times its size: this is 4 KiB.
const MIN_BUCKETS: usize = 256;
const WAYS: usize = 4;

// A record holds, from its lowest bit: the time of the key's last use, the weight that its queue had
// evicted when it left, that queue, and a fingerprint of its hash. Both counts are coarse, and wrap.
const TIME_BITS: u32 = 10;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;
const COUNT_BITS: u32 = 11;
const COUNT_MASK: u32 = (1 << COUNT_BITS) - 1;
const QUEUE_SHIFT: u32 = TIME_BITS + COUNT_BITS;
const FINGERPRINT_SHIFT: u32 = QUEUE_SHIFT + 1;
/// A count this far behind its queue's marks a ghost that has no distance.
const FAR: u32 = 1 << (COUNT_BITS - 1);

/// A [`Ghost`] in its packed form.
#[derive(Clone, Copy)]
pub(super) struct Record(u32);

/// What is remembered of a key. Both numbers are rounded.
#[derive(Clone, Copy)]
pub(super) struct Ghost {
    pub(super) queue: Queue,
    /// Ticks since its last use.
    pub(super) unused_for: u32,
    /// The weight that its queue has evicted since it left, unless more room would not have saved it.
    pub(super) distance: Option<u64>,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Ghosts {
    /// The weight that each queue has evicted. It wraps.
    evicted: [u64; 2],
    /// In each bucket the newest record is first, and zero is no record.
    buckets: Box<[[u32; WAYS]]>,
    /// The low bits that records drop from a tick and from a weight, so that the rest spans several
    /// times the shard.
    time_shift: u32,
    weight_shift: u32,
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
        self.time_shift = (entries / 128).max(1).ilog2() + 2;
    }

    /// Follows a large change in the shard's weight. That garbles the distances of earlier ghosts.
    pub(super) fn scale_to(&mut self, total_weight: u64) {
        let shift = (total_weight / 128).max(1).ilog2();
        if self.is_unused() || shift.abs_diff(self.weight_shift) > 1 {
            self.weight_shift = shift;
        }
    }

    #[inline(always)]
    fn bucket_of(&self, hash: u32) -> usize {
        scale(hash, self.buckets.len())
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.bucket_of(hash)).addr());
    }

    #[inline(always)]
    fn count(&self, queue: Queue) -> u32 {
        (self.evicted[queue as usize] >> self.weight_shift) as u32
    }

    /// `evicted` is the entry's weight if it left for lack of room.
    #[inline(always)]
    pub(super) fn remember(&mut self, hash: u32, usage: Usage, evicted: Option<u64>) {
        let (index, queue) = (self.bucket_of(hash), usage.queue());
        let total = &mut self.evicted[queue as usize];
        *total = total.wrapping_add(evicted.unwrap_or(0));
        let count = self.count(queue).wrapping_sub(if evicted.is_some() { 0 } else { FAR });
        let record = fingerprint(hash) << FINGERPRINT_SHIFT
            | (queue as u32) << QUEUE_SHIFT
            | (count & COUNT_MASK) << TIME_BITS
            | usage.last().count() >> self.time_shift & TIME_MASK;
        if let Some(bucket) = self.buckets.get_mut(index) {
            *bucket = [record, bucket[0], bucket[1], bucket[2]];
        }
    }

    #[inline(always)]
    fn find(&mut self, hash: u32) -> Option<&mut u32> {
        let index = self.bucket_of(hash);
        let bucket = self.buckets.get_mut(index)?;
        // A mask of the matches costs one unpredictable branch, where a search costs several.
        let is_match = |record: &u32| u32::from(record >> FINGERPRINT_SHIFT == fingerprint(hash));
        let matches = bucket.iter().rev().fold(0, |mask, record| mask << 1 | is_match(record));
        bucket.get_mut(matches.trailing_zeros() as usize)
    }

    /// Forgets a key that has come back, and returns its record.
    #[inline(always)]
    pub(super) fn take(&mut self, hash: u32) -> Option<Record> {
        self.find(hash).map(|record| Record(std::mem::take(record)))
    }

    /// What is known of a key that was asked for. It stays a ghost, but gives its distance only once.
    pub(super) fn visit(&mut self, hash: u32, now: Tick) -> Option<Ghost> {
        let record = *self.find(hash)?;
        let ghost = self.read(Record(record), now);
        if ghost.distance.is_some() {
            *self.find(hash)? ^= FAR << TIME_BITS;
        }
        Some(ghost)
    }

    #[inline]
    pub(super) fn read(&self, Record(record): Record, now: Tick) -> Ghost {
        let queue = if record >> QUEUE_SHIFT & 1 == 1 { Queue::Main } else { Queue::Window };
        let count = self.count(queue).wrapping_sub(record >> TIME_BITS) & COUNT_MASK;
        let time = (now.count() >> self.time_shift).wrapping_sub(record) & TIME_MASK;
        Ghost {
            queue,
            unused_for: time.saturating_mul(1 << self.time_shift),
            distance: (count < FAR)
                .then(|| u64::from(count).saturating_mul(1 << self.weight_shift)),
        }
    }
}

/// The hash's lowest bits, and never zero. Its highest bits choose the bucket.
#[inline(always)]
fn fingerprint(hash: u32) -> u32 {
    (hash & u32::MAX >> FINGERPRINT_SHIFT).max(1)
}
