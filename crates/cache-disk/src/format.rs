//! An entry's file: a header, the key, the value. `docs/formats.md` has the layout.

use std::io::{self, Read};

use cache_tier::store_kit::Timestamp;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const MAGIC: [u8; 4] = *b"CSDE";
const PLAIN: u16 = 1;
const COMPRESSED: u16 = 3;
/// The current format, in which the top bits of the key's length are flags.
const FLAGGED: u16 = 4;
const IS_COMPRESSED: u32 = 1 << 30;
const HAS_OWN_TTL: u32 = 1 << 31;
const FLAGS: u32 = IS_COMPRESSED | HAS_OWN_TTL;
const FIXED: usize = 56;
const CHECKED: usize = FIXED - 8;
pub(crate) const LONGEST_KEY: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) key: String,
    /// The user's, not the format's.
    pub(crate) version: u32,
    pub(crate) written: Timestamp,
    pub(crate) deadline: Timestamp,
    /// The write named its lifetime, so a reader's `ttl` does not apply.
    pub(crate) has_own_ttl: bool,
    /// This and the checksum are of the value as it is stored.
    pub(crate) value_len: u64,
    pub(crate) value_checksum: u64,
    /// Set if the value is compressed: its length before that.
    pub(crate) plain_len: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Damaged,
    /// It does not start as an entry does. Only its name suggests that it is one.
    Foreign,
    /// A later release wrote it, or it is compressed and the feature `zstd` is off.
    Newer,
}

/// The bytes before the value.
pub(crate) fn head_len(key: &str, is_compressed: bool) -> u64 {
    (FIXED + key.len() + if is_compressed { 8 } else { 0 }) as u64
}

fn checksum(fixed: &[u8], rest: &[u8]) -> u64 {
    xxh3_64_with_seed(&fixed[..CHECKED], xxh3_64(rest))
}

impl Header {
    pub(crate) fn len(&self) -> u64 {
        head_len(&self.key, self.plain_len.is_some())
    }

    pub(crate) fn file_len(&self) -> u64 {
        self.len() + self.value_len
    }

    /// The length of the value that a read gives.
    pub(crate) fn full_len(&self) -> u64 {
        self.plain_len.unwrap_or(self.value_len)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(FIXED + self.key.len());
        let flags = self.plain_len.map_or(0, |_| IS_COMPRESSED)
            | if self.has_own_ttl { HAS_OWN_TTL } else { 0 };
        bytes.extend(MAGIC);
        bytes.extend([FLAGGED, !FLAGGED].map(u16::to_le_bytes).as_flattened());
        bytes.extend(
            [self.version, self.key.len() as u32 | flags].map(u32::to_le_bytes).as_flattened(),
        );
        let words = [self.written.0, self.deadline.0, self.value_len, self.value_checksum];
        bytes.extend(words.map(u64::to_le_bytes).as_flattened());
        bytes.extend([0; 8]);
        bytes.extend(self.key.as_bytes());
        bytes.extend(self.plain_len.iter().flat_map(|len| len.to_le_bytes()));
        let checksum = checksum(&bytes, &bytes[FIXED..]);
        bytes[CHECKED..FIXED].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Reads up to the value, from a file of `file_len` bytes.
    pub(crate) fn read(
        from: &mut impl Read,
        file_len: u64,
    ) -> io::Result<Result<Self, Unreadable>> {
        match Self::parse(from, file_len) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Ok(Err(Unreadable::Damaged))
            }
            other => other,
        }
    }

    fn parse(from: &mut impl Read, file_len: u64) -> io::Result<Result<Self, Unreadable>> {
        let mut fixed = [0; FIXED];
        if file_len < 8 {
            return Ok(Err(Unreadable::Foreign));
        }
        from.read_exact(&mut fixed[..8])?;
        // The complement tells a later format from a flipped bit.
        let (format, complement) = (number(&fixed[4..6]) as u16, number(&fixed[6..8]) as u16);
        let expected = MAGIC.into_iter().chain((!complement).to_le_bytes());
        match expected.zip(fixed).filter(|(expected, found)| expected != found).count() {
            0 if format >= PLAIN => {}
            0 | 1 => return Ok(Err(Unreadable::Damaged)),
            _ => return Ok(Err(Unreadable::Foreign)),
        }
        if ![PLAIN, COMPRESSED, FLAGGED].contains(&format) {
            return Ok(Err(Unreadable::Newer));
        }
        from.read_exact(&mut fixed[8..])?;
        let [version, flagged_len] = [8, 12].map(|at| number(&fixed[at..at + 4]) as u32);
        let [written, deadline, value_len, value_checksum, expected] =
            [16, 24, 32, 40, 48].map(|at| number(&fixed[at..at + 8]));
        let key_len = u64::from(flagged_len & !FLAGS);
        let is_compressed = format == COMPRESSED || flagged_len & IS_COMPRESSED != 0;
        if key_len > LONGEST_KEY as u64
            || value_len.checked_add(head_len("", is_compressed) + key_len) != Some(file_len)
        {
            return Ok(Err(Unreadable::Damaged));
        }
        let mut key = vec![0; key_len as usize + if is_compressed { 8 } else { 0 }];
        from.read_exact(&mut key)?;
        let is_whole = checksum(&fixed, &key) == expected;
        let plain_len = is_compressed.then(|| number(&key.split_off(key_len as usize)));
        let Some(key) = String::from_utf8(key).ok().filter(|_| is_whole) else {
            return Ok(Err(Unreadable::Damaged));
        };
        if is_compressed && !cfg!(feature = "zstd") {
            return Ok(Err(Unreadable::Newer));
        }
        let deadline = Timestamp(deadline);
        let has_own_ttl = match format {
            FLAGGED => flagged_len & HAS_OWN_TTL != 0,
            _ => deadline != Timestamp::NEVER,
        };
        let written = Timestamp(written);
        Ok(Ok(Self {
            key,
            version,
            written,
            deadline,
            has_own_ttl,
            value_len,
            value_checksum,
            plain_len,
        }))
    }
}

/// The key of a file whose header may be being rewritten.
pub(crate) fn unchecked_key(from: &mut impl Read) -> Option<String> {
    let mut fixed = [0; FIXED];
    from.read_exact(&mut fixed).ok()?;
    let len = (u32::from_le_bytes(*fixed[12..].first_chunk()?) & !FLAGS) as usize;
    let mut key = vec![0; (len <= LONGEST_KEY).then_some(len)?];
    from.read_exact(&mut key).ok()?;
    String::from_utf8(key).ok()
}

/// Reads a little-endian integer of up to 8 bytes.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}
