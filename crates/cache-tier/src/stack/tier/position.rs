//! A place in a log.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::Tier;
use crate::StoreError;
use crate::stack::io::Io;
use crate::store_kit::{Call, LogRecord, unique};

/// One record of a log. Every message has random bytes, so the digest tells it from a record with the same
/// index in a log that was lost and made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::stack) struct Position {
    pub(in crate::stack) index: u128,
    digest: u64,
}

impl Position {
    pub(in crate::stack) fn of(record: &LogRecord) -> Self {
        Self { index: record.index, digest: xxh3_64(&record.message) }
    }

    pub(in crate::stack) fn to_bytes(self) -> Vec<u8> {
        [&self.index.to_le_bytes()[..], &self.digest.to_le_bytes()].concat()
    }

    /// Also gives the bytes that follow it.
    pub(in crate::stack) fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (index, rest) = bytes.split_first_chunk()?;
        let (digest, rest) = rest.split_first_chunk()?;
        Some((
            Self { index: u128::from_le_bytes(*index), digest: u64::from_le_bytes(*digest) },
            rest,
        ))
    }
}

/// Eight random bytes. Alone they are a record that says nothing, with which a log starts.
pub(super) fn nonce() -> [u8; 8] {
    xxh3_64(&unique().to_le_bytes()).to_le_bytes()
}

impl Tier {
    /// The last record of `log`, or `None` if the store refuses logs.
    pub(in crate::stack) async fn end_of(
        &self,
        io: Io,
        log: &Arc<str>,
    ) -> Result<Option<Position>, StoreError> {
        let last = self.run(io, vec![Call::LogEnd(log.clone())]).await?.log();
        self.or_start(io, log, last).await
    }

    /// The position in an answer to `LogEnd`. An empty log is given a record, since "it was empty" would not
    /// show that the log has been written to and lost since.
    pub(super) async fn or_start(
        &self,
        io: Io,
        log: &Arc<str>,
        mut last: Option<Vec<LogRecord>>,
    ) -> Result<Option<Position>, StoreError> {
        if last.as_ref().is_some_and(Vec::is_empty) {
            let start = self.append_call(log, vec![nonce().into()]);
            let mut answers = self.run(io, vec![start, Call::LogEnd(log.clone())]).await?;
            let is_appended = answers.is_done();
            last = answers.log().filter(|_| is_appended);
            if last.as_ref().is_some_and(Vec::is_empty) {
                return Err("a log was lost as soon as it was made".into());
            }
        }
        Ok(last.and_then(|records| records.last().map(Position::of)))
    }

    pub(in crate::stack) fn append_call(&self, log: &Arc<str>, messages: Vec<Arc<[u8]>>) -> Call {
        Call::Append { log: log.clone(), messages, keep: self.settings.log_length }
    }
}
