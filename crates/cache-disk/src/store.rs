//! The cache as one tier among others.

use cache_tier::Lease;
use cache_tier::store_kit::{Answer, Call, LockFile, basic_answer};

use crate::directory::Id;
use crate::lifetime::Lifetime;
use crate::record_log::RecordLog;
use crate::{DiskCache, Record, Store, StoreError, Ttl};

impl Store for DiskCache {
    fn name(&self) -> &'static str {
        "disk"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.live()?.get(key)?)
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        Ok(self.insert_for(key, bytes, Lifetime::AtMost(ttl))?)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.remove_key(key)?)
    }

    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        if self.0.settings.read_only || !LockFile::can_be_spared() {
            return Ok(Lease::Unsupported);
        }
        Ok(self.live()?.try_lock(key)?.into())
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.keys()?.into_iter().filter(|key| key.starts_with(prefix)).collect())
    }

    fn longest_ttl(&self) -> Ttl {
        self.0.settings.max_age.min(self.0.settings.ttl)
    }

    fn longest_key(&self) -> usize {
        crate::format::LONGEST_KEY
    }

    fn tells_ages(&self) -> bool {
        true
    }

    fn has_logs(&self) -> bool {
        true
    }

    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        calls.iter().map(|call| self.answer(call)).collect()
    }
}

impl DiskCache {
    fn answer(&self, call: &Call) -> Result<Answer, StoreError> {
        let inner = self.live()?;
        let log = |name| RecordLog::new(inner, Id::of(name));
        let done = |()| Answer::Done;
        let answer = match call {
            Call::Peek(keys) => keys
                .iter()
                .map(|key| inner.fetch(key))
                .collect::<Result<_, _>>()
                .map(Answer::Records),
            _ if inner.settings.read_only
                && !matches!(call, Call::ReadLog { .. } | Call::LogEnd(_)) =>
            {
                return basic_answer(self, call);
            }
            Call::BeginLoad { key, token, supersedes } => {
                inner.begin_load(key, *token, *supersedes).map(done)
            }
            Call::FinishLoad { key, token, value, is_copy } => {
                let value = value.as_ref().map(|(bytes, ttl)| (&**bytes, *ttl));
                self.finish_load(key, *token, value, *is_copy).map(Answer::Flag)
            }
            Call::AbandonLoad { key, token } => inner.end_load(key, *token).map(|_| Answer::Done),
            Call::Append { log: name, messages, keep } => {
                log(name).append(messages, *keep).map(done)
            }
            Call::ReadLog { log: name, from, most } => {
                log(name).read(*from, *most).map(Answer::Log)
            }
            Call::LogEnd(name) => log(name).end().map(Answer::Log),
            Call::ExpireLog { log: name, after } => log(name).expire(*after).map(done),
            Call::RemoveLog(name) => log(name).remove().map(done),
            Call::RemoveMatching(filter) => {
                let keys = self.cancel_and_list(&|key| filter.matches(key));
                keys.and_then(|keys| self.remove_keys(&keys)).map(Answer::Count)
            }
            _ => return basic_answer(self, call),
        };
        Ok(inner.counting(answer)?)
    }
}
