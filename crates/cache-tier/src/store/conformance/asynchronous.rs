//! A store's async calls as a store of their own, so that the same rules can test them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use cache_core::Ttl;

use super::calls::call;
use crate::store_kit::{Answer, Answers, Call, LoadToken};
use crate::{Lease, Record, Store, StoreError};

type BlockOn = dyn Fn(Answers<'_>) -> Result<Vec<Answer>, StoreError> + Send + Sync;

#[derive(Clone)]
pub(super) struct AsyncSide {
    pub(super) store: Arc<dyn Store>,
    pub(super) block_on: Arc<BlockOn>,
    pub(super) was_used: Arc<AtomicBool>,
}

fn shared(keys: &[&str]) -> Vec<Arc<str>> {
    keys.iter().map(|&key| key.into()).collect()
}

fn unexpected<T>(call: &str, answer: &Answer) -> Result<T, StoreError> {
    let answer: String = format!("{answer:?}").chars().take(200).collect();
    Err(format!("{call} gave {answer}").into())
}

impl Store for AsyncSide {
    fn name(&self) -> &str {
        self.store.name()
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.get_many(&[key])?.pop().flatten())
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        self.insert_many(&[(key, bytes, ttl)])
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.remove_many(&[key])? > 0)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        match call(self, Call::Keys(prefix.into()))? {
            Answer::Keys(keys) => Ok(keys),
            other => unexpected("Keys", &other),
        }
    }

    fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Record>>, StoreError> {
        match call(self, Call::Get(shared(keys)))? {
            Answer::Records(records) if records.len() == keys.len() => Ok(records),
            other => unexpected("Get", &other),
        }
    }

    fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), StoreError> {
        let entries = entries.iter().map(|&(key, bytes, ttl)| (key.into(), bytes.into(), ttl));
        call(self, Call::Insert(entries.collect())).map(drop)
    }

    fn remove_many(&self, keys: &[&str]) -> Result<usize, StoreError> {
        match call(self, Call::Remove(shared(keys)))? {
            Answer::Count(count) => Ok(count),
            other => unexpected("Remove", &other),
        }
    }

    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        let (key, token) = (Arc::<str>::from(key), LoadToken::random());
        Ok(match call(self, Call::Lease { key: key.clone(), token })? {
            Answer::Lease(lease) => lease,
            Answer::Flag(true) => {
                Lease::Granted(Box::new(CallOnDrop(self.clone(), [Call::EndLease { key, token }])))
            }
            Answer::Flag(false) => Lease::Taken,
            _ => Lease::Unsupported,
        })
    }

    fn has_logs(&self) -> bool {
        self.store.has_logs()
    }

    /// As in `Tiered`, calls that the store does not take as async go to its `execute`.
    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        let mut is_async = false;
        let answers = (self.block_on)(Box::pin(async {
            let Some(answers) = self.store.execute_async(calls) else { return Ok(Vec::new()) };
            is_async = true;
            answers.await
        }));
        self.was_used.fetch_or(is_async, Relaxed);
        if is_async { answers } else { self.store.execute(calls) }
    }
}

struct CallOnDrop(AsyncSide, [Call; 1]);

impl Drop for CallOnDrop {
    fn drop(&mut self) {
        _ = self.0.execute(&self.1);
    }
}
