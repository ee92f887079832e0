//! What a stored value says of itself: whose it is, and how old.
//!
//! The header is `C7` and a MessagePack array. `docs/formats.md` lists its items.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use cache_core::Ttl;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::codec::{Codec, CodecError};

const MARK: u8 = 0xC7;

/// Whose value it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    /// A digest of what serde sees of the value besides its data.
    pub(crate) shape: u64,
    /// See [`key_digest`].
    pub(crate) key: u64,
    /// A digest of the code that computed it, if that is a memoized function without a version.
    pub(crate) source: Option<u64>,
}

/// Why a stored value is not the one that a reader wants.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Mismatch {
    Key,
    Source,
    Type(CodecError),
}

/// The value in `encoded`, if it has the shape that it was written with, and is of the reader's `source` and `key`.
/// Where the reader names neither, any will do. A value without an identity is from an earlier release, and only has to
/// decode.
pub(crate) fn judge<V: Serialize + DeserializeOwned>(
    identity: Option<Identity>,
    encoded: &[u8],
    source: Option<u64>,
    key: impl FnOnce(&V) -> Option<u64>,
) -> Result<V, Mismatch> {
    let Some(identity) = identity else {
        return Codec::decode_own(encoded).map_err(Mismatch::Type);
    };
    if source.is_some() && source != identity.source {
        return Err(Mismatch::Source);
    }
    let value = Codec::decode_with_shape(encoded, identity.shape).map_err(Mismatch::Type)?;
    if key(&value).is_some_and(|key| key != identity.key) { Err(Mismatch::Key) } else { Ok(value) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) identity: Identity,
    /// How long after its load the value is fresh.
    pub(crate) ttl: Ttl,
    /// The write named that lifetime, so no reader's default shortens it.
    pub(crate) is_own_ttl: bool,
    /// At the time of the write: how long ago the value was loaded, and was last known to be current.
    pub(crate) age: Duration,
    pub(crate) checked_ago: Duration,
    /// For a store that does not tell ages.
    pub(crate) written: Option<Written>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Written {
    /// The lifetime that the store was given, less which the time left is the time since.
    pub(crate) kept_for: Duration,
    /// Since 1970, by the writer's clock. It serves only where the time left tells nothing.
    pub(crate) at: Duration,
}

type Items = (u64, u64, Option<u64>, Option<u64>, bool, u64, u64, Option<(u64, u64)>);

/// Ages are rounded up and lifetimes down, so that nothing outlives its time.
fn micros(span: Duration, is_age: bool) -> u64 {
    let micros = if is_age { span.as_nanos().div_ceil(1_000) } else { span.as_micros() };
    micros.try_into().unwrap_or(u64::MAX)
}

impl Header {
    pub(crate) fn write_to(&self, bytes: &mut Vec<u8>) {
        let Identity { shape, key, source } = self.identity;
        let ttl = if let Ttl::After(ttl) = self.ttl { Some(micros(ttl, false)) } else { None };
        let [age, checked_ago] = [self.age, self.checked_ago].map(|span| micros(span, true));
        let written = self.written.map(|it| (micros(it.kept_for, true), micros(it.at, false)));
        let items: Items = (shape, key, source, ttl, self.is_own_ttl, age, checked_ago, written);
        bytes.push(MARK);
        // Numbers always encode, and a `Vec` takes all that it is given.
        _ = rmp_serde::encode::write(bytes, &items);
    }

    /// The header if there is one, and what follows it. `None` is damage.
    pub(crate) fn split(bytes: &[u8]) -> Option<(Option<Self>, &[u8])> {
        let Some(mut rest) = bytes.strip_prefix(&[MARK]) else { return Some((None, bytes)) };
        let (shape, key, source, ttl, is_own_ttl, age, checked_ago, written): Items =
            rmp_serde::from_read(&mut rest).ok()?;
        let span = Duration::from_micros;
        let header = Self {
            identity: Identity { shape, key, source },
            ttl: ttl.map_or(Ttl::Never, |ttl| span(ttl).into()),
            is_own_ttl,
            age: span(age),
            checked_ago: span(checked_ago),
            written: written
                .map(|(kept_for, at)| Written { kept_for: span(kept_for), at: span(at) }),
        };
        Some((Some(header), rest))
    }
}

/// A digest of what the key's `Hash` writes. Unequal keys that serialize alike differ in it.
pub(crate) fn key_digest<K: Hash + ?Sized>(key: &K) -> u64 {
    let mut hasher = PortableHasher(0);
    key.hash(&mut hasher);
    hasher.finish()
}

/// It has no random seed, and takes a number alike on every processor.
struct PortableHasher(u64);

macro_rules! numbers {
    ($($method:ident($type:ty as $stored:ty))*) => {$(
        fn $method(&mut self, number: $type) {
            self.write(&(number as $stored).to_le_bytes());
        }
    )*};
}

impl Hasher for PortableHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    fn finish(&self) -> u64 {
        self.0
    }

    numbers! {
        write_u16(u16 as u16) write_u32(u32 as u32) write_u64(u64 as u64) write_u128(u128 as u128)
        write_usize(usize as u64) write_isize(isize as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_reads_back_and_no_part_of_one_does() {
        let second = Duration::from_secs(1);
        let header = Header {
            identity: Identity { shape: u64::MAX, key: 7, source: Some(8) },
            ttl: second.into(),
            is_own_ttl: true,
            age: 2 * second,
            checked_ago: 3 * second,
            written: Some(Written { kept_for: 4 * second, at: 5 * second }),
        };
        let mut bytes = Vec::new();
        header.write_to(&mut bytes);
        assert!((1..bytes.len()).all(|length| Header::split(&bytes[..length]).is_none()));
        bytes.push(b'v');
        assert_eq!(Header::split(&bytes), Some((Some(header), &b"v"[..])));
    }
}
