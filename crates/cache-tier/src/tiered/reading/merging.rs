//! Sending the reads of many tasks to a store as one batch.
//!
//! A read that finds none waiting starts a task, which lets the other runnable tasks go first and then sends
//! all the reads that have gathered. They share one call and one look at the tag log. Each reader decodes its
//! own value, so that task runs none of the user's code.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::Stored;
use super::gathering::BatchId;
use crate::StoreError;
use crate::store_kit::io::Io;
use crate::tiered::names::StoreKey;
use crate::tiered::tier::Tier;

type Found = Result<Option<Stored>, StoreError>;

pub(crate) struct Read {
    key: StoreKey,
    found: oneshot::Sender<Found>,
}

/// If its task is dropped before it runs, so are the reads, whose callers then send their own.
struct Sender(Arc<Tier>, Option<BatchId>);

impl Sender {
    fn take(&mut self) -> Vec<Read> {
        self.1.take().map(|batch| self.0.gathering.take(batch)).unwrap_or_default()
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.take();
    }
}

impl Tier {
    /// `None` if the store's reads are not to be merged.
    pub(crate) fn merge(self: &Arc<Self>, key: &StoreKey) -> Option<oneshot::Receiver<Found>> {
        // The store knows a longer key by another name, which may belong to another group.
        let group =
            (key.len() <= self.store().longest_key()).then(|| self.store().read_group(key))??;
        let (found, answered) = oneshot::channel();
        if let Some(batch) = self.gathering.add(group, Read { key: key.clone(), found }) {
            let mut sender = Sender(self.clone(), Some(batch));
            Handle::try_current().ok()?.spawn(async move {
                tokio::task::yield_now().await;
                let reads = sender.take();
                sender.0.send_merged(reads).await;
            });
        }
        Some(answered)
    }

    async fn send_merged(&self, reads: Vec<Read>) {
        let (keys, readers): (Vec<_>, Vec<_>) =
            reads.into_iter().map(|it| (it.key, it.found)).unzip();
        let entries = self.read(Io::Async, &keys, true).await;
        // So that each key is freed by its reader, and not here while the readers already run.
        drop(keys);
        match entries {
            Ok(entries) => {
                for (reader, entry) in readers.into_iter().zip(entries) {
                    _ = reader.send(Ok(entry));
                }
            }
            Err(error) => {
                let error = Arc::<dyn std::error::Error + Send + Sync>::from(error);
                for reader in readers {
                    _ = reader.send(Err(error.clone().into()));
                }
            }
        }
    }
}
