//! The common and combined formats of Apache and nginx:
//! `[VHOST] CLIENT - USER [TIME] "METHOD PATH PROTOCOL" STATUS BYTES ["REFERER" "AGENT" ..]`.

use anyhow::{Context, Result, bail};

use super::collector::Collector;
use super::lines::{Lines, text, trimmed};
use super::syntax::AmountColumns;

struct Request<'a> {
    line: &'a [u8],
    /// All that comes before the time.
    who: &'a [u8],
    time: &'a [u8],
    method: &'a [u8],
    path: &'a [u8],
    /// From the status on.
    rest: &'a [u8],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    /// Counted between spaces, as `awk` and `cut` do.
    Word(usize),
    Client,
    User,
    Time,
    Method,
    Path,
    Status,
    Bytes,
    Referer,
    Agent,
    Last,
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn split_at<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = text.windows(mark.len()).position(|window| window == mark)?;
    Some((&text[..at], &text[at + mark.len()..]))
}

/// What comes before the closing quote, and after it. Apache escapes a quote inside with a backslash.
fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    while *text.get(at)? != b'"' {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    Some((&text[..at], &text[at + 1..]))
}

impl<'a> Request<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let (before, after) = split_at(line, b"] \"")?;
        let opening = before.iter().rposition(|&byte| byte == b'[')?;
        let ((request, rest), time) = (quoted(after)?, &before[opening + 1..]);
        let (method, target) = split_at(request, b" ").unwrap_or((request, b""));
        // A client may send a path with spaces in it.
        let protocol = target.windows(6).rposition(|window| window == b" HTTP/");
        let (path, status) = (&target[..protocol.unwrap_or(target.len())], words(rest).next()?);
        let is_whole =
            status.len() == 3 && status.iter().all(u8::is_ascii_digit) && time.contains(&b':');
        is_whole.then_some(Self { line, who: &before[..opening], time, method, path, rest })
    }

    fn get(&self, field: Field) -> Option<&'a [u8]> {
        let in_quotes = |index| {
            let next = |(_, rest): &(&[u8], &'a [u8])| quoted(split_at(rest, b"\"")?.1);
            std::iter::successors(next(&(b"", self.rest)), next).nth(index).map(|it| it.0)
        };
        match field {
            Field::Word(index) => words(self.line).nth(index),
            Field::Client => words(self.who).nth_back(2),
            Field::User => words(self.who).next_back(),
            Field::Time => Some(self.time),
            Field::Method => Some(self.method),
            Field::Path => Some(self.path).filter(|path| !path.is_empty()),
            Field::Status => words(self.rest).next(),
            Field::Bytes => words(self.rest).nth(1),
            Field::Referer => in_quotes(0),
            Field::Agent => in_quotes(1),
            Field::Last => words(self.rest).next_back(),
        }
    }
}

fn field_named(name: &str) -> Result<Field> {
    if let Ok(number) = name.parse::<usize>() {
        return number.checked_sub(1).map(Field::Word).context("columns are numbered from 1");
    }
    Ok(match &*name.to_lowercase() {
        "client" | "ip" | "remote_addr" => Field::Client,
        "user" => Field::User,
        "time" => Field::Time,
        "method" => Field::Method,
        "path" | "url" | "uri" | "request" | "request_uri" => Field::Path,
        "status" => Field::Status,
        "bytes" | "size" | "body_bytes_sent" => Field::Bytes,
        "referer" | "referrer" => Field::Referer,
        "agent" | "user_agent" => Field::Agent,
        "last" => Field::Last,
        _ => bail!(
            "an access log has no field {name:?}; it has client, user, time, method, path, status, bytes, referer, agent and last"
        ),
    })
}

pub(super) fn fits(line: &[u8]) -> bool {
    Request::parse(line).is_some()
}

/// Returns what it took for the key.
pub(super) fn read(
    lines: &mut Lines<'_>,
    column: Option<&str>,
    wanted: &AmountColumns,
    found: &mut Collector<'_>,
) -> Result<String> {
    let field = column.map_or(Ok(Field::Path), field_named)?;
    let [size, cost, time] = wanted.named().map(|name| name.map(field_named).transpose());
    let [size, cost, time] = [size?, cost?, time?];
    // A reply's bytes are the size of its path's entry, and of no other field's.
    let (has_own_sizes, mut not_reads) =
        (field == Field::Path && size.is_none() && !wanted.ignore_sizes, 0_u64);
    while let Some((line, number)) = lines.next_line()? {
        let line = trimmed(line);
        let request = Request::parse(line).filter(|request| !request.path.is_empty());
        let Some((key, request)) = request.and_then(|it| Some((it.get(field)?, it))) else {
            _ = (!line.is_empty()).then(|| found.skip(number));
            continue;
        };
        found.request(key, number)?;
        let cell = |field: Option<Field>| field.map(|field| request.get(field).unwrap_or_default());
        found.amounts.push([cell(size), cell(cost), cell(time)], number)?;
        if time.is_none() {
            found.amounts.offer_time(&text(request.time));
        }
        if let Some(bytes) = request
            .get(Field::Bytes)
            .filter(|_| has_own_sizes)
            .and_then(|it| text(it).parse().ok())
            .filter(|&bytes| bytes < super::amounts::LARGEST_SIZE)
        {
            found.note_size(key, bytes);
        }
        not_reads += u64::from(!matches!(request.method, b"GET" | b"HEAD"));
    }
    if not_reads > 0 {
        found.warn(format!("requests other than GET and HEAD were counted too: {not_reads}"));
    }
    Ok(match (field, column) {
        (Field::Word(index), _) => format!("word {} of each line of an access log", index + 1),
        (Field::Path, _) | (_, None) => "the path of each request in an access log".into(),
        (_, Some(name)) => format!("the field {name:?} of an access log"),
    })
}
