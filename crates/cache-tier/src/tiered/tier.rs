//! One store, as one cache uses it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use cache_core::{Clock, Counter, Counters};

use super::answers::Answers;
use super::api::TierError;
use super::names::Names;
use super::tag_log::TagLog;
use super::writing::Outdated;
use crate::store_kit::adapter::Adapter;
use crate::store_kit::io::Io;
use crate::store_kit::{BlockingPool, Call, Unopened};
use crate::{Store, StoreError};

/// What a cache's tiers share.
pub(crate) struct Settings {
    pub(crate) names: Names,
    pub(crate) log_length: usize,
    pub(crate) pool: Arc<BlockingPool>,
    /// The memory's.
    pub(crate) clock: Box<dyn Clock>,
}

pub(crate) struct Tier {
    pub(crate) adapter: Adapter,
    pub(crate) counters: Counters,
    /// Set while it may lack another cache's change. It is not read then.
    pub(crate) is_behind: AtomicBool,
    pub(crate) settings: Arc<Settings>,
    pub(crate) outdated: Outdated,
    pub(crate) tag_log: TagLog,
    #[cfg(feature = "tokio")]
    pub(crate) gathering: super::reading::Gathering,
}

impl Tier {
    pub(crate) fn new(store: Arc<dyn Store>, settings: Arc<Settings>) -> Self {
        Self {
            adapter: Adapter::new(store, settings.pool.clone(), settings.names.tags.clone()),
            counters: Counters::new(),
            is_behind: false.into(),
            settings,
            outdated: Outdated::default(),
            tag_log: TagLog::default(),
            #[cfg(feature = "tokio")]
            gathering: super::reading::Gathering::new(),
        }
    }

    pub(crate) fn store(&self) -> &dyn Store {
        self.adapter.store()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.store().name() != Unopened::NAME
    }

    /// A failure is neither counted nor logged.
    pub(crate) async fn run(&self, io: Io, calls: Vec<Call>) -> Result<Answers, StoreError> {
        Ok(Answers(self.adapter.run(io, calls).await?.into_iter()))
    }

    /// Counts and logs a failure.
    pub(crate) fn checked<T>(&self, result: Result<T, StoreError>) -> Result<T, TierError> {
        result.map_err(|cause| {
            self.counters.count(Counter::Errors);
            tracing::warn!(tier = self.store().name(), error = %cause, "a cache tier failed");
            self.error(cause)
        })
    }

    pub(crate) fn error(&self, cause: StoreError) -> TierError {
        TierError::Store { tier: self.store().name().into(), cause }
    }

    pub(crate) fn count_damage(&self, cause: &dyn std::fmt::Display) {
        self.counters.count(Counter::Damaged);
        tracing::warn!(tier = self.store().name(), error = %cause, "a stored value cannot be read");
    }
}
