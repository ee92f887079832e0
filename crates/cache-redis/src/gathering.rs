//! The reads that wait to be sent together.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use cache_tier::store_kit::Answer;
use parking_lot::Mutex;
use tokio::runtime::Id;
use tokio::sync::oneshot;

use crate::Record;
use crate::error::Result;

const MOST_READS: usize = 256;
const STRIPES: usize = 16;

/// The runtime, and in a cluster the address in memory of the server. So one that is down fails only its keys.
pub(crate) type Group = (Id, usize);

/// The log, the index to start from, and the most records.
pub(crate) type LogRead = (Arc<str>, u128, usize);

pub(crate) struct Read {
    pub(crate) key: Arc<str>,
    pub(crate) log: Option<LogRead>,
    pub(crate) found: oneshot::Sender<Result<Found>>,
}

/// The entry, and the log's records if they were asked for.
pub(crate) type Found = (Option<Record>, Option<Answer>);

/// Each worker thread gathers in a stripe of its own, so that they do not contend.
#[derive(Default)]
pub(crate) struct Gathering([Stripe; STRIPES]);

#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Vec<(Group, Vec<Read>)>>);

/// Entitles its holder to one batch of reads.
pub(crate) struct BatchId {
    stripe: usize,
    group: Group,
}

fn own_stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = NEXT.fetch_add(1, Relaxed) % STRIPES);
    STRIPE.try_with(|stripe| *stripe).unwrap_or(0)
}

impl Gathering {
    /// If `read` starts a new batch, the caller must later [`take`](Self::take) it.
    pub(crate) fn add(&self, group: Group, read: Read) -> Option<BatchId> {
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
    pub(crate) fn take(&self, BatchId { stripe, group }: BatchId) -> Vec<Read> {
        let mut batches = self.0[stripe].0.lock();
        let oldest = batches.iter().position(|it| it.0 == group);
        oldest.map(|at| batches.remove(at).1).unwrap_or_default()
    }
}
