//! The share of the limit on bytes that the logs take.

use std::cmp::Reverse;
use std::time::SystemTime;

use crate::cache::Inner;
use crate::directory::{self, Id, RECORDS};
use crate::error::Result;
use crate::record_log::RecordLog;

struct LogFile {
    id: Id,
    len: u64,
    changed: Option<SystemTime>,
}

impl Inner {
    fn log_files(&self) -> Result<Vec<LogFile>> {
        let mut logs = Vec::new();
        for id in self.directory.work_ids(RECORDS)? {
            let found = directory::stat(&self.directory.work_file(id, RECORDS))?;
            logs.extend(found.map(|it| LogFile { id, len: it.len(), changed: it.modified().ok() }));
        }
        Ok(logs)
    }

    fn room_for(&self, logs: &[LogFile]) -> u64 {
        logs.iter()
            .map(|log| self.settings.limits.room_for_log(log.len))
            .fold(0, u64::saturating_add)
    }

    /// What the entries must leave to the logs.
    pub(crate) fn room_for_logs(&self) -> Result<u64> {
        Ok(self.room_for(&self.log_files()?))
    }

    /// Brings the logs within their share, the longest first, and returns the room that they then need.
    pub(crate) fn fit_logs(&self) -> Result<u64> {
        let limits = self.settings.limits;
        let mut logs = self.log_files()?;
        let is_crowded = self.room_for(&logs) > limits.for_all_logs();
        let most = if is_crowded {
            limits.for_one_log().min(limits.for_all_logs() / logs.len() as u64)
        } else {
            limits.for_one_log()
        };
        if logs.iter().any(|log| log.len > most) {
            for log in logs.iter().filter(|log| log.len > most) {
                RecordLog::new(self, log.id).shorten(most / 2)?;
            }
            logs = self.log_files()?;
        }
        // With very many logs even their last records are too much, and those that nobody appends to go whole.
        logs.sort_unstable_by_key(|log| Reverse(log.changed));
        while logs.len() > 1 && self.room_for(&logs) > limits.for_all_logs().saturating_mul(2) {
            logs.pop().map(|idle| RecordLog::new(self, idle.id).remove()).transpose()?;
        }
        Ok(self.room_for(&logs))
    }

    pub(crate) fn remove_logs(&self) -> Result<()> {
        let ids = self.directory.work_ids(RECORDS)?;
        ids.into_iter().try_for_each(|id| RecordLog::new(self, id).remove())
    }
}
