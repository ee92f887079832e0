//! One store, as one cache uses it.

mod answers;
mod fills;
mod finish;
#[cfg(feature = "tokio")]
mod gathering;
mod local;
mod long_keys;
#[cfg(feature = "tokio")]
mod merging;
mod position;
mod read;
mod stamp;
mod tag_log;
mod tag_versions;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use cache_core::{Counter, Counters, Ttl};

use super::TierError;
use super::io::Io;
use super::names::{Names, StoreKey};
use crate::store_kit::{BlockingPool, Call};
use crate::{Store, StoreError};
use answers::Answers;
pub(super) use fills::{Fills, LeaseAnswer};
pub(super) use finish::Outcome;
pub(super) use position::Position;
pub(super) use read::Stored;
pub use stamp::untagged;

/// What a cache's tiers share.
pub(super) struct Settings {
    pub(super) names: Names,
    pub(super) log_length: usize,
    pub(super) pool: BlockingPool,
}

pub(super) struct Tier {
    pub(super) store: Arc<dyn Store>,
    pub(super) counters: Counters,
    /// Set while it may lack another cache's change. It is not read then.
    pub(super) is_behind: AtomicBool,
    settings: Arc<Settings>,
    local: local::Local,
    tag_log: tag_log::TagLog,
    history: tag_versions::History,
    #[cfg(feature = "tokio")]
    gathering: gathering::Gathering<merging::Read>,
}

/// An encoded value on its way to a store.
#[derive(Clone)]
pub(super) struct Value {
    pub(super) bytes: Arc<[u8]>,
    pub(super) tags: Vec<String>,
    pub(super) ttl: Ttl,
}

/// A key with the value that it is to have, or with none.
pub(super) type Write = (StoreKey, Option<Value>);

impl Tier {
    pub(super) fn new(store: Arc<dyn Store>, settings: Arc<Settings>) -> Self {
        let (is_behind, local, tag_log, history) = Default::default();
        Self {
            store,
            counters: Counters::new(),
            is_behind,
            settings,
            local,
            tag_log,
            history,
            #[cfg(feature = "tokio")]
            gathering: gathering::Gathering::new(),
        }
    }

    /// A failure is neither counted nor logged.
    pub(super) async fn run(&self, io: Io, mut calls: Vec<Call>) -> Result<Answers, StoreError> {
        let (count, longest) = (calls.len(), self.store.longest_key());
        if longest < usize::MAX {
            for call in &mut calls {
                long_keys::shorten(call, longest);
            }
        }
        let answers = match io {
            Io::Blocking => self.store.execute(&calls)?,
            Io::Async => self.run_async(calls).await?,
        };
        if answers.len() != count {
            return Err(format!("it gave {} answers to {count} calls", answers.len()).into());
        }
        Ok(Answers(answers.into_iter()))
    }

    async fn run_async(
        &self,
        calls: Vec<Call>,
    ) -> Result<Vec<crate::store_kit::Answer>, StoreError> {
        if let Some(answers) = self.store.execute_async(&calls) {
            return answers.await;
        }
        let store = self.store.clone();
        let answers = Box::pin(self.settings.pool.run(move || store.execute(&calls))).await;
        answers.map_err(|_| TierError::NoRuntime)?
    }

    /// Counts and logs a failure.
    pub(super) fn checked<T>(&self, result: Result<T, StoreError>) -> Result<T, TierError> {
        result.map_err(|cause| {
            self.counters.count(Counter::Errors);
            tracing::warn!(tier = self.store.name(), error = %cause, "a cache tier failed");
            TierError::Store { tier: self.store.name().into(), cause }
        })
    }

    pub(super) fn count_damage(&self, cause: &dyn std::fmt::Display) {
        self.counters.count(Counter::Damaged);
        tracing::warn!(tier = self.store.name(), error = %cause, "a stored value cannot be read");
    }
}
