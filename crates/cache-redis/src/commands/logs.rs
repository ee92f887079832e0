//! Logs, as Redis streams. A record's index is its stream id: the first number, and then the second.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cache_tier::store_kit::{LogRecord, unique};
use parking_lot::RwLock;
use redis::Value;

use super::envelope::LONGEST_MILLIS;
use crate::error::{RedisError, Result};
use crate::reply::{explain, info_field, refusal, text};
use crate::request::{Request, command};

/// The server ends a blocked read only at its next tick, which by default comes every 100 ms.
pub(super) const SHORTEST_WAIT: Duration = Duration::from_millis(100);
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A log takes at most about this many bytes, and this share of the server's `maxmemory`.
const MOST_BYTES: usize = 4 << 20;
const SHARE_OF_SERVER: usize = 32;
/// What a stream takes for a record besides its message, with the allocator's rounding.
const BYTES_PER_RECORD: usize = 32;
/// The server is asked for its `maxmemory` about once in this many appended bytes. Chance decides when, so that
/// short-lived processes do their share.
const BYTES_PER_CHECK: usize = 4 << 10;

/// A full server lets a script go on once it has made a write that needs no memory.
const APPEND_PAST_THE_LIMIT: &str = "if type(redis.pcall('XTRIM', KEYS[1], 'MAXLEN', ARGV[2], ARGV[3])) == 'table' then redis.call('PERSIST', KEYS[1]) end
return redis.call('XADD', KEYS[1], unpack(ARGV))";

/// Before Redis 6.2 there is no `MINID`, and a log expires only as a whole.
const EXPIRE: &str = "redis.call('PEXPIRE', KEYS[1], ARGV[1])
local now = redis.call('TIME')
local oldest = math.max(0, now[1] * 1000 + math.floor(now[2] / 1000) - ARGV[1])
redis.pcall('XTRIM', KEYS[1], 'MINID', string.format('%.0f', oldest))
return 1";

/// How long each log that has been told to expire outlives its last record.
#[derive(Default)]
pub(super) struct Lifetimes(RwLock<HashMap<Arc<str>, Duration>>);

impl Lifetimes {
    pub(super) fn of(&self, log: &str) -> Option<Duration> {
        self.0.read().get(log).copied()
    }

    pub(super) fn note(&self, log: &Arc<str>, lifetime: Duration) {
        self.0.write().insert(log.clone(), lifetime);
    }
}

pub(super) struct Append<'a> {
    pub(super) name: String,
    pub(super) messages: &'a [Arc<[u8]>],
    pub(super) keep: usize,
}

impl Append<'_> {
    /// The first [`record_count`](Self::record_count) requests add the records.
    pub(super) fn request(
        &self,
        is_full: bool,
        lifetime: Option<Duration>,
        requests: &mut Vec<Request>,
    ) {
        let Some(last) = self.messages.last() else { return };
        let add = |exactness: &[u8], length: &str, message: &[u8]| {
            let arguments = [b"MAXLEN", exactness, length.as_bytes(), b"*", b"m", message];
            if is_full {
                Request::script(APPEND_PAST_THE_LIMIT, &self.name, &arguments)
            } else {
                Request::new("XADD", &self.name, &arguments)
            }
        };
        if self.keep <= 1 {
            // A trim only marks the records that share a block with one that stays. `UNLINK` would forget the last id.
            requests.extend([add(b"=", "0", b""), add(b"=", "1", last)]);
        } else {
            let length = count(self.length_within(MOST_BYTES));
            requests.extend(self.messages.iter().map(|it| add(b"~", &length, it)));
        }
        requests.extend(lifetime.map(|it| set_lifetime(&self.name, it)));
        if unique() as usize % BYTES_PER_CHECK < self.bytes() {
            requests.push(Request::of(&self.name, command(&[b"INFO", b"memory"])));
        }
    }

    pub(super) fn record_count(&self) -> usize {
        if self.keep <= 1 && !self.messages.is_empty() { 2 } else { self.messages.len() }
    }

    /// The trim that is due if `reply` is from a server with little memory.
    pub(super) fn trim_to_fit(&self, reply: &Value) -> Option<Request> {
        let limit: usize = info_field(reply, "maxmemory")?.parse().ok().filter(|&it| it > 0)?;
        let length = self.length_within(limit / SHARE_OF_SERVER);
        (length < self.length_within(MOST_BYTES)).then(|| {
            Request::new("XTRIM", &self.name, &[b"MAXLEN", b"~", count(length).as_bytes()])
        })
    }

    fn bytes(&self) -> usize {
        self.messages.iter().map(|it| it.len() + BYTES_PER_RECORD).sum()
    }

    /// How many records to keep, if the others are of the size of these.
    fn length_within(&self, bytes: usize) -> usize {
        let each = self.bytes() / self.messages.len().max(1);
        self.keep.min(bytes / each.max(1))
    }
}

pub(super) fn full_without_scripts() -> RedisError {
    RedisError::Refused(explain("OOM", "") + ", and only a user with `EVAL` can add to a log then")
}

fn millis(lifetime: Duration) -> u64 {
    lifetime.as_millis().clamp(1, LONGEST_MILLIS.into()) as u64
}

fn set_lifetime(name: &str, lifetime: Duration) -> Request {
    Request::new("PEXPIRE", name, &[millis(lifetime).to_string().as_bytes()])
}

/// The second reply has the [`time`] for [`expire_at`], in case this user may not run the script.
pub(super) fn expire(name: &str, after: Duration) -> [Request; 2] {
    let script = Request::script(EXPIRE, name, &[millis(after).to_string().as_bytes()]);
    [script, Request::of(name, command(&[b"TIME"]))]
}

pub(super) fn expire_at(name: &str, after: Duration, now: u64) -> [Request; 2] {
    let oldest = now.saturating_sub(millis(after)).to_string();
    [set_lifetime(name, after), Request::new("XTRIM", name, &[b"MINID", oldest.as_bytes()])]
}

/// The milliseconds in a reply to `TIME`.
pub(super) fn time(reply: &Value) -> Option<u64> {
    let (seconds, micros): (u64, u64) = redis::from_redis_value_ref(reply).ok()?;
    seconds.checked_mul(1_000)?.checked_add(micros / 1_000)
}

fn id(index: u128) -> String {
    format!("{}-{}", index >> 64, index & u128::from(u64::MAX))
}

fn count(count: usize) -> String {
    count.clamp(1, i32::MAX as usize).to_string()
}

pub(super) fn read(name: &str, from: u128, most: usize) -> Request {
    Request::new("XRANGE", name, &[id(from).as_bytes(), b"+", b"COUNT", count(most).as_bytes()])
}

pub(super) fn end(name: &str) -> Request {
    Request::new("XREVRANGE", name, &[b"+", b"-", b"COUNT", b"1"])
}

pub(super) fn wait(name: &str, after: u128, wait: Duration) -> Request {
    let millis = wait.as_millis().to_string();
    let after = id(after);
    let words = ["XREAD", "COUNT", "1", "BLOCK", &millis, "STREAMS", name, &after];
    Request::of(name, command(&words.map(str::as_bytes)))
}

pub(super) fn records(reply: &Value) -> Result<Vec<LogRecord>> {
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
