//! Noticing that another process answers at an address, and counting what that may have cost.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use cache_tier::store_kit::Interruptions;
use parking_lot::Mutex;
use redis::{Cmd, RedisResult, Value};

use crate::reply::{info_field, is_turned_away};
use crate::request::command;

/// What has happened to the servers of one store.
#[derive(Default)]
pub(crate) struct Events {
    reconnections: AtomicU64,
    partial_losses: AtomicU64,
    replacements: AtomicU64,
    is_cluster: AtomicBool,
}

impl Events {
    pub(crate) fn interruptions(&self) -> Interruptions {
        Interruptions::new(
            self.reconnections.load(SeqCst),
            self.replacements(),
            self.partial_losses.load(SeqCst),
        )
    }

    /// How often a process is known to have taken another's place.
    pub(crate) fn replacements(&self) -> u64 {
        self.replacements.load(SeqCst)
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.is_cluster.load(SeqCst)
    }

    pub(crate) fn count_layout(&self, is_cluster: bool, is_takeover: bool) {
        self.is_cluster.store(is_cluster, SeqCst);
        if is_takeover {
            self.count_replacement();
        }
        self.reconnections.fetch_add(1, SeqCst);
    }

    fn count_replacement(&self) {
        self.replacements.fetch_add(1, SeqCst);
        self.count_possible_loss();
    }

    /// A lone server loses its logs' records together with its entries' changes, so its logs show the loss.
    fn count_possible_loss(&self) {
        self.partial_losses.fetch_add(self.is_cluster().into(), SeqCst);
    }
}

/// Asks a server which process it is. Every connection starts with it.
pub(crate) fn greeting() -> Cmd {
    command(&[b"INFO", b"server"])
}

pub(crate) fn run_id(greeted: &Value) -> Option<&str> {
    info_field(greeted, "run_id")
}

/// The process at one address.
pub(super) struct Identity {
    named_at: Instant,
    run_id: Mutex<Option<String>>,
    /// Rises with each new process. Connections of an earlier generation lead to a server that has been replaced.
    generation: AtomicU64,
}

impl Identity {
    pub(super) fn new() -> Self {
        Self { named_at: Instant::now(), run_id: Mutex::default(), generation: 0.into() }
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub(super) fn is_known(&self) -> bool {
        self.run_id.lock().is_some()
    }

    /// Counts a new connection by its reply to the [`greeting`], and returns its generation.
    pub(super) fn admit(&self, events: &Events, greeted: Value) -> RedisResult<u64> {
        if is_turned_away(&greeted) {
            return greeted.extract_error().map(|_| 0);
        }
        let mut known = self.run_id.lock();
        if let Some(id) = run_id(&greeted) {
            let is_another = match known.replace(id.into()) {
                Some(earlier) => earlier != id,
                None => events.is_cluster() && self.may_have_started_since_named(&greeted),
            };
            if is_another {
                self.generation.fetch_add(1, SeqCst);
                events.count_replacement();
            }
        } else {
            events.count_possible_loss();
        }
        events.reconnections.fetch_add(1, SeqCst);
        Ok(self.generation())
    }

    /// A cache can have heard of changes on a node that it has never spoken to. The uptime may be a second too high.
    fn may_have_started_since_named(&self, greeted: &Value) -> bool {
        let uptime = info_field(greeted, "uptime_in_seconds").and_then(|it| it.parse::<f64>().ok());
        uptime.is_none_or(|uptime| uptime - 1.0 < self.named_at.elapsed().as_secs_f64())
    }
}
