//! Taking a store's answers in order.

use crate::Record;
use crate::store_kit::{Answer, LogRecord};

/// Each method takes the next answer. One of another kind than expected counts as "unsupported".
pub(crate) struct Answers(pub(crate) std::vec::IntoIter<Answer>);

impl Answers {
    pub(crate) fn take(&mut self) -> Answer {
        self.0.next().unwrap_or(Answer::Unsupported)
    }

    pub(crate) fn is_done(&mut self) -> bool {
        !matches!(self.take(), Answer::Unsupported)
    }

    pub(crate) fn records(&mut self, count: usize) -> Vec<Option<Record>> {
        match self.take() {
            Answer::Records(records) if records.len() == count => records,
            _ => vec![None; count],
        }
    }

    pub(crate) fn count(&mut self) -> usize {
        if let Answer::Count(count) = self.take() { count } else { 0 }
    }

    pub(crate) fn keys(&mut self) -> Vec<String> {
        if let Answer::Keys(keys) = self.take() { keys } else { Vec::new() }
    }

    pub(crate) fn log(&mut self) -> Option<Vec<LogRecord>> {
        if let Answer::Log(records) = self.take() { Some(records) } else { None }
    }
}
