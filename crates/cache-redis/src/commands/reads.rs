//! Reading entries, each with the time that it has left and its age.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_core::{Counter, Ttl};
use cache_tier::Record;
use cache_tier::store_kit::Call;
use parking_lot::Mutex;
use redis::{Cmd, Value};

use super::{Commands, VALUE, envelope};
use crate::error::Result;
use crate::reply::{has_code, is_denied, refusal};
use crate::request::{Replies, Request};

const KEYS_PER_MGET: usize = 256;
/// A permission can be granted later, so a refusal is believed only for this long.
const RETRY_MGET_AFTER: Duration = Duration::from_secs(1);

/// When `MGET` was last refused.
#[derive(Default)]
pub(super) struct MgetRefusal(Mutex<Option<Instant>>);

impl Commands {
    pub(super) fn has_mget(&self) -> bool {
        self.topology.is_single()
            && self.mget.0.lock().is_none_or(|at| at.elapsed() >= RETRY_MGET_AFTER)
    }

    pub(super) fn request_batch(&self, keys: &[Arc<str>], requests: &mut Vec<Request>) {
        let mut name = self.name_of(VALUE, "");
        let start = name.len();
        for keys in keys.chunks(KEYS_PER_MGET) {
            let mut values = Cmd::with_capacity(
                1 + keys.len(),
                keys.iter().map(|key| start + key.len()).sum::<usize>() + 4,
            );
            values.arg("MGET");
            for key in keys {
                name.replace_range(start.., key);
                values.arg(&name);
            }
            requests.push(Request::with_times_left(values));
        }
    }

    /// `None` if this user may not run `MGET`, or the server turns out to have only some of the keys.
    pub(super) fn answer_batch(
        &self,
        keys: &[Arc<str>],
        is_counted: bool,
        replies: &mut impl Iterator<Item = Replies>,
    ) -> Result<Option<Vec<Option<Record>>>> {
        let mut records = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_MGET) {
            match replies.next().unwrap_or([Value::Nil, Value::Nil]) {
                [Value::Array(times), Value::Array(values)] if values.len() == keys.len() => {
                    for ((key, time), value) in keys.iter().zip(times).zip(values) {
                        records.push(self.record(key, [time, value], is_counted)?);
                    }
                }
                [_, reply] if is_denied(&reply) || has_code(&reply, "CROSSSLOT") => {
                    *self.mget.0.lock() = Some(Instant::now());
                    return Ok(None);
                }
                [_, reply] => return Err(refusal(&reply)),
            }
        }
        Ok(Some(records))
    }

    pub(super) fn record(
        &self,
        key: &str,
        replies: Replies,
        is_counted: bool,
    ) -> Result<Option<Record>> {
        let count = |counter| is_counted.then(|| self.counters.count(counter));
        // `Some(None)` is a value that something else has written.
        let opened = match replies {
            [Value::Int(-2), _] | [_, Value::Nil] => None,
            [Value::Int(left), Value::BulkString(value)] => {
                envelope::without_permits(value).map(|sealed| {
                    let (bytes, written) = envelope::open(key, sealed)?;
                    Some(dated(bytes, written, left))
                })
            }
            [_, reply] if has_code(&reply, "WRONGTYPE") => Some(None),
            [error @ Value::ServerError(_), _] | [_, error] => return Err(refusal(&error)),
        };
        if let Some(None) = opened {
            count(Counter::Damaged);
        }
        let record = opened.flatten();
        count(if record.is_some() { Counter::Hits } else { Counter::Misses });
        Ok(record)
    }
}

/// `PTTL` comes before `GET`, so `left` can be that of an earlier value only if this one is brand new. Its age may
/// then come out too high, but never too low. A deadline that something else has put off tells no age.
fn dated(bytes: Vec<u8>, written: Ttl, left: i64) -> Record {
    let left = u64::try_from(left).map_or(Ttl::Never, |it| Duration::from_millis(it).into());
    let record = Record::new(bytes, written.min(left));
    match (written, left) {
        (Ttl::After(written), Ttl::After(left)) if left <= written => {
            record.aged(written.saturating_sub(left))
        }
        _ => record,
    }
}

/// The keys of a read that is worth an `MGET`.
pub(super) fn batch_of(call: &Call) -> Option<&[Arc<str>]> {
    match call {
        Call::Get(keys) | Call::Peek(keys) if keys.len() > 1 => Some(keys),
        _ => None,
    }
}
