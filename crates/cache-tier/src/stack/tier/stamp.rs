//! The stored form of a tagged entry.
//!
//! It is `C3`, a kind, the number of tags, each tag after its length, the stamp, and the encoded value.
//! Numbers are little-endian `u32`s. An untagged entry is the encoded value alone.

use super::position::Position;

const TAGGED: u8 = 0xC3;
const BY_LOG: u8 = 1;
const BY_VERSIONS: u8 = 2;

pub(super) type Version = [u8; 16];

/// What a reader needs to tell whether a tag was invalidated after the value was computed.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Stamp {
    /// Where the store's tag log ended before then.
    Log(Position),
    /// The version of each tag.
    Versions(Vec<Version>),
}

pub(super) fn is_tagged(stored: &[u8]) -> bool {
    stored.first() == Some(&TAGGED)
}

/// `None` if a tag, or their number, needs more than 32 bits.
pub(super) fn seal(tags: &[String], stamp: &Stamp, value: &[u8]) -> Option<Vec<u8>> {
    let number = |number: usize| u32::try_from(number).ok().map(u32::to_le_bytes);
    let (kind, stamp) = match stamp {
        Stamp::Log(position) => (BY_LOG, position.to_bytes()),
        Stamp::Versions(versions) => (BY_VERSIONS, versions.concat()),
    };
    let mut stored = vec![TAGGED, kind];
    stored.extend(number(tags.len())?);
    for tag in tags {
        stored.extend(number(tag.len())?);
        stored.extend_from_slice(tag.as_bytes());
    }
    Some([&stored, &stamp, value].concat())
}

/// The tags, the stamp and the encoded value, or `None` if the bytes are damaged.
pub(super) fn open(stored: &[u8]) -> Option<(Vec<String>, Stamp, &[u8])> {
    fn take<'a>(bytes: &mut &'a [u8], length: usize) -> Option<&'a [u8]> {
        let taken;
        (taken, *bytes) = bytes.split_at_checked(length)?;
        Some(taken)
    }
    fn number(bytes: &mut &[u8]) -> Option<usize> {
        u32::from_le_bytes(take(bytes, 4)?.try_into().ok()?).try_into().ok()
    }

    let (&[TAGGED, kind], mut rest) = stored.split_first_chunk()? else { return None };
    let mut tags = Vec::new();
    for _ in 0..number(&mut rest)? {
        let length = number(&mut rest)?;
        tags.push(String::from_utf8(take(&mut rest, length)?.to_vec()).ok()?);
    }
    match kind {
        BY_LOG => {
            Position::parse(rest).map(|(position, value)| (tags, Stamp::Log(position), value))
        }
        BY_VERSIONS => {
            let versions = tags.iter().map(|_| take(&mut rest, 16)?.try_into().ok());
            let stamp = Stamp::Versions(versions.collect::<Option<_>>()?);
            Some((tags, stamp, rest))
        }
        _ => None,
    }
}

/// The tags of bytes that [`Tiered`](crate::Tiered) has stored, and the [encoded](crate::Codec) value in them.
/// `None` if they are damaged. It does not say whether a tag has been invalidated since.
///
/// ```
/// let stored = cache_tier::Codec::default().encode("no tags")?;
/// assert_eq!(cache_tier::untagged(&stored), Some((vec![], &stored[..])));
/// # Ok::<(), cache_tier::CodecError>(())
/// ```
pub fn untagged(stored: &[u8]) -> Option<(Vec<String>, &[u8])> {
    if is_tagged(stored) {
        open(stored).map(|(tags, _, value)| (tags, value))
    } else {
        Some((Vec::new(), stored))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store_kit::LogRecord;

    #[test]
    fn a_stamp_reads_back_and_no_part_of_one_does() {
        let tags = vec!["user:7".to_owned(), String::new()];
        let position = Position::of(&LogRecord::new(u128::MAX, vec![1]));
        for stamp in [Stamp::Log(position), Stamp::Versions(vec![[1; 16], [2; 16]])] {
            let stored = seal(&tags, &stamp, b"v").unwrap();
            assert_eq!(open(&stored), Some((tags.clone(), stamp, &b"v"[..])));
            assert!((0..stored.len() - 1).all(|length| open(&stored[..length]).is_none()));
        }
    }
}
