//! A store in Redis.

use std::path::Path;

use anyhow::{Result, anyhow};
use cache_stack::{RedisStore, Store};
use indicatif::ProgressBar;

use super::item::Item;
use crate::output;

const BATCH: usize = 256;

/// `None` if `target` is no Redis URL.
pub(super) fn open(target: &Path) -> Result<Option<RedisStore>> {
    let Some((scheme, rest)) = target.to_str().and_then(|it| it.split_once("://")) else {
        return Ok(None);
    };
    let scheme = match &*scheme.to_lowercase() {
        "redis" | "valkey" => "redis",
        "rediss" | "valkeys" => "rediss",
        _ => return Ok(None),
    };
    let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (prefixes, others): (Vec<_>, Vec<_>) =
        query.split('&').partition(|it| it.starts_with("prefix="));
    let mut builder = RedisStore::builder(
        format!("{scheme}://{address}?{}", others.join("&")).trim_end_matches('?'),
    );
    for prefix in prefixes {
        builder = builder.prefix(&prefix["prefix=".len()..]);
    }
    if let Some(password) = std::env::var("REDISCLI_AUTH").ok().filter(|it| !it.is_empty()) {
        builder = builder.password(password);
    }
    Ok(Some(builder.timeout(std::time::Duration::from_secs(10)).open()?))
}

/// Visits each entry with its bytes. Returns the keys that were listed and could not be read.
pub(crate) fn each(
    store: &RedisStore,
    bar: &ProgressBar,
    mut visit: impl FnMut(Item, Vec<u8>) -> Result<()>,
) -> Result<Vec<String>> {
    let (keys, mut unread) = (store.keys("").map_err(|error| anyhow!(error))?, Vec::new());
    output::expect(bar, keys.len());
    for keys in keys.chunks(BATCH) {
        let records = store
            .get_many(&keys.iter().map(String::as_str).collect::<Vec<_>>())
            .map_err(|error| anyhow!(error))?;
        for (key, record) in keys.iter().zip(records) {
            match record {
                Some(record) => {
                    visit(Item::new(key.clone(), record.bytes.len(), record.ttl), record.bytes)?;
                }
                None => unread.push(key.clone()),
            }
        }
        bar.inc(keys.len() as u64);
    }
    Ok(unread)
}

pub(crate) fn get(store: &RedisStore, key: &str) -> Result<Option<(Item, Vec<u8>)>> {
    let record = store.get(key).map_err(|error| anyhow!(error))?;
    Ok(record.map(|record| (Item::new(key.into(), record.bytes.len(), record.ttl), record.bytes)))
}

/// Whether `key` has a value that does not match its checksum.
pub(crate) fn is_damaged(store: &RedisStore, key: &str) -> Result<bool> {
    let before = store.stats().damaged;
    Ok(get(store, key)?.is_none() && store.stats().damaged > before)
}
