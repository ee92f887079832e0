//! Inserting and removing entries.
//!
//! A command that has timed out may still wait in a socket or a proxy, and run after any later one. So an insert
//! first gets a [permit](super::permits), and then sends its value, which is stored only while the permit lives.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cache_core::Ttl;
use cache_tier::store_kit::{Answer, Call};
use redis::Value;

use super::permits::{self, By, Finish, Permit};
use super::pipeline::Pipeline;
use super::{Commands, VALUE, envelope};
use crate::error::{RedisError, Result};
use crate::io::Io;
use crate::reply::{checked, has_code, is_denied};
use crate::request::{Replies, Request};

/// A permit is also lost when the old entry expires or the server restarts, so a refused write is tried again. One
/// that is refused every time is being overtaken by other changes, and counts as having come just before them.
const TRIES: usize = 3;

type Entry = (Arc<str>, Arc<[u8]>, Ttl);

struct Write<'a> {
    name: String,
    key: &'a str,
    bytes: &'a [u8],
    millis: Option<u64>,
    /// `None` for a removal, and for a user who may not run scripts.
    permit: Option<Permit>,
    by: By,
}

impl Write<'_> {
    fn is_removal(&self) -> bool {
        self.millis == Some(0)
    }

    fn request(&self) -> Request {
        if self.is_removal() {
            return Request::new("UNLINK", &self.name, &[]);
        }
        let sealed = envelope::seal(self.key, self.bytes, self.millis);
        match (self.permit, self.millis) {
            (Some(permit), millis) => permit.finish(&self.name, false, &sealed, millis, self.by),
            (None, Some(millis)) => {
                Request::new("SET", &self.name, &[&sealed, b"PX", millis.to_string().as_bytes()])
            }
            (None, None) => Request::new("SET", &self.name, &[&sealed]),
        }
    }

    fn lacks_script(&self, reply: &Value) -> bool {
        self.by == By::Digest && (has_code(reply, "NOSCRIPT") || is_denied(reply))
    }

    fn is_refused(&self, reply: Value) -> Result<bool> {
        if self.permit.is_none() {
            return checked(reply).map(|_| false);
        }
        if self.lacks_script(&reply) {
            return Ok(true);
        }
        match Finish::of(&reply)? {
            Finish::InDoubt => Err(RedisError::Refused(
                "the connection failed during a write, and the key now has another value".into(),
            )),
            finish => Ok(finish == Finish::Refused),
        }
    }
}

impl Commands {
    /// The `following` calls go with the values, and take effect after them.
    pub(super) async fn insert(
        &self,
        io: Io,
        entries: &[Entry],
        following: &[Call],
        answers: &mut Vec<Answer>,
    ) -> Result<()> {
        let mut writes = self.last_of_each_key(entries);
        // On a lone server, the first write of a batch brings the scripts for the rest.
        let rest = writes.iter_mut().filter(|it| !it.is_removal()).skip(1);
        rest.filter(|_| self.topology.is_single()).for_each(|write| write.by = By::Digest);
        let mut pipeline = Pipeline::new(self, io, following, answers);
        for _ in 0..TRIES {
            // The writes that did get a permit go on, so that they leave none behind.
            let failure = self.get_permits(io, &mut writes).await?;
            let replies = pipeline.run_after(writes.iter().map(Write::request).collect()).await;
            let replies = failure.map_or(replies, Err)?;
            let mut refused = Vec::new();
            for (write, [reply, _]) in writes.into_iter().zip(replies) {
                if write.is_refused(reply)? {
                    refused.push(Write { by: By::Source, ..write });
                }
            }
            writes = refused;
            if writes.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Another try of an earlier write would otherwise undo a later one.
    fn last_of_each_key<'a>(&self, entries: &'a [Entry]) -> Vec<Write<'a>> {
        let mut seen = HashSet::with_capacity(entries.len());
        let write = |(key, bytes, ttl): &'a Entry| Write {
            name: self.name_of(VALUE, key),
            key,
            bytes,
            millis: envelope::millis(*ttl),
            permit: None,
            by: By::Source,
        };
        let mut writes: Vec<_> =
            entries.iter().rev().filter(|it| seen.insert(&it.0)).map(write).collect();
        writes.reverse();
        writes
    }

    async fn ask_for_permits(&self, io: Io, writes: &[Write<'_>]) -> Result<Vec<Replies>> {
        let with_values = writes.iter().filter(|it| !it.is_removal());
        let requests: Vec<_> =
            with_values.map(|it| permits::begin_write(&it.name, it.by)).collect();
        self.topology.run(io, &requests, Duration::ZERO).await
    }

    /// Drops the writes that the server refuses a permit, and returns the first such refusal.
    async fn get_permits(&self, io: Io, writes: &mut Vec<Write<'_>>) -> Result<Option<RedisError>> {
        let mut replies = self.ask_for_permits(io, writes).await?;
        let with_values = writes.iter().filter(|it| !it.is_removal());
        if with_values.zip(&replies).any(|(write, [reply, _])| write.lacks_script(reply)) {
            for write in writes.iter_mut() {
                write.by = By::Source;
            }
            replies = self.ask_for_permits(io, writes).await?;
        }
        let mut replies = replies.into_iter();
        let mut failure = None;
        writes.retain_mut(|write| {
            let reply = if write.is_removal() { None } else { replies.next() };
            match reply
                .filter(|it| !is_denied(&it[0]))
                .map(|it| Permit::granted(&it[0]))
                .transpose()
            {
                Ok(permit) => {
                    write.permit = permit;
                    true
                }
                Err(error) => {
                    failure.get_or_insert(error);
                    false
                }
            }
        });
        Ok(failure)
    }
}

/// Its reply tells an entry from mere permits.
pub(super) fn first_byte(name: &str) -> Request {
    Request::new("GETRANGE", name, &[b"0", b"0"])
}

pub(super) fn is_only_permits(first_byte: &Value) -> bool {
    matches!(first_byte, Value::BulkString(byte) if *byte == [envelope::WITHOUT_ENTRY])
}

pub(super) fn unlink(name: &str) -> Request {
    first_byte(name).then("UNLINK", name, &[])
}

/// 1 if these replies to [`unlink`] show that it removed an entry, or else 0.
pub(super) fn was_entry([first_byte, unlinked]: Replies) -> Result<usize> {
    Ok((checked(unlinked)? == Value::Int(1) && !is_only_permits(&first_byte)).into())
}
