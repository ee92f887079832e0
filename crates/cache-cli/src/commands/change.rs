//! `remove`, `clear` and `prune`.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use cache_stack::{FileState, Inspector, PruneLimits, PruneReason, Pruned, SavedFile, Ttl};
use indicatif::ProgressBar;
use serde_json::json;

use crate::arguments::{Prune, Remove};
use crate::exit::{self, Exit};
use crate::output::{self, Output};
use crate::target::{self, Access, Item, Target, saved};

/// How many entries went, and the keys that had none.
type Removed = (usize, Vec<String>);

pub(super) fn remove(remove: &Remove, out: &mut Output) -> Result<Exit> {
    let bar = output::progress("removing");
    let (count, missing) = match Target::open(&remove.target, Access::Change, &bar)? {
        Target::Saved(file) => {
            ensure!(remove.key_json.key_json.is_none(), "--key-json is for databases");
            remove_saved(file, remove)?
        }
        target => remove_stored(target, remove, &bar)?,
    };
    drop(bar);
    out.report(
        &json!({ "removed": count, "missing": missing }),
        format_args!("removed {}", output::entries(count)),
    )?;
    Ok(missing
        .iter()
        .filter(|_| !remove.keys.is_empty())
        .fold(Exit::Done, |_, key| exit::missing(key)))
}

fn is_selected(remove: &Remove, key: &str, tags: &[String]) -> bool {
    remove.glob.as_ref().is_some_and(|glob| glob.is_match(key))
        || remove.tag.as_ref().is_some_and(|tag| tags.contains(tag))
}

fn remove_saved(file: SavedFile, remove: &Remove) -> Result<Removed> {
    let named: BTreeSet<_> = remove.keys.iter().cloned().collect();
    let (mut missing, mut count) = (named.clone(), 0);
    file.retain(|record| {
        let key = saved::key(record);
        let goes = named.contains(&key) || is_selected(remove, &key, &record.tags);
        if goes && record.ttl.is_some() {
            missing.remove(&key);
            count += 1;
        }
        !goes
    })?;
    Ok((count, missing.into_iter().collect()))
}

fn remove_stored(mut target: Target, remove: &Remove, bar: &ProgressBar) -> Result<Removed> {
    let (mut keys, mut caches) =
        (remove.keys.iter().cloned().collect::<BTreeSet<_>>(), BTreeSet::new());
    if keys.is_empty() {
        let select = |item: Item| {
            caches.extend(Inspector::cache_of(&item.key).map(String::from));
            keys.extend(Some(item.key).filter(|key| is_selected(remove, key, &item.tags)));
        };
        target.each(select, bar)?;
    }
    let mut inspector = Inspector::new(target.store().context("it is no store")?);
    if let Some(tag) = &remove.tag {
        caches.iter().try_for_each(|cache| inspector.invalidate_tag(cache, tag))?;
    }
    output::expect(bar, keys.len());
    let mut missing = Vec::new();
    let mut remove_all = || -> Result<()> {
        for text in bar.wrap_iter(keys.iter()) {
            let key = target.key(text, &remove.key_json)?;
            let was_there = match &target {
                Target::Database(database) if key.json().is_some() => database.remove(key)?,
                Target::Disk(disk) => {
                    // `remove` would say no to an entry of another version, and to a damaged one.
                    let was_there = disk
                        .inspect_key(text)?
                        .is_some_and(|file| *file.state() != FileState::Expired);
                    inspector.remove(text)? || was_there
                }
                _ => inspector.remove(text)?,
            };
            missing.extend((!was_there).then(|| text.clone()));
        }
        Ok(())
    };
    let count = match &target {
        // One hash may have several entries.
        Target::Database(database) => database.transaction(|_| -> Result<_> {
            let before = database.len()?;
            remove_all()?;
            Ok(before.saturating_sub(database.len()?))
        })?,
        _ => remove_all().map(|()| keys.len() - missing.len())?,
    };
    if let Target::Database(database) = &target {
        target::close(database);
    }
    Ok((count, missing))
}

pub(super) fn clear(path: &Path, out: &mut Output) -> Result<()> {
    let bar = output::progress("clearing");
    let count = match Target::open(path, Access::Change, &bar)? {
        Target::Disk(disk) => {
            let count = bar.wrap_iter(disk.inspect()?).count();
            disk.clear().map(|()| count)?
        }
        Target::Database(database) => database
            .transaction(|_| database.len().and_then(|count| database.clear().map(|()| count)))
            .inspect(|_| target::close(&database))?,
        Target::Redis(store) => store.clear()?,
        Target::Saved(file) => file.retain(|_| false)?,
    };
    drop(bar);
    Ok(out
        .report(&json!({ "removed": count }), format_args!("removed {}", output::entries(count)))?)
}

pub(super) fn prune(prune: &Prune, out: &mut Output) -> Result<()> {
    let bar = output::progress("pruning");
    let entries = prune.max_entries.unwrap_or(usize::MAX);
    let bytes = prune.max_bytes.map_or(u64::MAX, |size| size.0);
    let age = prune.max_age.map_or(Ttl::Never, Ttl::from);
    let access = if prune.dry_run { Access::Look } else { Access::Change };
    let pruned = match Target::open(&prune.target, access, &bar)? {
        Target::Disk(_) => {
            let disk = target::disk(&prune.target)
                .max_entries(entries)
                .max_bytes(bytes)
                .max_age(age)
                .open()?;
            if prune.dry_run { disk.plan_prune() } else { disk.prune() }?
        }
        Target::Database(database) => {
            let limits = PruneLimits::default().max_entries(entries).max_bytes(bytes).max_age(age);
            if prune.dry_run {
                database.plan_prune(limits)
            } else {
                database.prune(limits).inspect(|_| target::close(&database))
            }?
        }
        other => return Err(other.refusal("prune")),
    };
    drop(bar);
    let total = pruned.iter().fold(0, |total, entry| entry.bytes.saturating_add(total));
    if out.is_json {
        let each = pruned.iter().map(
            |entry| json!({ "key": entry.key, "bytes": entry.bytes, "reason": reason(entry) }),
        );
        let report = json!({ "dry_run": prune.dry_run, "removed": pruned.len(), "bytes": total, "entries": each.collect::<Vec<_>>() });
        return Ok(out.json(&report)?);
    }
    if !pruned.is_empty() {
        let row = |entry: &Pruned| {
            vec![
                output::escaped(entry.key.as_deref().unwrap_or("?")),
                output::size(entry.bytes),
                reason(entry).into(),
            ]
        };
        out.table(&["KEY", "SIZE", "REASON"], &["SIZE"], pruned.iter().map(row))?;
        writeln!(out)?;
    }
    let verb = if prune.dry_run { "would remove" } else { "removed" };
    Ok(writeln!(out, "{verb} {}, {}", output::entries(pruned.len()), output::size(total))?)
}

fn reason(entry: &Pruned) -> &'static str {
    match entry.reason {
        PruneReason::TooOld => "too old",
        PruneReason::TooMany => "too many",
        PruneReason::TooLarge => "too large",
        _ => "damaged",
    }
}
