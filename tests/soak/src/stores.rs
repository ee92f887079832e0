//! The caches that all workers share.

use std::path::Path;
use std::time::Duration;

use cache_stack::{DiskCache, DiskError, Key, RedisStore, TokenCache, TokenError};

pub(crate) const MOST_ENTRIES: usize = 100;
pub(crate) const MOST_BYTES: u64 = 150_000;

pub(crate) const DISK: &str = "disk";
/// It has limits, and its rows are damaged.
pub(crate) const LIMITED: &str = "limited.db";
/// Its file is damaged, beneath SQLite.
pub(crate) const FRAGILE: &str = "fragile.db";
/// Nothing is evicted or damaged, so every acknowledged write must stay.
pub(crate) const LEDGER: &str = "ledger.db";

/// Saved memory caches. Kills must leave the first whole, and the second is damaged.
pub(crate) const SAVED: &str = "saved";
pub(crate) const SAVED_FRAGILE: &str = "saved.fragile";

pub(crate) fn disk(dir: &Path, compress: bool) -> Result<DiskCache, DiskError> {
    DiskCache::builder()
        .compress(compress)
        .dir(dir.join(DISK))
        .max_entries(MOST_ENTRIES)
        .max_bytes(MOST_BYTES)
        .open()
}

pub(crate) fn database(dir: &Path, name: &str) -> Result<TokenCache, TokenError> {
    let builder = TokenCache::builder()
        .path(dir.join(name))
        .busy_timeout(Duration::from_secs(1))
        .lock_timeout(Duration::from_secs(1));
    if name == LIMITED {
        builder.max_entries(MOST_ENTRIES).max_bytes(MOST_BYTES / 4)
    } else {
        builder
    }
    .open()
}

/// Half of the ledger's keys have JSON that is long enough to be compressed.
pub(crate) fn ledger_key(hash: &str) -> Key {
    Key::new(hash).with_json(if hash < "8" { hash.repeat(5) } else { String::new() })
}

pub(crate) fn redis(url: &str) -> RedisStore {
    let brief = Duration::from_millis(200);
    RedisStore::builder(url).cooldown(brief).leases(brief).open().unwrap()
}
