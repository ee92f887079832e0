//! The reads that wait to be sent together.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::store_kit::ReadGroup;

const MOST_READS: usize = 256;
const STRIPES: usize = 16;

/// Each worker thread gathers in a stripe of its own, so that they do not contend.
pub(crate) struct Gathering<R>([Stripe<R>; STRIPES]);

#[repr(align(128))]
struct Stripe<R>(Mutex<Vec<(ReadGroup, Vec<R>)>>);

/// Entitles its holder to one batch of reads.
pub(crate) struct BatchId {
    stripe: usize,
    group: ReadGroup,
}

fn own_stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = NEXT.fetch_add(1, Relaxed) % STRIPES);
    STRIPE.try_with(|stripe| *stripe).unwrap_or(0)
}

impl<R> Gathering<R> {
    pub(crate) fn new() -> Self {
        Self(std::array::from_fn(|_| Stripe(Mutex::default())))
    }

    /// If `read` starts a new batch, the caller must later [`take`](Self::take) it.
    pub(crate) fn add(&self, group: ReadGroup, read: R) -> Option<BatchId> {
        let stripe = own_stripe();
        let mut batches = self.0[stripe].0.lock();
        let newest = batches.iter_mut().rfind(|it| it.0 == group);
        if let Some((_, reads)) = newest.filter(|it| it.1.len() < MOST_READS) {
            reads.push(read);
            return None;
        }
        let mut reads = Vec::with_capacity(16);
        reads.push(read);
        batches.push((group, reads));
        Some(BatchId { stripe, group })
    }

    /// The group's oldest batch.
    pub(crate) fn take(&self, BatchId { stripe, group }: BatchId) -> Vec<R> {
        let mut batches = self.0[stripe].0.lock();
        let oldest = batches.iter().position(|it| it.0 == group);
        oldest.map(|at| batches.remove(at).1).unwrap_or_default()
    }
}
