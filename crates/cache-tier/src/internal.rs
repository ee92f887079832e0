//! What only the sibling crates need. It is not public API: their versions are pinned to this one's.

use serde::Serialize;

use crate::CodecError;
pub use crate::record::codec::{
    Decoded, Gaps, RAW_JSON, check, noting_skipped, shape_after_round_trip,
};

/// `key` as text that is the same in every run and on every platform, whatever the order of its maps and sets.
///
/// # Errors
///
/// If its `Serialize` fails, or it is nested too deep.
pub fn spell<K: Serialize + ?Sized>(key: &K) -> Result<String, CodecError> {
    crate::tiered::key::text_after("", key)
}
