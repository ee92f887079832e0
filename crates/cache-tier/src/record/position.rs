//! A place in a log.

use xxhash_rust::xxh3::xxh3_64;

/// One record of a log. Every message has random bytes, so the digest tells it from a record with the same
/// index in a log that was lost and made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) index: u128,
    digest: u64,
}

impl Position {
    /// The end of a log that has no record, in a store that this process cannot write.
    pub(crate) const OF_EMPTY_LOG: Self = Self { index: 0, digest: 0 };

    pub(crate) fn new(index: u128, message: &[u8]) -> Self {
        Self { index, digest: xxh3_64(message) }
    }

    pub(crate) fn to_bytes(self) -> [u8; 24] {
        let mut bytes = [0; 24];
        bytes[..16].copy_from_slice(&self.index.to_le_bytes());
        bytes[16..].copy_from_slice(&self.digest.to_le_bytes());
        bytes
    }

    /// Also gives the bytes that follow it.
    pub(crate) fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (index, rest) = bytes.split_first_chunk()?;
        let (digest, rest) = rest.split_first_chunk()?;
        Some((
            Self { index: u128::from_le_bytes(*index), digest: u64::from_le_bytes(*digest) },
            rest,
        ))
    }
}
