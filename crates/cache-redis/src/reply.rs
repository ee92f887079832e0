//! What a server's replies mean.

use redis::Value;

use crate::error::{RedisError, Result};

/// The codes that an error's text may show, each with its meaning.
const CODES: [(&str, &str); 17] = [
    ("ASK", "the key is moving to another node"),
    ("BUSY", "it is busy with a script"),
    ("CLUSTERDOWN", "the cluster is down"),
    ("CROSSSLOT", "the keys are on several nodes"),
    ("DENIED", "it is in protected mode"),
    ("ERR", UNEXPLAINED),
    ("LOADING", "it is loading its data"),
    ("MASTERDOWN", "it has lost its primary"),
    ("MISCONF", "it cannot save its data, and so takes no writes"),
    ("MOVED", "another node has the key"),
    ("NOAUTH", "it needs a password"),
    ("NOPERM", "this user lacks a permission"),
    ("NOREPLICAS", "it has too few replicas"),
    ("OOM", "it has reached its `maxmemory`"),
    ("READONLY", "it is a replica"),
    ("WRONGPASS", "the user or the password is wrong, or the user is disabled"),
    ("WRONGTYPE", "the key holds another type of value"),
];
const UNEXPLAINED: &str = "its own words are logged at debug level, since they may quote a key";

/// Causes that have no code of their own: a part of the server's text, and its meaning.
const CAUSES: [(&str, &str); 9] = [
    ("unknown command", "unknown command"),
    ("executing the script can't", "this user lacks a permission"),
    ("ACL failure in script", "this user lacks a permission"),
    ("'maxmemory'", "it has reached its `maxmemory`"),
    ("max number of clients", "it has reached its `maxclients`"),
    ("invalid bulk length", "a key or value is longer than its `proto-max-bulk-len`"),
    ("DB index is out of range", "it has no such database"),
    ("SELECT is not allowed", "a cluster has only database 0"),
    ("without any password configured", "it takes no password"),
];

/// Those of this crate's commands that an error's text may name.
const COMMANDS: &str = "ASKING AUTH CLUSTER EVAL GET GETRANGE INFO MGET PERSIST PEXPIRE PTTL ROLE SCAN \
    SELECT SENTINEL SET TIME UNLINK XADD XRANGE XREAD XREVRANGE XTRIM";

/// A server quotes the arguments of a command that it does not know.
pub(crate) fn without_arguments(details: &str) -> &str {
    details.split(", with args").next().unwrap_or_default()
}

/// Describes a server's error in this crate's words only, since servers quote keys, values and passwords.
pub(crate) fn explain(code: &str, details: &str) -> String {
    let details = without_arguments(details);
    let known = CODES.iter().find(|it| it.0 == code);
    let cause = CAUSES.iter().find(|it| details.contains(it.0)).or(known);
    let mut text = known.map(|it| format!("{} ", it.0)).unwrap_or_default();
    text.push_str(cause.map_or(UNEXPLAINED, |it| it.1));
    let quoted = details.split(['\'', '`', '|']).nth(1).unwrap_or_default();
    if let Some(command) = COMMANDS.split(' ').find(|it| it.eq_ignore_ascii_case(quoted)) {
        text.extend([" (", command, ")"]);
    }
    text
}

pub(crate) fn refusal(reply: &Value) -> RedisError {
    RedisError::Refused(match reply {
        Value::ServerError(error) => {
            tracing::debug!(%error, "Redis refused a command");
            explain(error.code(), error.details().unwrap_or_default())
        }
        _ => "its reply is of an unexpected kind".into(),
    })
}

pub(crate) fn checked(reply: Value) -> Result<Value> {
    if is_error(&reply) { Err(refusal(&reply)) } else { Ok(reply) }
}

pub(crate) fn is_error(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(_))
}

pub(crate) fn has_code(reply: &Value, code: &str) -> bool {
    matches!(reply, Value::ServerError(error) if error.code() == code)
}

/// Before Redis 7, an error in a script is `ERR` with the cause in its text.
pub(crate) fn mentions(reply: &Value, text: &str) -> bool {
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

/// Whether the server turns the connection away, whatever the command was.
pub(crate) fn is_turned_away(reply: &Value) -> bool {
    has_code(reply, "DENIED") || mentions(reply, "max number of clients")
}

/// Whether the error is about the command, and not about a state that the server will leave.
pub(crate) fn is_declined(reply: &Value) -> bool {
    is_denied(reply) || has_code(reply, "ERR") && !is_turned_away(reply)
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

/// A field of a reply to `INFO`.
pub(crate) fn info_field<'a>(info: &'a Value, name: &str) -> Option<&'a str> {
    text(info)?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}
