//! `get` and `set`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cache_stack::{Codec, Data, FileState, Inspector, NewEntry, Store, Ttl, untagged};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Serialize;
use serde_json::json;

use crate::arguments::{Get, Set};
use crate::exit::{self, Exit};
use crate::output::{self, Output};
use crate::target::{self, Access, Item, Target, redis, saved};

/// The most that is held in memory. A disk cache's raw values stream, and have no limit.
pub(super) const LARGEST: u64 = 256 << 20;

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Content {
    Value(Data),
    Text(String),
    Hex(String),
}

impl Content {
    fn new(data: Option<Data>, bytes: Vec<u8>) -> Self {
        match (data, String::from_utf8(bytes)) {
            // Strict JSON has no NaN, and would show it as null.
            (Some(data), _) if Codec::Json.encode(&data).is_err() => Self::Text(data.to_json()),
            (Some(data), _) => Self::Value(data),
            (None, Ok(text)) => Self::Text(text),
            (None, Err(error)) => Self::Hex(hex::encode(error.as_bytes())),
        }
    }
}

#[derive(Serialize)]
struct Found {
    #[serde(flatten)]
    item: Item,
    #[serde(flatten)]
    content: Content,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<Content>,
}

pub(super) fn get(get: &Get, out: &mut Output) -> Result<Exit> {
    let target = Target::open(&get.target, Access::Look, &indicatif::ProgressBar::hidden())?;
    let key = target.key(&get.key, &get.key_json)?;
    let is_shown = io::stdout().is_terminal() && !get.raw;
    let damaged = || {
        output::warn(format_args!("the entry \"{}\" is damaged", output::escaped(&get.key)));
        Ok(Exit::Damaged)
    };
    let mut with_tags = target.tag_reader();
    let (item, bytes, data, metadata) = match target {
        Target::Disk(disk) => {
            let Some(file) = disk.inspect_key(&get.key)? else {
                return Ok(exit::missing(&get.key));
            };
            let item = match file.state() {
                FileState::Live(info) => Item::from(info),
                FileState::Damaged => return damaged(),
                FileState::Newer => {
                    anyhow::bail!("a later release wrote this entry; update cachectl")
                }
                _ => return Ok(exit::missing(&get.key)),
            };
            let Some(mut reader) = file.into_reader()? else { return damaged() };
            if reader.remaining() > LARGEST {
                ensure!(
                    !out.is_json && !is_shown,
                    "the value is over 256 MiB; send it to a file, without --json"
                );
                io::copy(&mut reader, out)?;
                return Ok(Exit::Done);
            }
            let bytes = read_all(reader)?;
            let data = unpack(&bytes);
            (item, bytes, data, None)
        }
        Target::Database(database) => {
            let Some(entry) = database.peek(&key)? else {
                return if database.contains_key(key)? {
                    damaged()
                } else {
                    Ok(exit::missing(&get.key))
                };
            };
            let data = entry
                .json()
                .map_or_else(|| unpack(entry.bytes()), |json| Data::from_json(json).ok());
            let metadata = entry
                .info()
                .raw_metadata()
                .map(|bytes| Content::new(entry.info().metadata().ok().flatten(), bytes.into()));
            (Item::from(&entry), entry.bytes().to_vec(), data, metadata)
        }
        Target::Redis(store) => match redis::get(&store, &get.key)? {
            Some((item, bytes)) => (item, bytes.clone(), unpack(&bytes), None),
            None if store.stats().damaged > 0 => return damaged(),
            None => return Ok(exit::missing(&get.key)),
        },
        Target::Saved(file) => match find_saved(file, &get.key)? {
            Some((item, bytes)) => (item, bytes.clone(), unpack(&bytes), None),
            None => return Ok(exit::missing(&get.key)),
        },
    };
    let item = with_tags(item, &bytes)?;
    if item.is_invalidated {
        output::warn("one of its tags has been invalidated");
        return Ok(exit::missing(&get.key));
    }
    show(get, item, bytes, data, metadata, out)
}

fn find_saved(mut file: cache_stack::SavedFile, key: &str) -> Result<Option<(Item, Vec<u8>)>> {
    for record in file.entries() {
        let record = record?;
        if let Some(item) = saved::item(&record).filter(|item| item.key == key) {
            return Ok(Some((item, record.value)));
        }
    }
    Ok(None)
}

fn show(
    get: &Get,
    item: Item,
    bytes: Vec<u8>,
    data: Option<Data>,
    metadata: Option<Content>,
    out: &mut Output,
) -> Result<Exit> {
    let is_shown = io::stdout().is_terminal() && !get.raw;
    // A long `Vec<u8>`, which is what codec 4 is for, is a file and not a list of numbers.
    let list = untagged(&bytes)
        .filter(|it| !get.raw && it.1.starts_with(&[0xc1, 4]))
        .and_then(|it| Codec::decode(it.1).ok());
    let (bytes, data) = list.map_or((bytes, data), |list| (list, None));
    match data.filter(|_| !get.raw) {
        data if out.is_json => {
            out.json(&Found { item, content: Content::new(data, bytes), metadata })?;
        }
        Some(data) => writeln!(out, "{}", readable(&data))?,
        None if is_shown => match str::from_utf8(&bytes) {
            Ok(text) => {
                writeln!(out, "{}", output::harmless(text.strip_suffix('\n').unwrap_or(text)))?;
            }
            Err(_) => writeln!(out, "{}", bytes.escape_ascii())?,
        },
        None => out.write_all(&bytes)?,
    }
    Ok(Exit::Done)
}

/// A serde value as a disk cache or `Tiered` stores it.
fn unpack(bytes: &[u8]) -> Option<Data> {
    match untagged(bytes)?.1 {
        // The JSON codec would round large integers.
        [0xc1, 2, json @ ..] => Data::from_json(str::from_utf8(json).ok()?).ok(),
        // `show` prints this as bytes, and as `Data` it would take 32 times the memory.
        [0xc1, 4, 0xc5 | 0xc6, ..] => None,
        value => Codec::decode(value).ok(),
    }
}

pub(super) fn pack(data: &Data) -> Result<Vec<u8>> {
    let bytes = Codec::default().encode(data)?;
    ensure!(
        unpack(&bytes).is_some(),
        "it has an integer beyond 64 bits, which only a database can hold"
    );
    Ok(bytes)
}

/// Indented JSON, with letters of any script as they are unless something needs escaping.
fn readable(data: &Data) -> String {
    let strict =
        Codec::Json.encode(data).ok().and_then(|_| serde_json::to_string_pretty(data).ok());
    strict.filter(|text| output::harmless(text) == *text).unwrap_or_else(|| data.to_json())
}

pub(super) fn read_all(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(LARGEST + 1).read_to_end(&mut bytes).context("cannot read the value")?;
    ensure!(bytes.len() as u64 <= LARGEST, "the value is over the limit of 256 MiB");
    Ok(bytes)
}

fn read_data(source: impl Read) -> Result<Data> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    let text = String::from_utf8(read_all(decoded)?)
        .context("the value is not UTF-8; save it as UTF-8")?;
    Data::from_json(&text).context("--data needs JSON")
}

pub(super) fn set(set: &Set, out: &mut Output) -> Result<()> {
    let mut source: Box<dyn Read> = match (&set.value, &set.file) {
        (Some(value), _) => Box::new(value.as_encoded_bytes()),
        (_, Some(path)) => {
            Box::new(File::open(path).with_context(|| format!("cannot open {}", path.display()))?)
        }
        _ => Box::new(io::stdin().lock()),
    };
    let data = set.data.then(|| read_data(&mut source)).transpose()?;
    let bar = output::progress("reading");
    let access = if set.create { Access::Create } else { Access::Change };
    let mut target = Target::open(&set.target, access, &bar)?;
    let version = set.version.data_version.map_or_else(|| target.highest_version(&bar), Ok)?;
    let key = target.key(&set.key, &set.key_json)?;
    drop(target);
    let target = Target::open_as(&set.target, access, version, &bar)?;
    drop(bar);
    match target {
        Target::Disk(disk) => {
            let mut writer = disk.writer(&set.key)?;
            match data {
                Some(data) => writer.write_all(&pack(&data)?),
                None => io::copy(&mut source, &mut writer).map(drop),
            }
            .context("cannot copy the value")?;
            match set.ttl {
                Some(ttl) => writer.commit_with_ttl(ttl)?,
                None => writer.commit()?,
            }
        }
        Target::Database(database) => {
            if data.is_none() && database.has_python_layout()? {
                output::warn(
                    "warning: Python reads this value with `get`; for `get_data`, pass --data",
                );
            }
            let entry = match data {
                // A tiered cache reads its own encoding, and not a database's JSON.
                Some(data) if Inspector::cache_of(&set.key).is_some() => {
                    NewEntry::bytes(pack(&data)?)
                }
                Some(data) => NewEntry::data(&data)?,
                None => NewEntry::bytes(read_all(source)?),
            };
            database.insert_entry(key, set.ttl.into_iter().fold(entry, NewEntry::ttl))?;
            target::close(&database);
        }
        Target::Redis(store) => {
            let bytes = data.map_or_else(|| read_all(source), |data| pack(&data))?;
            let ttl = set.ttl.map_or(Ttl::Never, Ttl::from);
            let stored =
                store.insert(&set.key, &bytes, ttl).map_err(|error| anyhow::anyhow!(error));
            // A write that has failed may still have taken effect.
            let told = Inspector::new(Arc::new(store)).announce([&set.key]);
            stored.and(told.map_err(Into::into))?;
        }
        other @ Target::Saved(_) => return Err(other.refusal("set")),
    }
    Ok(out.report(
        &json!({ "stored": set.key, "version": version }),
        format_args!("stored {}", output::escaped(&set.key)),
    )?)
}
