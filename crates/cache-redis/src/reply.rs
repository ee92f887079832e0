//! What a server's replies mean.

use redis::Value;

use crate::RedisError;
use crate::error::Result;

pub(crate) fn refusal(reply: &Value) -> RedisError {
    RedisError::Refused(match reply {
        Value::ServerError(error) => {
            // An unknown command is quoted with its arguments.
            let details = error.details().and_then(|it| it.split(", with args").next());
            format!("{} {}", error.code(), details.unwrap_or_default())
        }
        _ => "its reply is of an unexpected kind".into(),
    })
}

pub(crate) fn checked(reply: Value) -> Result<Value> {
    if let Value::ServerError(_) = reply { Err(refusal(&reply)) } else { Ok(reply) }
}

pub(crate) fn has_code(reply: &Value, code: &str) -> bool {
    matches!(reply, Value::ServerError(error) if error.code() == code)
}

/// Before Redis 7, an error in a script is `ERR` with the cause in its text.
fn mentions(reply: &Value, text: &str) -> bool {
    matches!(reply, Value::ServerError(error) if error.details().is_some_and(|it| it.contains(text)))
}

pub(crate) fn is_read_only(reply: &Value) -> bool {
    has_code(reply, "READONLY") || mentions(reply, "-READONLY")
}

/// Whether another server may now be the right one to ask.
pub(crate) fn is_wrong_server(reply: &Value) -> bool {
    is_read_only(reply) || has_code(reply, "CLUSTERDOWN") || has_code(reply, "MASTERDOWN")
}

/// Whether the server lacks the command, or this user may not run it.
pub(crate) fn is_denied(reply: &Value) -> bool {
    let causes = ["unknown command", "executing the script can't", "ACL failure in script"];
    has_code(reply, "NOPERM") || causes.iter().any(|cause| mentions(reply, cause))
}

/// Whether it is for good, and where to.
pub(crate) fn redirection(reply: &Value) -> Option<(bool, &str, u16)> {
    let Value::ServerError(error) = reply else { return None };
    let (host, port) = error.details()?.split_once(' ')?.1.rsplit_once(':')?;
    let is_moved = error.code() == "MOVED";
    (is_moved || error.code() == "ASK").then_some((is_moved, host, port.parse().ok()?))
}

pub(crate) fn text(reply: &Value) -> Option<&str> {
    match reply {
        Value::BulkString(bytes) => str::from_utf8(bytes).ok(),
        Value::SimpleString(text) => Some(text),
        _ => None,
    }
}

pub(crate) fn port(reply: &Value) -> Option<u16> {
    if let Value::Int(port) = reply { (*port).try_into().ok() } else { text(reply)?.parse().ok() }
}
