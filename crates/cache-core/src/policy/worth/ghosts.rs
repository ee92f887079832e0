//! A bounded memory of how often departed keys were used, at two bytes each.

use crate::raw::prefetch;
use crate::table::scale;

const GHOSTS_PER_ENTRY: usize = 3;
const WAYS: usize = 4;
const MIN_BUCKETS: usize = 64;
/// A record holds a count of uses in these low bits, and a fingerprint of the hash above them.
const USES: u16 = 15;

/// In each bucket the newest record is first, and zero is no record.
#[derive(Default)]
pub(super) struct Ghosts(Box<[[u16; WAYS]]>);

impl Ghosts {
    /// Starts afresh if the number of buckets is far from what suits this many entries.
    #[inline]
    pub(super) fn fit(&mut self, entries: usize) {
        let buckets = (entries * GHOSTS_PER_ENTRY / WAYS).max(MIN_BUCKETS);
        if !(buckets / 2..buckets * 2).contains(&self.0.len()) {
            self.0 = vec![[0; WAYS]; buckets].into();
        }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.0.is_empty()
    }

    #[inline(always)]
    fn bucket_of(&self, hash: u32) -> usize {
        scale(hash, self.0.len())
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.0.as_ptr().wrapping_add(self.bucket_of(hash)).addr());
    }

    #[inline]
    pub(super) fn remember(&mut self, hash: u32, uses: u32) {
        let index = self.bucket_of(hash);
        if let Some(bucket) = self.0.get_mut(index) {
            *bucket = [fingerprint(hash) | uses as u16 & USES, bucket[0], bucket[1], bucket[2]];
        }
    }

    /// Forgets a key that has come back, and returns its uses.
    #[inline]
    pub(super) fn take(&mut self, hash: u32) -> Option<u32> {
        let index = self.bucket_of(hash);
        let bucket = self.0.get_mut(index)?;
        let at = bucket.iter().position(|record| record & !USES == fingerprint(hash))?;
        let uses = std::mem::take(&mut bucket[at]) & USES;
        // `rotate_left` would be a call.
        (at..WAYS - 1).for_each(|way| bucket.swap(way, way + 1));
        Some(uses.into())
    }
}

/// The hash's lowest bits, and never zero. Its highest bits choose the bucket.
#[inline(always)]
fn fingerprint(hash: u32) -> u16 {
    ((hash << 4) as u16).max(USES + 1)
}
