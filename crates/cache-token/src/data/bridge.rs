//! Between serde values and JSON text.
//!
//! `serde_json` does the work. It has no NaN or infinity, so a value with one of those travels
//! through [`Data`] instead.

use std::any::type_name;
use std::fmt;

use cache_tier::internal::{Decoded, Gaps, check, noting_skipped, shape_after_round_trip};
use cache_tier::{Codec, CodecError};
use serde::de::{DeserializeOwned, Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::reader::Reader;
use super::{Data, Style, parse};

pub(crate) fn to_text<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, CodecError> {
    if check(value, Gaps { nested_null: true, non_finite: true }).is_ok() {
        return serde_json::to_vec(value).map_err(CodecError::from_serializer);
    }
    check(value, Gaps { nested_null: true, non_finite: false })?;
    let data: Data =
        Codec::decode(&Codec::MessagePack.encode(value)?).map_err(|error| match error {
            CodecError::Decode { cause, .. } => {
                CodecError::encoding(format_args!("it has a NaN or an infinity, and {cause}"))
            }
            other => other,
        })?;
    Ok(data.print(Style::Compact).into())
}

/// As [`to_text`], and it refuses a value that would be read back as another.
pub(crate) fn to_own_text<T: Serialize + DeserializeOwned>(
    value: &T,
) -> Result<Vec<u8>, CodecError> {
    let text = to_text(value)?;
    shape_after_round_trip(value, from_text(&text, false), false).map(|_| text)
}

/// If `strict`, a member that `T` lacks is an error.
pub(crate) fn from_text<T: DeserializeOwned>(text: &[u8], strict: bool) -> Result<T, CodecError> {
    read(text, strict)?.whole()
}

/// As [`from_text`], and it accepts every member that `T` writes and does not read.
pub(crate) fn from_own_text<T: Serialize + DeserializeOwned>(
    text: &[u8],
    strict: bool,
) -> Result<T, CodecError> {
    read(text, strict)?.whole_but_for_own(|value| read(&to_text(value)?, strict))
}

fn read<T: DeserializeOwned>(text: &[u8], strict: bool) -> Result<Decoded<T>, CodecError> {
    fn decode<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
        from: D,
        strict: bool,
    ) -> Result<Decoded<T>, D::Error> {
        if strict { noting_skipped(from) } else { T::deserialize(from).map(Decoded::from) }
    }
    // A value has no unknown members, and looking for them is slow.
    let strict = strict && type_name::<T>() != "serde_json::value::Value";
    // Checking the whole text at once is faster than checking each string in it.
    let utf8 = std::str::from_utf8(text).map_err(CodecError::decoding::<T>)?;
    let exact = has_long_integer(text).then(|| parse(text).ok()).flatten();
    if let Some(Ok(decoded)) = exact.map(|data| decode(Reader::Value(&data), strict)) {
        return Ok(decoded);
    }
    decode(&mut serde_json::Deserializer::from_str(utf8), strict).or_else(|error| {
        let data = parse(text).ok().filter(has_non_finite);
        let data = data.ok_or_else(|| CodecError::from_deserializer::<T>(error))?;
        decode(Reader::Value(&data), strict).map_err(CodecError::from_deserializer::<T>)
    })
}

fn has_non_finite(data: &Data) -> bool {
    check(data, Gaps { nested_null: false, non_finite: true }).is_err()
}

/// Whether `text` may have an integer beyond 64 bits, which `serde_json` rounds unless the type asks for 128.
fn has_long_integer(text: &[u8]) -> bool {
    const DIGITS: usize = 19;
    (0..text.len()).step_by(DIGITS).filter(|&at| text[at].is_ascii_digit()).any(|at| {
        let before = text[..at].iter().rev().take(DIGITS).take_while(|it| it.is_ascii_digit());
        let start = at - before.count();
        let run = text.get(start..start + DIGITS);
        run.is_some_and(|run| run.iter().all(u8::is_ascii_digit))
            && !matches!(text[..start].last(), Some(b'.' | b'"' | b'0'..=b'9'))
    })
}

impl Serialize for Data {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => to.serialize_unit(),
            Self::Bool(value) => to.serialize_bool(*value),
            Self::Integer(value) => match (i64::try_from(*value), u64::try_from(*value)) {
                (Ok(value), _) => to.serialize_i64(value),
                (_, Ok(value)) => to.serialize_u64(value),
                _ => to.serialize_i128(*value),
            },
            Self::BigInteger(digits) => {
                to.serialize_u128(digits.parse().map_err(serde::ser::Error::custom)?)
            }
            Self::Float(value) => to.serialize_f64(*value),
            Self::String(text) => to.serialize_str(text),
            Self::Array(items) => to.collect_seq(items),
            Self::Object(members) => {
                to.collect_map(members.iter().map(|(name, value)| (name, value)))
            }
        }
    }
}

impl<'de> Deserialize<'de> for Data {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(AnyData)
    }
}

struct AnyData;

macro_rules! scalars {
    ($($method:ident($($value:ident: $type:ty)?) => $data:expr;)+) => {$(
        fn $method<E>(self, $($value: $type)?) -> Result<Data, E> {
            Ok($data)
        }
    )+};
}

impl<'de> Visitor<'de> for AnyData {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    scalars! {
        visit_unit() => Data::Null;
        visit_none() => Data::Null;
        visit_bool(value: bool) => Data::Bool(value);
        visit_i64(value: i64) => Data::Integer(value.into());
        visit_u64(value: u64) => Data::Integer(value.into());
        visit_i128(value: i128) => Data::Integer(value);
        visit_u128(value: u128) => value.try_into().map_or_else(|_| Data::BigInteger(value.to_string()), Data::Integer);
        visit_f64(value: f64) => Data::Float(value);
        visit_str(value: &str) => Data::String(value.into());
    }

    /// MessagePack also writes integers beyond 64 bits as bytes.
    fn visit_bytes<E: serde::de::Error>(self, _: &[u8]) -> Result<Data, E> {
        Err(E::custom("bytes, or an integer beyond 64 bits, have no place here"))
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<Data, D::Error> {
        from.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Data, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Data::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Data, A::Error> {
        let named = |(name, value)| match name {
            Data::String(name) => Ok((name, value)),
            Data::Null | Data::Array(_) | Data::Object(_) => {
                Err(A::Error::custom("a map's key must be text, a number or a boolean"))
            }
            name => Ok((name.print(Style::Compact), value)),
        };
        std::iter::from_fn(|| members.next_entry().transpose())
            .map(|member| member.and_then(named))
            .collect::<Result<_, _>>()
            .map(Data::object)
    }
}
