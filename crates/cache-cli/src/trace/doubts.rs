//! Signs that the wrong field was taken for the key.

use super::requests::Trace;
use super::times;

pub(super) fn about(trace: &Trace, examples: &[String]) -> Option<String> {
    let all = |fits: fn(&str) -> bool| examples.iter().all(|key| fits(key));
    let is_status =
        |key: &str| key.len() == 3 && key.parse().is_ok_and(|code: u16| (200..600).contains(&code));
    let is_method = |key: &str| {
        ["GET", "POST", "PUT", "HEAD", "DELETE", "SET"]
            .contains(&&*key.trim_matches('"').to_uppercase())
    };
    let is_time = |key: &str| {
        (key.contains(':') || key.contains('.')) && times::parse(key).is_some_and(|time| time > 1e8)
    };
    let (requests, distinct) = (trace.requests.len(), trace.distinct);
    let sign = match distinct {
        _ if requests == 1 => return None,
        _ if distinct == requests => "no key comes twice".into(),
        1 if requests < 5 => return None,
        1 => "every request has the same key".into(),
        _ if all(is_time) => "the keys look like times".into(),
        ..30 if all(is_status) => "the keys look like HTTP status codes".into(),
        ..30 if all(is_method) => "the keys look like methods or commands".into(),
        ..=10 if requests >= 100 * distinct => {
            format!("{requests} requests have only {distinct} keys")
        }
        _ => return None,
    };
    Some(format!("{sign}; if that is a misreading, pick the keys with --column"))
}
