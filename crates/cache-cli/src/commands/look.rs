//! `stats` and `list`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use anyhow::Result;
use cache_stack::{FileState, Ttl};
use serde_json::{Value, json};

use crate::arguments::List;
use crate::output::{self, Output, escaped};
use crate::target::{Access, Item, Target, file_bytes};

#[derive(Default)]
struct Totals {
    versions: BTreeMap<u32, usize>,
    value_bytes: u64,
    hits: u64,
    tagged: u64,
    invalidated: u64,
    written: Option<[SystemTime; 2]>,
}

impl Totals {
    fn add(&mut self, item: &Item) {
        if item.is_invalidated {
            self.invalidated += 1;
            return;
        }
        self.tagged += u64::from(!item.tags.is_empty());
        *self.versions.entry(item.version).or_default() += 1;
        self.value_bytes = self.value_bytes.saturating_add(item.bytes);
        self.hits = self.hits.saturating_add(item.hits.unwrap_or_default());
        if let Some(created) = item.created {
            let [oldest, newest] = self.written.unwrap_or([created; 2]);
            self.written = Some([oldest.min(created), newest.max(created)]);
        }
    }
}

pub(super) fn stats(path: &Path, out: &mut Output) -> Result<()> {
    let (bar, mut totals) = (output::progress("reading"), Totals::default());
    let mut target = Target::open(path, Access::Look, &bar)?;
    let expired = ("expired", Value::from(target.each(|item| totals.add(&item), &bar)?));
    let (kind, stored_bytes, own) = match &target {
        Target::Disk(disk) => {
            let (mut bytes, mut unreadable) = (0_u64, 0_u64);
            for file in disk.inspect()? {
                let file = file?;
                bytes = bytes.saturating_add(file.bytes());
                unreadable +=
                    u64::from(!matches!(file.state(), FileState::Live(_) | FileState::Expired));
            }
            ("disk", Some(bytes), vec![expired, ("unreadable", unreadable.into())])
        }
        Target::Database(database) => {
            let kind = if database.has_python_layout()? { "python" } else { "token" };
            (
                kind,
                Some(file_bytes(path)),
                vec![("hits", totals.hits.into()), ("tokens", database.token_count()?.into())],
            )
        }
        Target::Redis(store) => ("redis", None, vec![("unreadable", store.stats().damaged.into())]),
        Target::Saved(file) => {
            let types = format!("{} -> {}", file.types().0, file.types().1);
            (
                "saved",
                Some(file_bytes(path)),
                vec![
                    expired,
                    ("types", types.into()),
                    ("saved_at", output::time(file.saved_at()).into()),
                ],
            )
        }
    };
    drop(bar);
    let [oldest, newest] = [0, 1].map(|end| totals.written.map(|times| output::time(times[end])));
    let mut stats = json!({
        "kind": kind,
        "entries": totals.versions.values().sum::<usize>(),
        "value_bytes": totals.value_bytes,
        "stored_bytes": stored_bytes,
        "oldest": oldest,
        "newest": newest,
        "versions": totals.versions,
    });
    let tags = [("tagged", totals.tagged), ("invalidated", totals.invalidated)]
        .into_iter()
        .filter(|it| it.1 > 0);
    for (name, value) in own.into_iter().chain(tags.map(|(name, count)| (name, count.into()))) {
        stats[name] = value;
    }
    if out.is_json {
        return Ok(out.json(&stats)?);
    }
    for (name, value) in stats.as_object().into_iter().flatten() {
        let text = match value {
            Value::Null => continue,
            Value::Object(_) if totals.versions.keys().all(|&version| version == 0) => continue,
            Value::Object(versions) => {
                let each =
                    versions.iter().map(|(version, count)| format!("{count} of version {version}"));
                each.collect::<Vec<_>>().join(", ")
            }
            Value::String(text) => match &**text {
                "disk" => "disk cache",
                "token" => "token database",
                "redis" => "Redis",
                "saved" => "saved memory cache",
                "python" => "token database in Python's layout",
                other => other,
            }
            .into(),
            number if name.ends_with("bytes") => output::size(number.as_u64().unwrap_or_default()),
            number => number.to_string(),
        };
        writeln!(out, "{:14}{}", name.replace('_', " "), escaped(&text))?;
    }
    Ok(())
}

type Column = (&'static str, bool, fn(&Item) -> String);

pub(super) fn list(list: List, out: &mut Output) -> Result<()> {
    let (bar, glob, mut items) =
        (output::progress("reading"), list.pattern.or(list.glob), Vec::new());
    let is_wanted = |item: &Item| {
        !item.is_invalidated
            && glob.as_ref().is_none_or(|glob| glob.is_match(&item.key))
            && list.tag.as_ref().is_none_or(|tag| item.tags.contains(tag))
    };
    Target::open(&list.target, Access::Look, &bar)?
        .each(|item| items.extend(Some(item).filter(is_wanted)), &bar)?;
    drop(bar);
    items.sort_by(|a, b| a.key.cmp(&b.key));
    if out.is_json {
        return Ok(out.json(&items)?);
    }
    if items.is_empty() {
        output::warn("no entries");
        return Ok(());
    }
    let any = |holds: fn(&Item) -> bool| items.iter().any(holds);
    let collides = items.windows(2).any(|pair| pair[0].key == pair[1].key);
    let columns: [Column; _] = [
        ("KEY", true, |item| escaped(&item.key)),
        ("SIZE", true, |item| output::size(item.bytes)),
        ("WRITTEN", any(|item| item.created.is_some()), |item| {
            item.created.map(output::time).unwrap_or_default()
        }),
        ("EXPIRES IN", any(|item| item.ttl != Ttl::Never), |item| match item.ttl {
            Ttl::After(left) => output::duration(left),
            Ttl::Never => "never".into(),
        }),
        ("HITS", any(|item| item.hits.is_some()), |item| item.hits.unwrap_or_default().to_string()),
        ("VERSION", any(|item| item.version != 0), |item| item.version.to_string()),
        ("TAGS", any(|item| !item.tags.is_empty()), |item| escaped(&item.tags.join(", "))),
        ("KEY JSON", collides, |item| escaped(item.key_json.as_deref().unwrap_or_default())),
    ];
    let shown = || columns.iter().filter(|column| column.1);
    let rows = items.iter().map(|item| shown().map(|column| column.2(item)).collect());
    let header: Vec<_> = shown().map(|column| column.0).collect();
    Ok(out.table(&header, &["SIZE", "HITS", "VERSION"], rows)?)
}
