//! `verify`, `compact` and `upgrade`.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use cache_stack::{DiskCache, FileState, PersistError, PersistErrorKind, TokenError};
use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::json;

use crate::exit::Exit;
use crate::output::{self, Output, escaped};
use crate::target::{Access, Target, file_bytes, is_saved, redis};

#[derive(Default, Serialize)]
struct Findings {
    whole: usize,
    /// Keys, or the names of files whose key cannot be read.
    damaged: Vec<String>,
    unchecked: usize,
    faults: Vec<String>,
}

fn verify_files(disk: &DiskCache, bar: &ProgressBar) -> Result<Findings> {
    let mut found = Findings::default();
    for file in bar.wrap_iter(disk.inspect()?) {
        let file = file?;
        match file.state().clone() {
            FileState::Live(info) => match file.into_reader()? {
                Some(_) => found.whole += 1,
                None => found.damaged.push(info.key),
            },
            FileState::Damaged => found.damaged.push(file.path().display().to_string()),
            FileState::Expired => {}
            _ => found.unchecked += 1,
        }
    }
    found.damaged.sort_unstable();
    Ok(found)
}

fn is_damage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(TokenError::Corrupt { .. }))
        || error
            .downcast_ref::<PersistError>()
            .is_some_and(|it| it.kind() == PersistErrorKind::Damaged)
}

pub(super) fn verify(path: &Path, out: &mut Output) -> Result<Exit> {
    let bar = output::progress("verifying");
    let (found, why_unchecked) = match Target::open(path, Access::Look, &bar) {
        Err(error) if is_damage(&error) => (
            Findings {
                faults: vec!["the file is too damaged to be opened".into()],
                ..Findings::default()
            },
            "",
        ),
        Err(error) => return Err(error),
        Ok(Target::Disk(disk)) => (verify_files(&disk, &bar)?, "written by a later release"),
        Ok(Target::Database(database)) => {
            output::expect(&bar, database.len().unwrap_or_default());
            let found = database.verify()?;
            let found = Findings {
                whole: found.whole,
                damaged: found.damaged,
                unchecked: found.undecodable,
                faults: found.faults,
            };
            (found, "raw bytes or damaged; Python's layout has no checksums to tell by")
        }
        Ok(Target::Redis(store)) => {
            let mut found = Findings::default();
            let count = |_, _| {
                found.whole += 1;
                Ok(())
            };
            for key in redis::each(&store, &bar, count)? {
                found.damaged.extend(redis::is_damaged(&store, &key)?.then_some(key));
            }
            found.damaged.sort_unstable();
            (found, "")
        }
        Ok(Target::Saved(mut file)) => {
            let mut found = Findings::default();
            for entry in bar.wrap_iter(file.entries()) {
                match entry {
                    Ok(_) => found.whole += 1,
                    Err(error) if error.kind() == PersistErrorKind::Damaged => {
                        found.faults.push(error.to_string());
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            (found, "")
        }
    };
    drop(bar);
    let source = if is_saved(path) { "" } else { "SQLite: " };
    let is_sound = found.damaged.is_empty() && found.faults.is_empty();
    let mut lines: Vec<_> =
        found.damaged.iter().map(|key| format!("damaged: {}", escaped(key))).collect();
    lines.extend(found.faults.iter().map(|fault| format!("{source}{}", output::harmless(fault))));
    lines.extend(
        (found.unchecked > 0)
            .then(|| format!("{} unchecked: {why_unchecked}", output::entries(found.unchecked))),
    );
    lines.push(format!("{} whole, {} damaged", output::entries(found.whole), found.damaged.len()));
    let printed = out.report(&found, lines.join("\n")).and_then(|()| out.flush());
    // A closed pipe must not hide the damage from a script.
    if is_sound { Ok(printed.map(|()| Exit::Done)?) } else { Ok(Exit::Damaged) }
}

pub(super) fn compact(path: &Path, out: &mut Output) -> Result<()> {
    let bar = output::progress("compacting");
    let (before, after) = match Target::open(path, Access::Change, &bar)? {
        Target::Disk(disk) => {
            let freed: u64 = disk.prune()?.iter().map(|entry| entry.bytes).sum();
            let after = disk.inspect()?.map(|file| Ok(file?.bytes())).sum::<Result<u64>>()?;
            (after + freed, after)
        }
        Target::Database(database) => {
            let before = file_bytes(path);
            output::expect(&bar, database.len()?);
            database.compact().and_then(|()| database.close())?;
            (before, file_bytes(path))
        }
        Target::Saved(file) => {
            let before = file_bytes(path);
            file.retain(|entry| entry.ttl.is_some())?;
            (before, file_bytes(path))
        }
        other @ Target::Redis(_) => return Err(other.refusal("compact")),
    };
    drop(bar);
    let text = format_args!("compacted from {} to {}", output::size(before), output::size(after));
    Ok(out.report(&json!({ "bytes_before": before, "bytes_after": after }), text)?)
}

pub(super) fn upgrade(path: &Path, out: &mut Output) -> Result<()> {
    let bar = output::progress("upgrading");
    let upgraded = match Target::open(path, Access::Change, &bar)? {
        Target::Disk(_) | Target::Redis(_) | Target::Saved(_) => false,
        Target::Database(database) => {
            output::expect(&bar, database.len()?);
            database.upgrade()?
        }
    };
    drop(bar);
    let text = if upgraded {
        "upgraded; `cachectl compact` now shrinks the file"
    } else {
        "it already has the current layout"
    };
    Ok(out.report(&json!({ "upgraded": upgraded }), text)?)
}
