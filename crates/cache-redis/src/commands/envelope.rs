//! What a Redis value holds: `C2`, the format's number, a checksum, the TTL as written, the bytes.

use std::time::Duration;

use cache_core::Ttl;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const START: [u8; 2] = [0xc2, 1];
/// Redis refuses a deadline that overflows; this is over 30,000 years.
pub(super) const LONGEST_MILLIS: u64 = 1 << 50;

/// Rounded down, so that nothing outlives its TTL. `None` is no deadline.
pub(super) fn millis(ttl: Ttl) -> Option<u64> {
    let Ttl::After(ttl) = ttl else { return None };
    ttl.as_millis().try_into().ok().filter(|&millis| millis < LONGEST_MILLIS)
}

fn checksum(key: &str, rest: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(rest, xxh3_64(key.as_bytes())).to_le_bytes()
}

pub(super) fn seal(key: &str, bytes: &[u8], millis: Option<u64>) -> Vec<u8> {
    let mut sealed =
        [&START[..], &[0; 8], &millis.unwrap_or(u64::MAX).to_le_bytes(), bytes].concat();
    let checksum = checksum(key, &sealed[10..]);
    sealed[2..10].copy_from_slice(&checksum);
    sealed
}

/// The bytes and the TTL that they were written with, if they are whole and are this key's.
pub(super) fn open(key: &str, mut sealed: Vec<u8>) -> Option<(Vec<u8>, Ttl)> {
    let (expected, rest) = sealed.strip_prefix(&START)?.split_first_chunk()?;
    let millis =
        u64::from_le_bytes(*rest.first_chunk().filter(|_| checksum(key, rest) == *expected)?);
    let ttl = match millis {
        u64::MAX => Ttl::Never,
        ..LONGEST_MILLIS => Duration::from_millis(millis).into(),
        _ => return None,
    };
    sealed.drain(..18);
    Some((sealed, ttl))
}

/// What a value starts with while it has permits.
const BEFORE_ENTRY: u8 = 0xC4;
pub(super) const WITHOUT_ENTRY: u8 = 0xC6;

/// The entry in a value, or `None` if it has only permits.
pub(super) fn without_permits(mut value: Vec<u8>) -> Option<Vec<u8>> {
    match value[..] {
        [WITHOUT_ENTRY, ..] => return None,
        [BEFORE_ENTRY, count, ..] => {
            _ = value.drain(..value.len().min(2 + 16 * usize::from(count)));
        }
        _ => {}
    }
    Some(value)
}

#[test]
fn a_ttl_that_no_writer_gives_is_damage() {
    let ttl = |millis| open("k", seal("k", b"value", Some(millis))).map(|(_, ttl)| ttl);
    assert_eq!(ttl(LONGEST_MILLIS - 1), Some(Duration::from_millis(LONGEST_MILLIS - 1).into()));
    assert_eq!((ttl(LONGEST_MILLIS), ttl(u64::MAX - 1)), (None, None));
}
