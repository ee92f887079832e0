//! Leases: a key that holds its owner's random number.

use std::time::Duration;

use cache_tier::store_kit::LoadToken;
use redis::Value;

use crate::error::Result;
use crate::reply::checked;
use crate::request::{Replies, Request};

/// The length of a refresh's lease where the user has named none.
pub(super) const FOR_REFRESH: Duration = Duration::from_secs(30);

const END: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('UNLINK', KEYS[1]) end";

/// A `SET` whose reply was lost is repeated, so it is the second reply that says who has the lease.
pub(super) fn take(name: &str, owner: LoadToken, longest: Duration) -> Request {
    let millis = longest.as_millis().to_string();
    Request::new("SET", name, &[&owner.to_bytes(), b"NX", b"PX", millis.as_bytes()]).then(
        "GET",
        name,
        &[],
    )
}

pub(super) fn is_granted([set, holder]: Replies, owner: LoadToken) -> Result<bool> {
    checked(set)?;
    Ok(matches!(checked(holder)?, Value::BulkString(it) if it == owner.to_bytes()))
}

pub(super) fn end(name: &str, owner: LoadToken) -> Request {
    Request::script(END, name, &[&owner.to_bytes()])
}
