//! The ends of a store's logs.

use std::sync::Arc;

use super::tier::Tier;
use crate::StoreError;
use crate::record::position::Position;
use crate::store_kit::io::Io;
use crate::store_kit::{Call, LogRecord, nonce};

impl Tier {
    /// The last record of `log`, or `None` if the store refuses logs.
    pub(crate) async fn end_of(
        &self,
        io: Io,
        log: &Arc<str>,
    ) -> Result<Option<Position>, StoreError> {
        let last = self.run(io, vec![Call::LogEnd(log.clone())]).await?.log();
        self.or_start(io, log, last).await
    }

    /// The position in an answer to `LogEnd`. An empty log is given a record, since "it was empty" would not
    /// show that the log has been written to and lost since.
    pub(crate) async fn or_start(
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
        Ok(last.and_then(|records| records.last().map(LogRecord::position)))
    }

    pub(crate) fn append_call(&self, log: &Arc<str>, messages: Vec<Arc<[u8]>>) -> Call {
        Call::Append { log: log.clone(), messages, keep: self.settings.log_length }
    }
}
