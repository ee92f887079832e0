//! The calls of the store contract, as Redis commands.

mod envelope;
mod leases;
mod logs;
mod permits;
mod pipeline;
mod reads;
mod scan;
mod writes;

use std::time::Duration;

use cache_core::Counters;
use cache_tier::store_kit::{Answer, Call, KeyFilter, without_colons};

use crate::error::Result;
use crate::io::Io;
use crate::topology::Topology;

// What keeps the names of different things apart.
const VALUE: &str = "v";
const LEASE: &str = "lease";
const LOG: &str = "log";

/// What the clones of a store share.
pub(crate) struct Commands {
    pub(crate) topology: Topology,
    pub(crate) prefix: String,
    pub(crate) counters: Counters,
    lease: Option<Duration>,
    mget: reads::MgetRefusal,
    reissued: permits::Reissued,
    lifetimes: logs::Lifetimes,
}

impl Commands {
    pub(crate) fn new(topology: Topology, prefix: &str, lease: Option<Duration>) -> Self {
        Self {
            topology,
            prefix: without_colons(prefix),
            counters: Counters::new(),
            lease,
            mget: reads::MgetRefusal::default(),
            reissued: permits::Reissued::default(),
            lifetimes: logs::Lifetimes::default(),
        }
    }

    /// Calls go in one pipeline, up to the next that scans or inserts.
    pub(crate) async fn answer_all(&self, io: Io, calls: &[Call]) -> Result<Vec<Answer>> {
        let is_scan = |call: &Call| matches!(call, Call::Keys(_) | Call::RemoveMatching(_));
        let go_together = |one: &Call, next: &Call| {
            !is_scan(one) && !is_scan(next) && !matches!(next, Call::Insert(_))
        };
        let mut answers = Vec::with_capacity(calls.len());
        for calls in calls.chunk_by(go_together) {
            match calls {
                [Call::Keys(prefix)] => {
                    answers.push(Answer::Keys(Box::pin(self.list(io, prefix)).await?));
                }
                [Call::RemoveMatching(filter)] => answers
                    .push(Answer::Count(Box::pin(self.remove_named(io, VALUE, filter)).await?)),
                [Call::Insert(entries), following @ ..] => {
                    answers.push(Answer::Done);
                    Box::pin(self.insert(io, entries, following, &mut answers)).await?;
                }
                _ => self.pipeline(io, calls, &mut answers).await?,
            }
        }
        Ok(answers)
    }

    /// Removes all entries and logs, and returns the number of entries.
    pub(crate) async fn clear(&self, io: Io) -> Result<usize> {
        let all = KeyFilter::new("", |_| true);
        let count = self.remove_named(io, VALUE, &all).await?;
        // Caches that follow a log drop their copies when it goes, so the entries go first.
        self.remove_named(io, LOG, &all).await.map(|_| count)
    }

    /// Tells apart the nodes of a cluster, by a key that they have.
    #[cfg(feature = "tokio")]
    pub(crate) fn node_of(&self, key: &str) -> Option<usize> {
        let slot =
            self.topology.is_cluster().then(|| crate::request::slot_of(&self.name_of(VALUE, key)));
        slot.map(|slot| std::sync::Arc::as_ptr(&self.topology.owner(slot)).addr())
    }

    fn name_of(&self, kind: &str, key: &str) -> String {
        [&self.prefix, ":", kind, ":", key].concat()
    }

    /// A name that nothing has. `PERSIST` of it changes nothing, and only a replica refuses that.
    fn unused_name(&self) -> String {
        self.name_of("probe", "")
    }
}
