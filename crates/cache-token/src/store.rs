//! The cache as one tier among others. A store's key is a hash with no JSON.

use cache_tier::Lease;
use cache_tier::store_kit::{Answer, Call, LockFile, basic_answer};

use crate::database::Session;
use crate::layout::{Row, Stored};
use crate::{NewEntry, Record, Store, StoreError, TokenCache, TokenError, Ttl, lease};

impl Store for TokenCache {
    fn name(&self) -> &'static str {
        "token"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.0.get(&key.into(), bytes)?.map(|row| self.record(row)))
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        Ok(self.insert_with_ttl(key, bytes, ttl.min(self.0.settings.ttl))?)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.remove(key)?)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let mut hashes = self.0.hashes(prefix)?;
        hashes.dedup();
        Ok(hashes)
    }

    /// A cache in memory has no other processes, and a read-only one can keep no result for them.
    fn lease(&self, key: &str) -> Result<Lease, StoreError> {
        let path = self
            .0
            .database
            .path
            .as_deref()
            .filter(|_| !self.0.settings.read_only && LockFile::can_be_spared());
        let Some(path) = path else { return Ok(Lease::Unsupported) };
        let cause = |error| format!("cannot lock a file beside it: {error}");
        Ok(lease::take(path, key).map_err(|error| TokenError::file(path, None, cause(error)))?)
    }

    fn insert_many(&self, entries: &[(&str, &[u8], Ttl)]) -> Result<(), StoreError> {
        self.transaction(|_| {
            entries.iter().try_for_each(|&(key, bytes, ttl)| Store::insert(self, key, bytes, ttl))
        })
    }

    fn remove_many(&self, keys: &[&str]) -> Result<usize, StoreError> {
        Ok(self.transaction(|_| {
            keys.iter().map(|&key| self.remove(key).map(usize::from)).sum::<Result<_, TokenError>>()
        })?)
    }

    fn longest_ttl(&self) -> Ttl {
        self.0.settings.ttl
    }

    fn longest_key(&self) -> usize {
        crate::LARGEST_KEY
    }

    fn has_logs(&self) -> bool {
        !self.0.settings.read_only
    }

    /// Calls that write share one transaction.
    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        let answers = || calls.iter().map(|call| self.answer(call)).collect();
        let writes = |call: &&Call| {
            matches!(
                call,
                Call::BeginLoad { .. } | Call::FinishLoad { .. } | Call::AbandonLoad { .. }
            )
        };
        if self.has_logs() && calls.iter().filter(writes).count() > 1 {
            self.transaction(|_| answers())
        } else {
            answers()
        }
    }
}

#[expect(clippy::unnecessary_wraps, reason = "it is a conversion among others that can fail")]
fn bytes(_: &Session, stored: Stored) -> Result<Vec<u8>, TokenError> {
    Ok(stored.bytes)
}

impl TokenCache {
    fn record(&self, row: Row<Vec<u8>>) -> Record {
        let ttl = row.ttl(self.0.now());
        Record::new(row.value, ttl)
    }

    fn answer(&self, call: &Call) -> Result<Answer, StoreError> {
        let (inner, done) = (&self.0, |()| Answer::Done);
        Ok(match call {
            Call::Peek(keys) => {
                let peek =
                    |key: &str| Ok(inner.find(&key.into(), bytes)?.map(|row| self.record(row)));
                Answer::Records(
                    keys.iter().map(|key| peek(key)).collect::<Result<_, TokenError>>()?,
                )
            }
            _ if inner.settings.read_only
                && !matches!(call, Call::ReadLog { .. } | Call::LogEnd(_)) =>
            {
                basic_answer(self, call)?
            }
            Call::BeginLoad { key, token, supersedes } => {
                inner.write(|it| it.begin_load(key, *token, *supersedes, inner.now())).map(done)?
            }
            Call::FinishLoad { key, token, value, is_copy } => {
                Answer::Flag(inner.write(|session| {
                    let is_live = session.end_load(key, *token)?;
                    if !is_live {
                        return Ok(false);
                    } else if !is_copy {
                        session.cancel_tokens(key)?;
                    }
                    let Some((bytes, ttl)) = value else {
                        return inner.delete(session, &(&**key).into()).map(|_| true);
                    };
                    let entry = NewEntry::bytes(&**bytes).ttl(inner.settings.ttl.min(*ttl));
                    inner.put(session, inner.new_row((&**key).into(), entry)).map(|()| true)
                })?)
            }
            Call::AbandonLoad { key, token } => {
                inner.write(|it| it.end_load(key, *token)).map(drop).map(done)?
            }
            Call::Append { log, messages, keep } => {
                inner.write(|it| it.append(log, messages, *keep)).map(done)?
            }
            Call::ReadLog { log, from, most } => {
                Answer::Log(inner.read(|it| it.read_log(log, *from, *most))?)
            }
            Call::LogEnd(log) => Answer::Log(inner.read(|it| it.log_end(log))?),
            Call::RemoveLog(log) => inner.write(|it| it.remove_log(log)).map(done)?,
            Call::RemoveMatching(filter) => {
                inner.write(|it| it.cancel_matching_tokens(&|key| filter.matches(key)))?;
                basic_answer(self, call)?
            }
            _ => basic_answer(self, call)?,
        })
    }
}
