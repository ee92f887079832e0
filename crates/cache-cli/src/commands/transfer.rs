//! `export` and `import`. Other caches pass through a temporary database, so that all kinds
//! share one folder format, and a bad file is found before anything is written.

use std::collections::HashMap;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use cache_stack::{
    Clock, Codec, Data, Entry, FileState, Imported, Inspector, NewEntry, Store, TokenCache, Ttl,
};
use indicatif::ProgressBar;
use serde_json::json;

use super::value::{pack, read_all};
use crate::arguments::Format;
use crate::output::{self, Output, escaped};
use crate::target::{self, Access, Item, Target, redis, saved};

/// Running caches hear of an import's keys in batches of this many.
const TOLD_AT_ONCE: usize = 1_000;

/// Lets a copy keep the time of its original's write.
struct Backdated(Mutex<SystemTime>);

impl Clock for Backdated {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn wall(&self) -> SystemTime {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One handle for each version, on one clock.
struct Writers<C, F> {
    clock: Arc<Backdated>,
    handles: HashMap<u32, C>,
    open: F,
}

impl<C, F: Fn(u32, Arc<Backdated>) -> Result<C>> Writers<C, F> {
    fn new(open: F) -> Self {
        Self { clock: Arc::new(Backdated(SystemTime::now().into())), handles: HashMap::new(), open }
    }

    /// A handle whose present is `created`, and the lifetime that then ends when `left` does.
    fn at(&mut self, version: u32, created: SystemTime, left: Ttl) -> Result<(&C, Ttl)> {
        let created = created.min(SystemTime::now());
        *self.clock.0.lock().unwrap_or_else(PoisonError::into_inner) = created;
        let ttl = match left {
            Ttl::After(left) => left.saturating_add(created.elapsed().unwrap_or_default()).into(),
            Ttl::Never => Ttl::Never,
        };
        let handle = match self.handles.entry(version) {
            Occupied(known) => known.into_mut(),
            Vacant(new) => new.insert((self.open)(version, self.clock.clone())?),
        };
        Ok((handle, ttl))
    }
}

fn staging_dir() -> Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.prefix("cachectl-").tempdir().context("cannot create a temporary directory")
}

/// Copies the entries to a new database, and returns the number that could not be read.
fn stage(target: &mut Target, path: &Path, format: Format, bar: &ProgressBar) -> Result<usize> {
    let mut writers = Writers::new(|version, clock| {
        Ok(TokenCache::builder().path(path).version(version).clock(clock).open()?)
    });
    let (mut with_tags, mut unreadable) = (target.tag_reader(), 0);
    let mut copy = |item: Item, bytes: Vec<u8>| -> Result<()> {
        let item = with_tags(item, &bytes)?;
        if item.is_invalidated {
            return Ok(());
        }
        // Only a value that an import would store as the same bytes becomes a database's own JSON.
        // A tiered cache reads only its own encoding.
        let is_own_json = format != Format::Raw && Inspector::cache_of(&item.key).is_none();
        let is_faithful = |data: &Data| {
            is_own_json && Codec::default().encode(data).is_ok_and(|again| again == bytes)
        };
        let entry = match Codec::decode(&bytes).ok().filter(is_faithful) {
            Some(data) => NewEntry::data(&data)?,
            None => NewEntry::bytes(bytes),
        };
        let (staged, ttl) =
            writers.at(item.version, item.created.unwrap_or_else(SystemTime::now), item.ttl)?;
        let entry = if item.has_own_ttl { entry.ttl(ttl) } else { entry.max_ttl(ttl) };
        Ok(staged.insert_entry(item.key, entry)?)
    };
    match target {
        Target::Disk(disk) => {
            for file in bar.wrap_iter(disk.inspect()?) {
                let file = file?;
                match (file.state().clone(), file.into_reader()?) {
                    (FileState::Live(info), Some(reader)) => {
                        let bytes = read_all(reader)
                            .with_context(|| format!("cannot export \"{}\"", escaped(&info.key)))?;
                        copy((&info).into(), bytes)?;
                    }
                    (state, _) => unreadable += usize::from(state != FileState::Expired),
                }
            }
        }
        Target::Redis(store) => {
            redis::each(store, bar, copy)?;
            unreadable = store.stats().damaged as usize;
        }
        Target::Saved(file) => {
            for record in bar.wrap_iter(file.entries()) {
                let record = record?;
                saved::item(&record).map_or(Ok(()), |item| copy(item, record.value))?;
            }
        }
        Target::Database(_) => {}
    }
    Ok(unreadable)
}

pub(super) fn export(path: &Path, dir: &Path, format: Format, out: &mut Output) -> Result<()> {
    let (bar, mut unreadable) = (output::progress("exporting"), 0);
    let (_staging, database) = match Target::open(path, Access::Look, &bar)? {
        Target::Database(database) => {
            ensure!(
                format != Format::Raw,
                "--format raw is for disk caches; json and yaml keep a database's raw values as they are"
            );
            (None, database)
        }
        mut other => {
            let staging = staging_dir()?;
            let path = staging.path().join("staged.db");
            unreadable = stage(&mut other, &path, format, &bar)?;
            (Some(staging), target::database(&path, &bar).open()?)
        }
    };
    output::expect(&bar, database.len()?);
    let format =
        if format == Format::Yaml { cache_stack::Format::Yaml } else { cache_stack::Format::Json };
    let count = database.export_entries(dir, format)?;
    unreadable += database.stats().damaged as usize;
    drop((database, bar));
    if unreadable > 0 {
        output::warn(format_args!(
            "warning: {} could not be read; `cachectl verify` names them",
            output::entries(unreadable)
        ));
    }
    Ok(out.report(
        &json!({ "exported": count, "unreadable": unreadable }),
        format_args!("exported {}", output::entries(count)),
    )?)
}

fn disk_bytes(entry: &Entry) -> Result<Vec<u8>> {
    let info = entry.info();
    ensure!(
        info.key.json().is_none() && info.raw_metadata().is_none(),
        "it has key JSON or metadata, which only a database can hold"
    );
    ensure!(info.key.hash().len() <= 1 << 20, "its key is over the limit of 1 MiB");
    Ok(match entry.json() {
        Some(json) => pack(&Data::from_json(json)?)?,
        None => entry.bytes().into(),
    })
}

fn import_through_database(
    dir: &Path,
    version: u32,
    bar: &ProgressBar,
    store: Arc<dyn Store>,
    mut insert: impl FnMut(&Entry, &[u8]) -> Result<()>,
) -> Result<Imported> {
    let staging = staging_dir()?;
    let staged =
        target::database(&staging.path().join("staged.db"), bar).version(version).open()?;
    let imported = staged.import_entries(dir)?;
    output::expect(bar, 2 * imported.entries);
    staged.scan(|entry| {
        disk_bytes(&entry).map(drop).with_context(|| {
            format!("nothing was imported, because of \"{}\"", escaped(entry.info().key.hash()))
        })
    })?;
    let mut inspector = Inspector::new(store);
    let mut untold = Vec::new();
    let copied = staged.scan(|entry| {
        if untold.len() >= TOLD_AT_ONCE {
            inspector.announce(untold.drain(..))?;
        }
        untold.push(entry.info().key.hash().to_owned());
        insert(&entry, &disk_bytes(&entry)?)
    });
    let told = inspector.announce(untold);
    copied?;
    told?;
    Ok(imported)
}

pub(super) fn import(
    path: &Path,
    dir: &Path,
    version: Option<u32>,
    out: &mut Output,
) -> Result<()> {
    let files = if dir.is_file() {
        1
    } else {
        dir.read_dir().with_context(|| format!("cannot read {}", dir.display()))?.count()
    };
    ensure!(
        !dir.join(target::WORK_DIR).is_dir(),
        "{} is a disk cache; `cachectl export` it first",
        dir.display()
    );
    let (bar, is_new) = (output::progress("importing"), path.symlink_metadata().is_err());
    let mut target = Target::open(path, Access::Create, &bar)?;
    let version = version.map_or_else(|| target.highest_version(&bar), Ok)?;
    drop(target);
    output::expect(&bar, files);
    let imported = match Target::open_as(path, Access::Change, version, &bar)? {
        Target::Disk(disk) => {
            let mut writers = Writers::new(|version, clock| {
                Ok(target::disk(path).version(version).clock(clock).open()?)
            });
            import_through_database(dir, version, &bar, Arc::new(disk), |entry, bytes| {
                let info = entry.info();
                let (disk, ttl) = writers.at(info.version, info.created_at, info.ttl)?;
                if info.has_own_ttl {
                    Ok(disk.insert_with_ttl(info.key.hash(), bytes, ttl)?)
                } else {
                    Store::insert(disk, info.key.hash(), bytes, ttl)
                        .map_err(|error| anyhow::anyhow!(error))
                }
            })?
        }
        Target::Redis(store) => {
            import_through_database(dir, version, &bar, Arc::new(store.clone()), |entry, bytes| {
                store
                    .insert(entry.info().key.hash(), bytes, entry.info().ttl)
                    .map_err(|error| anyhow::anyhow!(error))
            })?
        }
        other @ Target::Saved(_) => return Err(other.refusal("import")),
        Target::Database(database) => database
            .import_entries(dir)
            .inspect(|_| target::close(&database))
            .inspect_err(|_| {
                if is_new && database.is_empty().unwrap_or(false) && database.close().is_ok() {
                    _ = std::fs::remove_file(path);
                }
            })?,
    };
    drop(bar);
    let skipped: Vec<_> = imported.skipped.iter().map(|path| path.display().to_string()).collect();
    for name in &skipped {
        output::warn(format_args!(
            "warning: skipped {name}, which is no .json, .yaml or .yml file"
        ));
    }
    if imported.unlisted > 0 {
        output::warn(format_args!(
            "warning: the export's manifest does not list {}, now named after their files",
            output::entries(imported.unlisted)
        ));
    }
    let text = format_args!("imported {}", output::entries(imported.entries));
    Ok(out.report(
        &json!({ "imported": imported.entries, "unlisted": imported.unlisted, "skipped": skipped }),
        text,
    )?)
}
