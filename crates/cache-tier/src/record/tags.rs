//! The stored form of a tagged entry.
//!
//! It is `C3`, a kind, the number of tags, each tag after its length, the stamp, and the rest of the entry.
//! Numbers are little-endian `u32`s.

use super::position::Position;

const TAGGED: u8 = 0xC3;
const BY_LOG: u8 = 1;
const BY_VERSIONS: u8 = 2;

pub(crate) type Version = [u8; 16];

/// What a reader needs to tell whether a tag was invalidated after the value was computed.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Stamp {
    /// Where the store's tag log ended before then.
    Log(Position),
    /// The version of each tag.
    Versions(Vec<Version>),
}

pub(crate) fn is_tagged(stored: &[u8]) -> bool {
    stored.first() == Some(&TAGGED)
}

/// The start of an entry that has `tags`.
pub(crate) fn prefix(tags: &[String], stamp: &Stamp) -> Result<Vec<u8>, &'static str> {
    let number = |number: usize| {
        u32::try_from(number).map(u32::to_le_bytes).or(Err("a tag is longer than 4 GiB"))
    };
    let (kind, stamp) = match stamp {
        Stamp::Log(position) => (BY_LOG, position.to_bytes().to_vec()),
        Stamp::Versions(versions) => (BY_VERSIONS, versions.concat()),
    };
    let mut stored = vec![TAGGED, kind];
    stored.extend(number(tags.len())?);
    for tag in tags {
        stored.extend(number(tag.len())?);
        stored.extend_from_slice(tag.as_bytes());
    }
    stored.extend(stamp);
    Ok(stored)
}

/// The tags, the stamp and the rest, or `None` if the bytes are damaged.
pub(crate) fn open(stored: &[u8]) -> Option<(Vec<String>, Stamp, &[u8])> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_reads_back_and_no_part_of_one_does() {
        let tags = vec!["user:7".to_owned(), String::new()];
        let position = Position::new(u128::MAX, &[1]);
        for stamp in [Stamp::Log(position), Stamp::Versions(vec![[1; 16], [2; 16]])] {
            let stored = [prefix(&tags, &stamp).unwrap(), b"v".into()].concat();
            assert_eq!(open(&stored), Some((tags.clone(), stamp, &b"v"[..])));
            assert!((0..stored.len() - 1).all(|length| open(&stored[..length]).is_none()));
        }
    }
}
