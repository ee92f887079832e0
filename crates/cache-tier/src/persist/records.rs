//! A saved cache as records: one that describes the cache, then one for each entry.

use std::any::type_name;
use std::fs::File;
use std::hash::Hash;
use std::time::Duration;

use cache_core::Ttl;
use cache_core::saving::{SavedCache, SavedEntry, Tuning};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::blocks::{Reader, Writer};
use super::error::{Fault, PersistErrorKind};
use crate::record::codec::{Codec, CodecError};
use crate::record::header::{Identity, judge, key_digest};
use crate::store_kit::Timestamp;

/// Decoding every entry again would double the time of a save.
const CHECK_EVERY: usize = 100;

/// Nanoseconds, or `None` for never.
type Span = Option<u64>;

/// The key's and the value's type, the time of the save, the cache's TTL, the [`Tuning`], and from format 2 on the
/// place in the change log.
#[derive(Serialize, Deserialize)]
struct CacheRecord(
    String,
    String,
    u64,
    Span,
    Option<(f32, u32)>,
    #[serde(default)] Option<[u8; 24]>,
);

/// From format 2 on, an entry starts with its shape, its key's digest, its age, and how long it has been stale.
type EntryHeader = (u64, u64, Option<u64>, u64);

/// The key, the value, the three lifetimes, the load's time, the policy's standing, and any tags.
#[derive(Serialize, Deserialize)]
struct EntryRecord<K, V>(
    K,
    V,
    [Span; 3],
    Option<u64>,
    (u16, u32, u32, bool),
    #[serde(default, skip_serializing_if = "Vec::is_empty")] Vec<String>,
);

pub(super) fn write<K: Hash + Serialize + DeserializeOwned, V: Serialize + DeserializeOwned>(
    file: &File,
    about: &SavedCache,
    entries: impl Iterator<Item = SavedEntry<K, V>>,
) -> Result<(), Fault> {
    let mut writer = Writer::new(file)?;
    let tuning = about.tuning.map(|tuning| (tuning.probation_share, tuning.victim_age));
    let saved_at = Timestamp::from(about.saved_at).0;
    let record = CacheRecord(
        name_of::<K>(),
        name_of::<V>(),
        saved_at,
        span(about.ttl),
        tuning,
        about.log_position,
    );
    writer.push(&Codec::MessagePack.encode(&record).map_err(unencodable)?)?;
    // A type that does not read all that it writes comes back in another shape, which only decoding shows.
    let mut changes_shape = false;
    let mut bytes = Vec::new();
    for (index, entry) in entries.enumerate() {
        let SavedEntry {
            key,
            value,
            ttl,
            idle,
            refresh,
            age,
            stale_for,
            load_nanos,
            standing,
            tags,
            ..
        } = entry;
        let standing = (standing.rank, standing.uses, standing.age, standing.is_on_probation);
        let spans = [ttl, idle, refresh].map(span);
        let record = EntryRecord(key, value, spans, load_nanos, standing, tags);
        let own_shape = Codec::shape_of(&record);
        let encoded = match own_shape.filter(|_| !changes_shape && index % CHECK_EVERY != 0) {
            Some(shape) => Codec::MessagePack.encode(&record).map(|encoded| (encoded, shape)),
            None => Codec::MessagePack.encode_with_shape(&record),
        };
        let (encoded, shape) = encoded.map_err(unencodable)?;
        changes_shape |= own_shape != Some(shape);
        let header: EntryHeader = (shape, key_digest(&record.0), age.map(nanos), nanos(stale_for));
        bytes.clear();
        // Numbers always encode, and a `Vec` takes all that it is given.
        _ = rmp_serde::encode::write(&mut bytes, &header);
        bytes.extend(encoded);
        writer.push(&bytes)?;
    }
    writer.finish()
}

/// What the first record says.
#[derive(Debug)]
pub(super) struct Description {
    pub(super) key: String,
    pub(super) value: String,
    pub(super) about: SavedCache,
}

pub(super) fn describe(reader: &mut Reader<'_>) -> Result<Description, Fault> {
    let CacheRecord(key, value, saved_at, ttl, tuning, log_position) = (reader.next()?)
        .and_then(|record| Codec::decode(record).ok())
        .ok_or_else(|| Fault::damaged("it does not describe a cache"))?;
    let mut about = SavedCache::new(Timestamp(saved_at).into());
    about.ttl = ttl_of(ttl);
    about.log_position = log_position;
    about.tuning = tuning.map(|saved| {
        let mut tuning = Tuning::default();
        (tuning.probation_share, tuning.victim_age) = saved;
        tuning
    });
    Ok(Description { key, value, about })
}

/// An entry's key and value, each as an encoded value of its own; the lifetime that it had left; and its tags.
pub(super) fn split(record: &[u8]) -> Option<([Vec<u8>; 2], Ttl, Vec<String>)> {
    const UNIT: u8 = 0xc0;
    let (&[mark, codec, array], mut rest) = split_header(record)?.1.split_first_chunk()?;
    let mut next = || {
        let before = rest;
        let mut reader = rmp_serde::Deserializer::new(&mut rest);
        reader.set_max_depth(128);
        IgnoredAny::deserialize(&mut reader).ok()?;
        Some([&[mark, codec], &before[..before.len() - rest.len()]].concat())
    };
    let parts = [next()?, next()?];
    let EntryRecord((), (), [ttl, idle, _], .., tags) =
        Codec::decode(&[&[mark, codec, array, UNIT, UNIT], rest].concat()).ok()?;
    Some((parts, ttl_of(ttl).min(ttl_of(idle)), tags))
}

/// `None` is damage.
fn split_header(mut record: &[u8]) -> Option<(Option<EntryHeader>, &[u8])> {
    const FOUR_ITEMS: u8 = 0x94;
    let has_header = record.first() == Some(&FOUR_ITEMS);
    let header = has_header.then(|| rmp_serde::from_read(&mut record)).transpose().ok()?;
    Some((header, record))
}

/// What the file says of the cache, and a reader that stands before the first entry.
pub(super) fn read<K, V>(file: &File) -> Result<(SavedCache, Reader<'_>), Fault> {
    let mut reader = Reader::new(file)?;
    let Description { key, value, about } = describe(&mut reader)?;
    let (own_key, own_value) = (name_of::<K>(), name_of::<V>());
    if (&key, &value) != (&own_key, &own_value) {
        let (key, value) = (key.escape_debug(), value.escape_debug());
        let cause = format!(
            "the file holds a `Cache<{key}, {value}>`, and this is a `Cache<{own_key}, {own_value}>`"
        );
        return Err(Fault::new(PersistErrorKind::OtherType, cause));
    }
    Ok((about, reader))
}

/// Reads the file from its start, and passes over the entries that are not what they were. An error is the last item.
pub(super) fn entries<K: Hash + Serialize + DeserializeOwned, V: Serialize + DeserializeOwned>(
    file: &File,
) -> impl Iterator<Item = Result<SavedEntry<K, V>, Fault>> {
    let mut state = Some(read::<K, V>(file).map(|(_, reader)| reader));
    let judged = std::iter::from_fn(move || {
        let next = state.take()?.and_then(|mut reader| {
            let entry = reader.next()?.map(decode_entry).transpose()?;
            state = entry.is_some().then_some(Ok(reader));
            Ok(entry)
        });
        next.transpose()
    });
    judged.filter_map(Result::transpose)
}

/// `None` if it decodes, but as a value of another shape or as another key.
fn decode_entry<K: Hash + Serialize + DeserializeOwned, V: Serialize + DeserializeOwned>(
    record: &[u8],
) -> Result<Option<SavedEntry<K, V>>, Fault> {
    let (header, encoded) =
        split_header(record).ok_or_else(|| Fault::damaged("an entry is malformed"))?;
    let identity = header.map(|(shape, key, ..)| Identity { shape, key, source: None });
    let judged = judge(identity, encoded, None, |it: &EntryRecord<K, V>| Some(key_digest(&it.0)));
    let Ok(EntryRecord(key, value, spans, load_nanos, saved, tags)) = judged else {
        return Codec::decode_own::<EntryRecord<K, V>>(encoded).map(|_| None).map_err(|error| {
            let (key, value, cause) = (name_of::<K>(), name_of::<V>(), cause_of(error));
            let cause =
                format!("an entry does not fit today's `{key}` and `{value}` types: {cause}");
            Fault::new(PersistErrorKind::OtherType, cause)
        });
    };
    let mut entry = SavedEntry::new(key, value);
    [entry.ttl, entry.idle, entry.refresh] = spans.map(ttl_of);
    (entry.load_nanos, entry.tags) = (load_nanos, tags);
    if let Some((.., age, stale_for)) = header {
        entry.age = age.map(Duration::from_nanos);
        entry.stale_for = Duration::from_nanos(stale_for);
    }
    let standing = &mut entry.standing;
    (standing.rank, standing.uses, standing.age, standing.is_on_probation) = saved;
    Ok(Some(entry))
}

fn unencodable(error: CodecError) -> Fault {
    Fault::new(
        PersistErrorKind::Encode,
        format_args!("an entry cannot be encoded: {}", cause_of(error)),
    )
}

fn nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}

fn cause_of(error: CodecError) -> String {
    let (CodecError::Encode(cause) | CodecError::Decode { cause, .. }) = error;
    cause
}

fn span(ttl: Ttl) -> Span {
    match ttl {
        Ttl::After(ttl) => ttl.as_nanos().try_into().ok(),
        Ttl::Never => None,
    }
}

fn ttl_of(span: Span) -> Ttl {
    span.map_or(Ttl::Never, |nanos| Duration::from_nanos(nanos).into())
}

/// A type's name without module paths, which change when code is moved or Rust is upgraded.
fn name_of<T>() -> String {
    let mut parts: Vec<_> = type_name::<T>().split("::").collect();
    let last = parts.pop();
    let is_in_name = |c: char| c.is_alphanumeric() || "_{}#".contains(c);
    parts.into_iter().map(|part| part.trim_end_matches(is_in_name)).chain(last).collect()
}

#[test]
fn names_have_no_module_paths() {
    type Nested = (u8, Vec<Option<String>>, [std::sync::Arc<Ttl>; 2]);
    assert_eq!(name_of::<Nested>(), "(u8, Vec<Option<String>>, [Arc<Ttl>; 2])");
}
