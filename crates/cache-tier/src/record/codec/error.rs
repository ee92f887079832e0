//! The error of the codecs, which never quotes a key or a value.

use std::fmt::Display;

/// Why a value could not be encoded or decoded. It names types, kinds and a type's own fields, and never quotes
/// data. The message of serde or of the type, which may, is logged at debug level.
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
    /// `cause` must hold no data.
    #[doc(hidden)]
    pub fn encoding(cause: impl Display) -> Self {
        Self::Encode(cause.to_string())
    }

    /// `cause` must hold no data.
    #[doc(hidden)]
    pub fn decoding<T>(cause: impl Display) -> Self {
        Self::Decode { type_name: std::any::type_name::<T>(), cause: cause.to_string() }
    }

    /// For a message from other code, which may quote anything.
    #[doc(hidden)]
    pub fn from_serializer(message: impl Display) -> Self {
        Self::encoding(redacted(&message, "its `Serialize` failed"))
    }

    /// For a message from other code, which may quote anything.
    #[doc(hidden)]
    pub fn from_deserializer<T>(message: impl Display) -> Self {
        Self::decoding::<T>(redacted(&message, "it is malformed, or the type refused it"))
    }
}

impl serde::ser::Error for CodecError {
    fn custom<T: Display>(message: T) -> Self {
        Self::from_serializer(message)
    }
}

/// How the messages of serde, the formats and this crate start. What follows may be data.
const OPENINGS: &[&str] = &[
    "SystemTime must be later than UNIX_EPOCH",
    "a map's key must be text, a number or a boolean",
    "already mutably borrowed",
    "array had incorrect length",
    "bytes, or an integer beyond 64 bits, have no place here",
    "data did not match any variant",
    "depth limit exceeded",
    "duplicate field",
    "float key must be finite",
    "invalid length",
    "it has a NaN or an infinity, which would become null; read it as `Data`",
    "key must be a string",
    "lock poison error while serializing",
    "number out of range",
    "path contains invalid UTF-8 characters",
    "recursion limit exceeded",
    "trailing characters",
    "unknown field",
    "unknown variant",
];

/// What `serde::de::Unexpected` prints before the data.
const FOUND: &str = "boolean,integer,floating point,character,string,byte array,unit value,null,Option value,\
    newtype struct,sequence,map,enum,unit variant,newtype variant,tuple variant,struct variant";

/// What serde's own types say that they expect.
const EXPECTED: &str = "u8,u16,u32,u64,u128,usize,i8,i16,i32,i64,i128,isize,f32,f64,a boolean,a character,\
    a string,a borrowed string,a sequence,a map,option,unit";

fn redacted(message: &dyn Display, otherwise: &str) -> String {
    let message = message.to_string();
    tracing::debug!(cause = message, "a value could not be encoded or decoded");
    // `serde_json` ends with a position.
    let message = message.rsplit_once(" at line ").map_or(&*message, |(start, _)| start);
    mismatch(message)
        .or_else(|| missing_field(message))
        .or_else(|| OPENINGS.iter().find(|it| message.starts_with(**it)).map(|it| (*it).into()))
        .unwrap_or_else(|| format!("{otherwise} (the cause is logged at debug level)"))
}

fn mismatch(message: &str) -> Option<String> {
    let (problem, rest) = message.split_once(": ")?;
    if !matches!(problem, "invalid type" | "invalid value") {
        return None;
    }
    let found = FOUND.split(',').find(|kind| rest.starts_with(kind))?;
    let expected = rest.rsplit_once(", expected ").map(|(_, it)| it).filter(|&expected| {
        let name = expected.strip_prefix("struct ").or(expected.strip_prefix("enum "));
        name.is_some_and(is_name) || EXPECTED.split(',').any(|it| it == expected)
    });
    let expected = expected.map(|it| format!(", expected {it}")).unwrap_or_default();
    Some(format!("{problem}: {found}{expected}"))
}

/// A field that is missing is named by the type, and not by the data.
fn missing_field(message: &str) -> Option<String> {
    let name = message.strip_prefix("missing field `")?.strip_suffix('`')?;
    Some(if is_name(name) { message } else { "missing field" }.into())
}

fn is_name(text: &str) -> bool {
    text.chars().all(|it| it.is_alphanumeric() || "_-".contains(it))
}
