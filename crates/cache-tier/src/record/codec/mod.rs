//! Turning serde values into bytes and back, without ever changing them.

mod byte_lists;
mod packed;
mod strict;
mod vet;

use serde::Serialize;
use serde::de::DeserializeOwned;

use packed::Packed;
pub use strict::strictly;
use strict::{Format, Rules, Unknown};
pub use vet::{Gaps, vet};

/// Starts every encoded value. It is no MessagePack or UTF-8, so raw bytes rarely start with it.
const MARK: u8 = 0xc1;

/// How serde values become bytes.
///
/// The bytes start with `C1` and the codec's number, so they [decode](Self::decode) whichever
/// codec is configured later. A value that would not come back the same is refused, and so is one
/// nested more than 100 deep.
///
/// The self-describing codecs notice when a type has changed since its value was stored: a field
/// that is missing, unknown or of another kind is an error. They cannot notice a change of
/// meaning, or a new field that is optional; give the store a new version for those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// Number 1, and the default: compact and self-describing. It keeps NaN, bytes and any map
    /// key. It refuses `Some(None)` and `Some(())`, which would come back as `None`. A value that has a
    /// `Vec<u8>` of 1 KiB or more gets number 4, in which such a list takes no more room than its bytes.
    #[default]
    MessagePack,
    /// Number 2: readable. It also refuses NaN, infinities and map keys that cannot be text.
    #[cfg(feature = "json")]
    Json,
    /// Number 3: the smallest and fastest, but not self-describing. It cannot decode
    /// `#[serde(tag)]`, `untagged` or `flatten`, and silently swaps fields that were reordered.
    /// It decodes at most 256 MiB, and its crate is no longer maintained.
    #[cfg(feature = "bincode")]
    Bincode,
}

/// Why a value could not be encoded or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodecError {
    /// The value has no faithful form in this codec, or its `Serialize` failed.
    #[error("cannot encode the value: {0}")]
    Encode(String),
    /// The bytes are not a value of the type asked for.
    #[error("the stored value is not a `{type_name}`: {cause}")]
    #[non_exhaustive]
    Decode {
        /// The type asked for.
        type_name: &'static str,
        /// What did not fit.
        cause: String,
    },
}

impl CodecError {
    #[doc(hidden)]
    pub fn encoding(cause: impl std::fmt::Display) -> Self {
        Self::Encode(cause.to_string())
    }

    #[doc(hidden)]
    pub fn decoding<T>(cause: impl std::fmt::Display) -> Self {
        Self::Decode { type_name: std::any::type_name::<T>(), cause: cause.to_string() }
    }
}

impl Codec {
    /// The bytes of `value`.
    ///
    /// # Errors
    ///
    /// If it would not decode to the same value.
    pub fn encode<T: Serialize + ?Sized>(self, value: &T) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::with_capacity(128);
        match self {
            Self::MessagePack => {
                let listed =
                    vet::bytes_in_long_lists(value, Gaps { nested_null: true, non_finite: false })?;
                bytes.reserve(listed + listed.min(1 << 10));
                bytes.extend([MARK, if listed == 0 { 1 } else { 4 }]);
                // Serde's `flatten` and `tag` always decode as if the format were readable.
                let mut writer =
                    rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable();
                Packed(value, listed > 0).serialize(&mut writer).map_err(CodecError::encoding)?;
            }
            #[cfg(feature = "json")]
            Self::Json => {
                vet(value, Gaps { nested_null: true, non_finite: true })?;
                bytes.extend([MARK, 2]);
                serde_json::to_writer(&mut bytes, value).map_err(CodecError::encoding)?;
            }
            #[cfg(feature = "bincode")]
            Self::Bincode => {
                vet(value, Gaps { nested_null: false, non_finite: false })?;
                bytes.extend([MARK, 3]);
                let length = bincode::serde::encode_into_std_write(value, &mut bytes, BINCODE);
                if length.map_err(CodecError::encoding)? > LARGEST_BINCODE {
                    return Err(CodecError::encoding("bincode holds at most 256 MiB"));
                }
            }
        }
        Ok(bytes)
    }

    /// The value that any codec encoded as `bytes`. A struct that has a field which serde does not read, and finds
    /// all its other fields, may pass over an unknown one, since it cannot tell that from its own.
    ///
    /// # Errors
    ///
    /// If they are not exactly one value of type `T`.
    pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
        Self::read(bytes, Unknown::RefusedUnlessWriteOnly)
    }

    /// As [`decode`](Self::decode), but a struct can read a value that has more fields than it.
    ///
    /// # Errors
    ///
    /// As for `decode`.
    pub fn decode_ignoring_unknown_fields<T: DeserializeOwned>(
        bytes: &[u8],
    ) -> Result<T, CodecError> {
        Self::read(bytes, Unknown::Ignored)
    }

    /// As [`decode`](Self::decode), and it accepts every field that `T` writes and does not read, as with
    /// `#[serde(skip_deserializing)]`. `decode` has to infer those from the size of the struct, and so misses one
    /// that is in an enum, fits in padding, or is beside an absent field. Tiers, loading calls and saved caches
    /// read this way.
    ///
    /// # Errors
    ///
    /// As for `decode`.
    pub fn decode_own<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
        Self::read(bytes, Unknown::Refused).or_else(|error| {
            let fails_alike = |value: &T| {
                Self::MessagePack.encode(value).is_ok_and(|own| {
                    Self::read::<T>(&own, Unknown::Refused).is_err_and(|it| it == error)
                })
            };
            Self::read(bytes, Unknown::Ignored).ok().filter(fails_alike).ok_or(error)
        })
    }

    fn read<T: DeserializeOwned>(bytes: &[u8], unknown: Unknown) -> Result<T, CodecError> {
        match bytes {
            // Borrowing comes second, or an untagged enum could take a stored value for an earlier variant,
            // one that accepts only borrowed text.
            [MARK, 1, payload @ ..] => read_message_pack(payload, unknown, Format::MessagePack)
                .or_else(|_| read_message_pack(payload, unknown, Format::BorrowedMessagePack)),
            [MARK, 4, payload @ ..] => read_message_pack(payload, unknown, Format::WithByteLists),
            #[cfg(feature = "json")]
            [MARK, 2, payload @ ..] => {
                let mut reader = serde_json::Deserializer::from_slice(payload);
                let value = strict::read(&mut reader, Rules { unknown, format: Format::Other });
                let value = value.and_then(|value| reader.end().map(|()| value));
                value.map_err(CodecError::decoding::<T>)
            }
            #[cfg(feature = "bincode")]
            [MARK, 3, payload @ ..] => {
                let decoded = bincode::serde::borrow_decode_from_slice(payload, BINCODE);
                let (value, length) = decoded.map_err(CodecError::decoding::<T>)?;
                let rest = payload.len() - length;
                if rest == 0 { Ok(value) } else { Err(left_over::<T>(rest)) }
            }
            [MARK, number, ..] => Err(CodecError::decoding::<T>(format_args!(
                "it uses codec {number}; 2 needs the feature `json`, 3 `bincode`, and others a later release"
            ))),
            _ => Err(CodecError::decoding::<T>("it was stored as raw bytes")),
        }
    }
}

fn read_message_pack<T: DeserializeOwned>(
    payload: &[u8],
    unknown: Unknown,
    format: Format,
) -> Result<T, CodecError> {
    // The other reader would first copy each string to a buffer of its own.
    let mut reader = rmp_serde::Deserializer::from_read_ref(payload).with_human_readable();
    reader.set_max_depth(vet::DEEPEST + 2);
    let value = strict::read(&mut reader, Rules { unknown, format });
    let value = value.map_err(CodecError::decoding::<T>)?;
    match <() as serde::Deserialize>::deserialize(&mut reader) {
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
