//! What is stored with a value, and the codecs that turn values into bytes.
//!
//! A stored entry is its [tags](tags) if it has any, a [header](header), and the encoded value.

pub(crate) mod codec;
pub(crate) mod header;
pub(crate) mod position;
pub(crate) mod tags;

pub use codec::{Codec, CodecError};

/// The tags of bytes that [`Tiered`](crate::Tiered) has stored, and the [encoded](Codec) value in them.
/// `None` if they are damaged. It does not say whether a tag has been invalidated since.
///
/// ```
/// let stored = cache_tier::Codec::default().encode("no tags")?;
/// assert_eq!(cache_tier::untagged(&stored), Some((vec![], &stored[..])));
/// # Ok::<(), cache_tier::CodecError>(())
/// ```
pub fn untagged(stored: &[u8]) -> Option<(Vec<String>, &[u8])> {
    let (tags, rest) = if tags::is_tagged(stored) {
        tags::open(stored).map(|(tags, _, rest)| (tags, rest))?
    } else {
        (Vec::new(), stored)
    };
    Some((tags, header::Header::split(rest)?.1))
}
