//! The cache as one tier among others. A store's key is a hash with no JSON.

use cache_tier::Lease;
use cache_tier::store_kit::{Answer, Call, LoadToken, LockFile, basic_answer};

use crate::cache::Inner;
use crate::database::Session;
use crate::layout::{Row, Stored};
use crate::{NewEntry, Record, Store, StoreError, TokenCache, TokenError, Ttl, lease, time};

impl Store for TokenCache {
    fn name(&self) -> &'static str {
        "token"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.0.get(&key.into(), bytes)?.map(|row| self.record(row)))
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        let row = self.0.new_row(key.into(), NewEntry::bytes(bytes).max_ttl(ttl));
        Ok(self.0.write(|session| self.0.overwrite(session, row))?)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.0.write(|session| self.0.remove(session, &key.into()))?)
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
        Ok(self.0.write(|session| {
            keys.iter().map(|&key| self.0.remove(session, &key.into()).map(usize::from)).sum()
        })?)
    }

    fn longest_ttl(&self) -> Ttl {
        self.0.settings.ttl
    }

    fn longest_key(&self) -> usize {
        crate::LARGEST_KEY
    }

    fn tells_ages(&self) -> bool {
        true
    }

    fn has_logs(&self) -> bool {
        true
    }

    /// Calls that write share one transaction.
    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        let answers = || calls.iter().map(|call| self.answer(call)).collect();
        let writes = |call: &&Call| {
            matches!(
                call,
                Call::Insert(_)
                    | Call::Remove(_)
                    | Call::BeginLoad { .. }
                    | Call::FinishLoad { .. }
                    | Call::AbandonLoad { .. }
                    | Call::Append { .. }
            )
        };
        if !self.0.settings.read_only && calls.iter().filter(writes).count() > 1 {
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

impl Inner {
    pub(crate) fn begin_load(
        &self,
        key: &str,
        token: LoadToken,
        supersedes: bool,
    ) -> Result<(), TokenError> {
        self.write(|session| {
            session.begin_load(key, token, supersedes, self.now())?;
            self.keep_limits(session)
        })
    }
}

impl TokenCache {
    fn record(&self, row: Row<Vec<u8>>) -> Record {
        let ttl = self.0.time_left(&row);
        Record::new(row.value, ttl).aged(time::age(row.created, self.0.now()))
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
                inner.begin_load(key, *token, *supersedes).map(done)?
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
                    let entry = NewEntry::bytes(&**bytes).max_ttl(*ttl);
                    inner.put(session, inner.new_row((&**key).into(), entry)).map(|()| true)
                })?)
            }
            Call::AbandonLoad { key, token } => {
                inner.write(|it| it.end_load(key, *token)).map(drop).map(done)?
            }
            Call::Append { log, messages, keep } => {
                let append = |session: &Session| {
                    session.append(log, messages, *keep, inner.now())?;
                    match inner.settings.max_bytes {
                        u64::MAX => session.fit_logs(u64::MAX).map(drop),
                        _ => inner.keep_limits(session),
                    }
                };
                inner.write(append).map(done)?
            }
            Call::ExpireLog { log, after } => {
                // As a rule nothing is due, and that takes no write lock to find out.
                if inner.read(|it| it.last_expired(log, *after, inner.now()))?.is_some() {
                    inner.write(|it| it.expire_log(log, *after, inner.now()))?;
                }
                Answer::Done
            }
            Call::ReadLog { log, from, most } => {
                Answer::Log(inner.read(|it| it.read_log(log, *from, *most))?)
            }
            Call::LogEnd(log) => Answer::Log(inner.read(|it| it.log_end(log))?),
            Call::RemoveLog(log) => inner.write(|it| it.remove_log(log)).map(done)?,
            Call::RemoveMatching(filter) => {
                let matches = |key: &str| filter.matches(key);
                Answer::Count(
                    inner.write(|it| inner.remove_matching(it, filter.prefix(), &matches))?.1,
                )
            }
            _ => basic_answer(self, call)?,
        })
    }
}
