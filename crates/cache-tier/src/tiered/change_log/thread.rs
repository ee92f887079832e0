//! The two threads that a cache may start: one to follow the log, and one to complete a reload that a store has failed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::Duration;

use cache_core::Ttl;

use super::RETRY;
use crate::store_kit::Call;
use crate::store_kit::io::{Io, block_on};
use crate::tiered::{Shared, TierKey, TierValue};

const LONGEST_BUILD_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(25);

impl<K: TierKey, V: TierValue> Shared<K, V> {
    /// Waits briefly for the first read, so that a cache normally serves from memory once it is built.
    pub(crate) fn follow_on_thread(self: &Arc<Self>) {
        let (shared, (first_read, has_ended)) = (Arc::downgrade(self), mpsc::channel::<()>());
        match thread::Builder::new()
            .name("cache-changes".into())
            .spawn(move || follow(&shared, first_read))
        {
            Ok(_) => _ = has_ended.recv_timeout(LONGEST_BUILD_WAIT),
            Err(error) => tracing::error!(%error, "no thread can follow other caches' changes"),
        }
    }

    /// Removes the old values as soon as the stores answer again. Not every caller of a reload can be given an error.
    pub(crate) fn finish_changes_on_thread(self: &Arc<Self>) {
        let process = std::process::id();
        if !self.has_unfinished_changes() || self.finishing_process.swap(process, SeqCst) == process
        {
            return;
        }
        let shared = Arc::downgrade(self);
        if let Err(error) =
            thread::Builder::new().name("cache-retries".into()).spawn(move || finish(&shared))
        {
            self.finishing_process.store(0, SeqCst);
            tracing::error!(%error, "no thread can complete a failed reload");
        }
    }
}

fn follow<K: TierKey, V: TierValue>(shared: &Weak<Shared<K, V>>, first_read: mpsc::Sender<()>) {
    let mut first_read = Some(first_read);
    while let Some(shared) = shared.upgrade() {
        let Some((log, shared_store)) = shared.log() else { return };
        let before = *log.progress.lock();
        block_on(shared.catch_up(Io::Blocking));
        let reached = log.progress.lock().filter(|now| Some(*now) != before);
        let (shared_store, log) = (shared_store.clone(), shared.settings.names.change_log.clone());
        let wait = if let Ttl::After(bound) = shared.max_staleness {
            LONGEST_WAIT.min(bound / 4)
        } else {
            LONGEST_WAIT
        };
        drop((shared, first_read.take()));

        let Some((position, _)) = reached else {
            drop(shared_store);
            thread::sleep(RETRY.min(wait));
            continue;
        };
        let awaited = shared_store
            .run(Io::Blocking, vec![Call::AwaitLog { log, after: position.index, wait }]);
        if !block_on(awaited).is_ok_and(|mut it| it.is_done()) {
            drop(shared_store);
            thread::sleep(POLL.min(wait));
        }
    }
}

fn finish<K: TierKey, V: TierValue>(shared: &Weak<Shared<K, V>>) {
    loop {
        thread::sleep(RETRY);
        let Some(shared) = shared.upgrade() else { return };
        if block_on(shared.finish_changes(Io::Blocking)).is_ok() {
            let process = shared.finishing_process.swap(0, SeqCst);
            // A reload that has failed just now may have found this thread running.
            if !shared.has_unfinished_changes()
                || shared.finishing_process.swap(process, SeqCst) == process
            {
                return;
            }
        }
    }
}
