//! The values that `Tiered` and `#[memoize]` store, which to this cache are raw bytes.

use cache_tier::{Codec, untagged};

use crate::data::{self, Data, Style};

const MESSAGE_PACK: [u8; 2] = [0xc1, 1];
const MARKED_OPTIONS: [u8; 2] = [0xc1, 5];
const JSON: [u8; 2] = [0xc1, 2];

/// The bytes up to and including the codec's number, and the value as JSON, if it has that form.
pub(super) fn split(stored: &[u8]) -> Option<(&[u8], Data)> {
    let (_, value) = untagged(stored)?;
    let data = match value.split_first_chunk()? {
        (&MESSAGE_PACK | &MARKED_OPTIONS, _) => Codec::decode(value).ok()?,
        (&JSON, text) => data::parse(text).ok()?,
        _ => return None,
    };
    Some((&stored[..stored.len() - value.len() + 2], data))
}

pub(super) fn join(header: &[u8], data: &Data) -> Option<Vec<u8>> {
    Some(match *header.last_chunk()? {
        MESSAGE_PACK => [header, &Codec::MessagePack.encode(data).ok()?[2..]].concat(),
        JSON => [header, data.print(Style::Compact).as_bytes()].concat(),
        _ => return None,
    })
}
