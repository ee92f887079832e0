//! Reading entries, each with the time that it has left.

use std::sync::Arc;
use std::time::Duration;

use cache_core::Counter;
use cache_tier::store_kit::Call;
use redis::{Cmd, Value};

use crate::error::Result;
use crate::reply::{has_code, is_denied, refusal};
use crate::request::{Replies, Request};
use crate::store::VALUE;
use crate::{Record, RedisStore, Ttl, envelope};

const KEYS_PER_MGET: usize = 256;

impl RedisStore {
    pub(crate) fn request_batch(&self, keys: &[Arc<str>], requests: &mut Vec<Request>) {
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

    /// `None` if this user may not run `MGET`.
    pub(crate) fn answer_batch(
        &self,
        keys: &[Arc<str>],
        is_counted: bool,
        replies: &mut impl Iterator<Item = Replies>,
    ) -> Result<Option<Vec<Option<Record>>>> {
        let (mut records, mut is_allowed) = (Vec::with_capacity(keys.len()), true);
        for keys in keys.chunks(KEYS_PER_MGET) {
            match replies.next().unwrap_or([Value::Nil, Value::Nil]) {
                [Value::Array(times), Value::Array(values)] if values.len() == keys.len() => {
                    for ((key, time), value) in keys.iter().zip(times).zip(values) {
                        records.push(self.record(key, [time, value], is_counted)?);
                    }
                }
                [_, reply] if is_denied(&reply) => is_allowed = false,
                [_, reply] => return Err(refusal(&reply)),
            }
        }
        Ok(is_allowed.then_some(records))
    }

    pub(crate) fn record(
        &self,
        key: &str,
        replies: Replies,
        is_counted: bool,
    ) -> Result<Option<Record>> {
        let count = |counter| is_counted.then(|| self.0.counters.count(counter));
        // `Some(None)` is a value that something else has written.
        let opened = match replies {
            [Value::Int(-2), _] | [_, Value::Nil] => None,
            // The two commands are not atomic, so the time left may be an earlier value's.
            [Value::Int(left), Value::BulkString(value)] => {
                envelope::without_tokens(value).map(|sealed| {
                    let (bytes, written) = envelope::open(key, sealed)?;
                    let left = u64::try_from(left)
                        .map_or(Ttl::Never, |it| Duration::from_millis(it).into());
                    Some(Record::new(bytes, written.min(left)))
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

/// The keys of a read that is worth an `MGET`.
pub(crate) fn batch_of(call: &Call) -> Option<&[Arc<str>]> {
    match call {
        Call::Get(keys) | Call::Peek(keys) if keys.len() > 1 => Some(keys),
        _ => None,
    }
}
