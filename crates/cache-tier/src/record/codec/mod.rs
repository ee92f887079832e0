//! Turning serde values into bytes and back, without ever changing them.

mod byte_lists;
mod check;
mod error;
mod packed;
mod reader;
mod round_trip;
mod shape;
#[cfg(test)]
mod tests;
mod unknown;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use check::{Gaps, RAW_JSON, check};
pub use error::CodecError;
use packed::Dialect;
use reader::Rules;
pub use reader::noting_skipped;
pub use round_trip::shape_after_round_trip;
pub use unknown::Decoded;

/// Starts every encoded value. It is no MessagePack or UTF-8, so raw bytes rarely start with it.
const MARK: u8 = 0xc1;

/// How serde values become bytes.
///
/// The bytes start with `C1` and the codec's number, so they [decode](Self::decode) whichever
/// codec is configured later. A value that would not come back the same is refused, and so is one
/// nested more than 100 deep.
///
/// A [`Tiered`](crate::Tiered) stores a digest of each value's shape beside these bytes, so with any codec a value
/// whose type has changed is a miss. Without that, [`decode`](Self::decode) notices a field that is missing, unknown or
/// of another kind, if the codec is self-describing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// Number 1, and the default: compact and self-describing. It keeps NaN, bytes and any map
    /// key. A value that has a `Vec<u8>` of 1 KiB or more gets number 4, in which such a list takes no more room than
    /// its bytes. One that has a `Some` around `None`, `()` or null gets number 5, which tells that from `None`.
    #[default]
    MessagePack,
    /// Number 2: readable. It refuses NaN, infinities, `Some(None)`, `Some(())` and map keys that cannot be text.
    #[cfg(feature = "json")]
    Json,
    /// Number 3: the smallest and fastest, but not self-describing. It cannot decode
    /// `#[serde(tag)]`, `untagged` or `flatten`, and outside a `Tiered` it swaps fields that were reordered.
    /// It decodes at most 256 MiB, and its crate is no longer maintained.
    #[cfg(feature = "bincode")]
    Bincode,
}

impl Codec {
    /// The bytes of `value`.
    ///
    /// # Errors
    ///
    /// If it would not decode to the same value.
    pub fn encode<T: Serialize + ?Sized>(self, value: &T) -> Result<Vec<u8>, CodecError> {
        match self {
            Self::MessagePack => packed::encode(value),
            #[cfg(feature = "json")]
            Self::Json => {
                check(value, Gaps { nested_null: true, non_finite: true })?;
                let mut bytes = started_with(2);
                serde_json::to_writer(&mut bytes, value).map_err(CodecError::from_serializer)?;
                Ok(bytes)
            }
            #[cfg(feature = "bincode")]
            Self::Bincode => {
                check(value, Gaps { nested_null: false, non_finite: false })?;
                let mut bytes = started_with(3);
                let length = bincode::serde::encode_into_std_write(value, &mut bytes, BINCODE);
                if length.map_err(CodecError::from_serializer)? > LARGEST_BINCODE {
                    return Err(CodecError::encoding("bincode holds at most 256 MiB"));
                }
                Ok(bytes)
            }
        }
    }

    /// As [`encode`](Self::encode), and it decodes the bytes once to see that they give `value` back. So it also
    /// refuses a value that an earlier variant of an untagged enum would capture.
    ///
    /// # Errors
    ///
    /// If it would not decode to a value of the same shape.
    pub fn encode_own<T: Serialize + DeserializeOwned>(
        self,
        value: &T,
    ) -> Result<Vec<u8>, CodecError> {
        self.encode_with_shape(value).map(|(bytes, _)| bytes)
    }

    /// As [`encode_own`](Self::encode_own), with the [shape] that the bytes decode to.
    pub(crate) fn encode_with_shape<V: Serialize + DeserializeOwned>(
        self,
        value: &V,
    ) -> Result<(Vec<u8>, u64), CodecError> {
        let bytes = self.encode(value)?;
        let decoded = Self::decode_ignoring_unknown_fields(&bytes);
        let shape = shape_after_round_trip(value, decoded, is_positional(&bytes))?;
        Ok((bytes, shape))
    }

    /// The shape of `value` as it is, which for most types is the one that it decodes to.
    pub(crate) fn shape_of<V: Serialize>(value: &V) -> Option<u64> {
        shape::of(value, false)
    }

    /// The value in `bytes`, if it has the `shape` that it was written with.
    pub(crate) fn decode_with_shape<V: Serialize + DeserializeOwned>(
        bytes: &[u8],
        shape: u64,
    ) -> Result<V, CodecError> {
        let value = Self::decode_ignoring_unknown_fields(bytes)?;
        if shape::of(&value, is_positional(bytes)) != Some(shape) {
            return Err(CodecError::decoding::<V>("it was written as a type of another shape"));
        }
        Ok(value)
    }

    /// The value that any codec encoded as `bytes`.
    ///
    /// # Errors
    ///
    /// If they are not exactly one value of type `T`, or have a field that `T` does not read.
    pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
        read(bytes, true)?.whole()
    }

    /// As [`decode`](Self::decode), but a struct can read a value that has more fields than it.
    ///
    /// # Errors
    ///
    /// If they are not exactly one value of type `T`.
    pub fn decode_ignoring_unknown_fields<T: DeserializeOwned>(
        bytes: &[u8],
    ) -> Result<T, CodecError> {
        read(bytes, false).map(|decoded| decoded.value)
    }

    /// As [`decode`](Self::decode), and it accepts every field that `T` writes and does not read, as with
    /// `#[serde(skip_deserializing)]`. `decode` infers those from the size of the struct, and so misses one that fits in
    /// its padding.
    ///
    /// # Errors
    ///
    /// As for `decode`.
    pub fn decode_own<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
        read(bytes, true)?.whole_but_for_own(|value| read(&packed::encode(value)?, true))
    }
}

#[cfg(any(feature = "json", feature = "bincode"))]
fn started_with(number: u8) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    bytes.extend([MARK, number]);
    bytes
}

fn is_positional(bytes: &[u8]) -> bool {
    bytes.starts_with(&[MARK, 3])
}

fn read<T: DeserializeOwned>(bytes: &[u8], notes_skipped: bool) -> Result<Decoded<T>, CodecError> {
    let rules = |dialect| Rules { dialect, lends: true, notes_skipped };
    match bytes {
        [MARK, 1, payload @ ..] => read_message_pack(payload, rules(Some(Dialect::Plain))),
        [MARK, 4, payload @ ..] => read_message_pack(payload, rules(Some(Dialect::ByteLists))),
        [MARK, 5, payload @ ..] => read_message_pack(payload, rules(Some(Dialect::MarkedOptions))),
        #[cfg(feature = "json")]
        [MARK, 2, payload @ ..] => {
            let mut from = serde_json::Deserializer::from_slice(payload);
            let value = reader::read(&mut from, rules(None));
            let value = value.and_then(|value| from.end().map(|()| value));
            value.map_err(CodecError::from_deserializer::<T>)
        }
        #[cfg(feature = "bincode")]
        [MARK, 3, payload @ ..] => {
            let decoded = bincode::serde::borrow_decode_from_slice::<T, _>(payload, BINCODE);
            let (value, length) = decoded.map_err(CodecError::from_deserializer::<T>)?;
            match payload.len() - length {
                0 => Ok(Decoded::from(value)),
                rest => Err(left_over::<T>(rest)),
            }
        }
        [MARK, number, ..] => Err(CodecError::decoding::<T>(format_args!(
            "it uses codec {number}; 2 needs the feature `json`, 3 `bincode`, and others a later release"
        ))),
        _ => Err(CodecError::decoding::<T>("it was stored as raw bytes")),
    }
}

fn read_message_pack<T: DeserializeOwned>(
    payload: &[u8],
    rules: Rules,
) -> Result<Decoded<T>, CodecError> {
    let attempt = |lends| {
        // The other reader would first copy each string to a buffer of its own.
        let mut from = rmp_serde::Deserializer::from_read_ref(payload).with_human_readable();
        from.set_max_depth(check::DEEPEST + 2);
        reader::read(&mut from, Rules { lends, ..rules }).map(|value| (value, from))
    };
    // Lending comes second, or an untagged enum could take a stored value for an earlier variant, one that
    // accepts only borrowed text.
    let decoded = attempt(false).or_else(|_| attempt(true));
    let (value, mut from) = decoded.map_err(CodecError::from_deserializer::<T>)?;
    match <() as serde::Deserialize>::deserialize(&mut from) {
        Err(rmp_serde::decode::Error::InvalidMarkerRead(_)) => Ok(value),
        _ => Err(left_over::<T>(bytes_after_first_value(payload))),
    }
}

fn left_over<T>(bytes: usize) -> CodecError {
    CodecError::decoding::<T>(format_args!("{bytes} bytes are left over"))
}

/// For MessagePack whose first value has been read once already, and so is not nested too deeply.
fn bytes_after_first_value(mut payload: &[u8]) -> usize {
    _ = rmp_serde::from_read::<_, serde::de::IgnoredAny>(&mut payload);
    payload.len()
}

#[cfg(feature = "bincode")]
const LARGEST_BINCODE: usize = 256 << 20;

/// The limit keeps a wrong length from allocating much. It counts integers at their full width.
#[cfg(feature = "bincode")]
const BINCODE: bincode::config::Configuration<
    bincode::config::LittleEndian,
    bincode::config::Varint,
    bincode::config::Limit<LARGEST_BINCODE>,
> = bincode::config::standard().with_limit();
