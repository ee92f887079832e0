//! Logs, as Redis streams. A record's index is its stream id: the first number, and then the second.

use std::time::Duration;

use cache_tier::store_kit::LogRecord;
use redis::Value;

use crate::error::Result;
use crate::reply::{refusal, text};
use crate::request::{Request, command};

/// The server ends a blocked read only at its next tick, which by default comes every 100 ms.
pub(crate) const SHORTEST_WAIT: Duration = Duration::from_millis(100);
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(60);

fn id(index: u128) -> String {
    format!("{}-{}", index >> 64, index & u128::from(u64::MAX))
}

fn count(count: usize) -> String {
    count.clamp(1, i32::MAX as usize).to_string()
}

pub(crate) fn append(name: &str, message: &[u8], keep: usize) -> Request {
    Request::new("XADD", name, &[b"MAXLEN", b"~", count(keep).as_bytes(), b"*", b"m", message])
}

/// A replica may lag or be cut off, so its log proves nothing. `PERSIST` changes nothing, and a replica
/// refuses it.
pub(crate) fn read(name: &str, from: u128, most: usize) -> Request {
    Request::new("XRANGE", name, &[id(from).as_bytes(), b"+", b"COUNT", count(most).as_bytes()])
        .then("PERSIST", name, &[])
}

pub(crate) fn end(name: &str) -> Request {
    Request::new("XREVRANGE", name, &[b"+", b"-", b"COUNT", b"1"])
}

pub(crate) fn wait(name: &str, after: u128, wait: Duration) -> Request {
    let (millis, after) = (wait.as_millis().to_string(), id(after));
    let words = ["XREAD", "COUNT", "1", "BLOCK", &millis, "STREAMS", name, &after];
    Request::of(name, command(&words.map(str::as_bytes)))
}

pub(crate) fn records(reply: &Value) -> Result<Vec<LogRecord>> {
    let record = |record: &Value| {
        let [id, fields] = record.as_sequence()? else { return None };
        let (first, second) = text(id)?.split_once('-')?;
        let index =
            u128::from(first.parse::<u64>().ok()?) << 64 | u128::from(second.parse::<u64>().ok()?);
        let [_, Value::BulkString(message), ..] = fields.as_sequence()? else { return None };
        Some(LogRecord::new(index, message.clone()))
    };
    reply
        .as_sequence()
        .and_then(|all| all.iter().map(record).collect())
        .ok_or_else(|| refusal(reply))
}
