//! Judging, when a value is written, whether what it decodes to is that value.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Codec, CodecError, packed, shape};

/// Trying a field costs a round trip of the whole value.
const MOST_TRIED: usize = 64;

/// The name of a struct, and of one of its fields.
type Field = (&'static str, String);

/// The shape of `decoded`, which is what `value` came back as.
///
/// # Errors
///
/// If that is not the shape of `value`, but for fields that the type writes and does not read.
pub fn shape_after_round_trip<T: Serialize + DeserializeOwned>(
    value: &T,
    decoded: Result<T, CodecError>,
    is_positional: bool,
) -> Result<u64, CodecError> {
    let decoded = decoded.map_err(|error| {
        let (CodecError::Encode(cause) | CodecError::Decode { cause, .. }) = error;
        CodecError::encoding(format_args!("it could not be read back: {cause}"))
    })?;
    let is_faithful = |&found: &u64| {
        shape::of(value, is_positional) == Some(found)
            || !is_positional && differs_only_in_unread_fields(value, &decoded, found)
    };
    shape::of(&decoded, is_positional).filter(is_faithful).ok_or_else(|| {
        CodecError::encoding(
            "it would be read back as another value, as when an earlier variant of an untagged enum fits it",
        )
    })
}

/// Serde does not say which fields have `skip_deserializing`, and inside `flatten` or a tagged enum a deserializer
/// cannot see them being skipped. But such a field is one that can hold nonsense with no effect.
fn differs_only_in_unread_fields<T: Serialize + DeserializeOwned>(
    value: &T,
    decoded: &T,
    decoded_shape: u64,
) -> bool {
    let written = fields_of(value);
    let is_unread = |(owner, name): &Field| {
        let spoiled = packed::with_nonsense_in(value, owner, name);
        spoiled.is_ok_and(|bytes| Codec::decode_with_shape::<T>(&bytes, decoded_shape).is_ok())
    };
    let unread: Vec<Field> = (fields_of(decoded).into_iter())
        .filter(|(field, digest)| written.get(field) != Some(digest))
        .map(|(field, _)| field)
        .take(MOST_TRIED)
        .filter(is_unread)
        .collect();
    let if_read = |owner, name: &str, digest| {
        if unread.iter().any(|it| it.0 == owner && it.1 == name) { 0 } else { digest }
    };
    shape::with_fields(value, &if_read) == shape::with_fields(decoded, &if_read)
}

/// Each field, with the sum of its digests wherever it occurs in `value`.
fn fields_of<T: Serialize>(value: &T) -> BTreeMap<Field, u64> {
    let fields = RefCell::new(BTreeMap::new());
    shape::with_fields(value, &|owner, name, digest| {
        let mut fields = fields.borrow_mut();
        let sum: &mut u64 = fields.entry((owner, name.into())).or_default();
        *sum = sum.wrapping_add(digest);
        digest
    });
    fields.into_inner()
}
