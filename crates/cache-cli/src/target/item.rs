//! An entry as the commands show it.

use std::time::SystemTime;

use cache_stack::{Entry, FileInfo, Ttl};
use serde::{Serialize, Serializer};

use crate::output;

/// All of an entry but its value.
#[derive(Serialize)]
pub(crate) struct Item {
    pub(crate) key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_json: Option<String>,
    pub(crate) version: u32,
    pub(crate) bytes: u64,
    #[serde(serialize_with = "as_time")]
    pub(crate) created: Option<SystemTime>,
    #[serde(serialize_with = "as_time")]
    pub(crate) used: Option<SystemTime>,
    #[serde(rename = "ttl_seconds", serialize_with = "as_seconds")]
    pub(crate) ttl: Ttl,
    /// If not, the `ttl` of a program that reads it applies too.
    #[serde(skip)]
    pub(crate) has_own_ttl: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hits: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) tags: Vec<String>,
    /// One of its tags has been invalidated, so it only takes up room.
    #[serde(skip)]
    pub(crate) is_invalidated: bool,
}

#[expect(clippy::ref_option, reason = "serde passes the field by reference")]
fn as_time<S: Serializer>(time: &Option<SystemTime>, to: S) -> Result<S::Ok, S::Error> {
    time.map(output::time).serialize(to)
}

fn as_seconds<S: Serializer>(ttl: &Ttl, to: S) -> Result<S::Ok, S::Error> {
    match ttl {
        Ttl::After(left) => to.serialize_f64(left.as_secs_f64()),
        Ttl::Never => to.serialize_none(),
    }
}

impl From<&FileInfo> for Item {
    fn from(info: &FileInfo) -> Self {
        Self {
            version: info.version,
            bytes: info.value_bytes,
            has_own_ttl: info.has_own_ttl,
            created: Some(info.created_at),
            used: Some(info.used_at),
            ..Self::new(info.key.clone(), 0, info.ttl)
        }
    }
}

impl From<&Entry> for Item {
    fn from(entry: &Entry) -> Self {
        let info = entry.info();
        Self {
            key_json: info.key.json().map(String::from),
            version: info.version,
            bytes: entry.json().map_or(entry.bytes().len(), str::len) as u64,
            has_own_ttl: info.has_own_ttl,
            created: Some(info.created_at),
            used: info.last_hit_at.or(Some(info.created_at)),
            hits: Some(info.hits),
            ..Self::new(info.key.hash().into(), 0, info.ttl)
        }
    }
}

impl Item {
    /// For a target that keeps no versions, times or hits.
    pub(super) fn new(key: String, bytes: usize, ttl: Ttl) -> Self {
        let (created, used, tags) = (None, None, Vec::new());
        Self {
            key,
            key_json: None,
            version: 0,
            bytes: bytes as u64,
            created,
            used,
            ttl,
            has_own_ttl: ttl != Ttl::Never,
            hits: None,
            tags,
            is_invalidated: false,
        }
    }
}
