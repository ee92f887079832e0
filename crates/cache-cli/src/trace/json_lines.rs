//! Logs with one JSON object on each line.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use cache_stack::Data;

use super::amounts::LARGEST_SIZE;
use super::collector::Collector;
use super::lines::{Lines, text, trimmed};
use super::syntax::AmountColumns;

/// The usual names of each, the likeliest first. They match in any letter case, with or without `_`, `-` and `@`.
const KEYS: [&str; 10] = [
    "cachekey",
    "key",
    "url",
    "requesturi",
    "uri",
    "path",
    "requesturl",
    "requestpath",
    "clientrequesturi",
    "originalurl",
];
const SIZES: [&str; 8] = [
    "size",
    "bytes",
    "bodybytessent",
    "bytessent",
    "contentlength",
    "responsesize",
    "sizebytes",
    "edgeresponsebytes",
];
const TIMES: [&str; 9] = [
    "timestamp",
    "time",
    "ts",
    "timeiso8601",
    "timelocal",
    "msec",
    "datetime",
    "starttime",
    "edgestarttimestamp",
];

/// The names that lead to a value in nested objects.
type Field = Vec<String>;

fn object(line: &[u8]) -> Option<Data> {
    let line = trimmed(line);
    line.starts_with(b"{").then(|| Data::from_json(&text(line)).ok())?
}

pub(super) fn fits(line: &[u8]) -> bool {
    object(line).is_some()
}

/// Whether the lines are one array, or one indented object.
pub(super) fn is_document(sample: &[Vec<u8>]) -> bool {
    sample.first().is_some_and(|line| matches!(trimmed(line), b"[" | b"{" | [b'[', b'{', b'"', ..]))
}

fn collect_fields(data: &Data, path: &mut Field, fields: &mut BTreeSet<Field>) {
    let Data::Object(members) = data else { return };
    for (name, value) in members {
        path.push(name.clone());
        if fields.len() < 1_000 && path.len() <= 8 {
            fields.insert(path.clone());
            collect_fields(value, path, fields);
        }
        path.pop();
    }
}

fn folded(name: &str) -> String {
    name.to_lowercase().replace(['_', '-', '@'], "")
}

/// The field whose whole name is `name`, or else the least nested one whose name is nearly that.
fn find(fields: &BTreeSet<Field>, name: &str) -> Option<Field> {
    let exact = fields.iter().find(|field| field.join(".") == name);
    let is_near = |field: &&Field| {
        folded(&field.join(".")) == folded(name)
            || field.last().is_some_and(|last| folded(last) == folded(name))
    };
    exact.or_else(|| fields.iter().filter(is_near).min_by_key(|field| field.len())).cloned()
}

/// Text as it is, and any other value as JSON.
fn value(data: &Data, field: &Field) -> Option<String> {
    let mut data = data;
    for name in field {
        let Data::Object(members) = data else { return None };
        data = &members.iter().find(|member| member.0 == *name)?.1;
    }
    match data {
        Data::Null => None,
        Data::String(text) => Some(text.clone()),
        other => Some(other.to_json()),
    }
}

/// Returns what it took for the key.
pub(super) fn read(
    lines: &mut Lines<'_>,
    column: Option<&str>,
    wanted: &AmountColumns,
    found: &mut Collector<'_>,
) -> Result<String> {
    let mut fields = BTreeSet::new();
    for data in lines.sample()?.iter().filter_map(|line| object(line)) {
        collect_fields(&data, &mut Vec::new(), &mut fields);
    }
    let listed: Vec<_> = fields.iter().take(50).map(|field| field.join(".")).collect();
    let named = |name: &str| match find(&fields, name) {
        Some(field) => Ok(field),
        None => bail!("its first lines have no field {name:?}; their fields are {listed:?}"),
    };
    let usual = |likely: &[&str]| likely.iter().find_map(|name| find(&fields, name));
    let Some(field) = column.map(named).transpose()?.or_else(|| usual(&KEYS)) else {
        bail!(
            "it is JSON lines; name the keys' field with --column, among {listed:?}, or take whole lines with --as-is"
        )
    };
    let [size, cost, time] = wanted.named().map(|name| name.map(named).transpose());
    let further = [size?, cost?, time?];
    let own_size = usual(&SIZES).filter(|_| further[0].is_none() && !wanted.ignore_sizes);
    let own_time = usual(&TIMES).filter(|_| further[2].is_none());
    while let Some((line, number)) = lines.next_line()? {
        let request = object(line)
            .and_then(|data| Some((value(&data, &field).filter(|key| !key.is_empty())?, data)));
        let Some((key, data)) = request else {
            _ = (!trimmed(line).is_empty()).then(|| found.skip(number));
            continue;
        };
        found.request(key.as_bytes(), number)?;
        let cell = |field: &Option<Field>| {
            field.as_ref().map(|field| value(&data, field).unwrap_or_default())
        };
        found.amounts.push(
            further.each_ref().map(cell).each_ref().map(|it| it.as_deref().map(str::as_bytes)),
            number,
        )?;
        cell(&own_time).inspect(|time| found.amounts.offer_time(time));
        if let Some(size) = cell(&own_size)
            .and_then(|size| size.parse::<f64>().ok())
            .filter(|size| (0.0..LARGEST_SIZE as f64).contains(size))
        {
            found.note_size(key.as_bytes(), size as u64);
        }
    }
    let others = [("sizes", own_size), ("times", own_time)].into_iter();
    let others =
        others.filter_map(|(what, field)| Some(format!(" ({what} from {:?})", field?.join("."))));
    Ok(std::iter::once(format!("the JSON field {:?}", field.join("."))).chain(others).collect())
}
