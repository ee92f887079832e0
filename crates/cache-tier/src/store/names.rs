//! Making names, and showing them.

use std::hash::{BuildHasher, RandomState};

/// Names an entry in an error or a log line without giving its key away: the key's XXH3-128 in hex, which is
/// also the name of its file in a disk cache.
pub fn entry_id(key: &str) -> String {
    format!("{:032x}", xxhash_rust::xxh3::xxh3_128(key.as_bytes()))
}

/// Escapes `text` to be one part of a name whose parts are joined by colons.
pub fn without_colons(text: &str) -> String {
    text.replace('%', "%25").replace(':', "%3A")
}

/// A random number that no other call or process gets, not even a child that was forked.
pub fn unique() -> u128 {
    let process = std::process::id();
    let half = || u128::from(RandomState::new().hash_one(process));
    half() << 64 | half()
}

/// Eight random bytes. Alone they are a log's record that says nothing.
pub(crate) fn nonce() -> [u8; 8] {
    xxhash_rust::xxh3::xxh3_64(&unique().to_le_bytes()).to_le_bytes()
}
