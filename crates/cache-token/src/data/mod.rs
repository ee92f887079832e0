//! JSON values as Python has them: ordered, and with NaN and the infinities.

mod bridge;
mod parse;
mod print;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use cache_tier::CodecError;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use bridge::{from_own_text, from_text, to_own_text, to_text};
pub(crate) use parse::{line_at, parse, parse_within};
pub(crate) use print::Style;

/// For text that Python or a person wrote. It is as deep as `serde_json` reads.
pub(crate) const DEEPEST: usize = 127;

/// A JSON value that may also be NaN or infinite. It is what a [`Compressor`](crate::Compressor)
/// sees, and can be stored and read like any serde value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Data {
    /// `null`.
    Null,
    /// `true` or `false`.
    Bool(bool),
    /// A number with neither fraction nor exponent.
    Integer(i128),
    /// Such a number beyond `i128`, as its digits.
    BigInteger(String),
    /// Any other number.
    Float(f64),
    /// Text.
    String(String),
    /// A list.
    Array(Vec<Data>),
    /// Members, in order.
    Object(Vec<(String, Data)>),
}

impl Data {
    /// What `value` is stored as.
    ///
    /// # Errors
    ///
    /// If it has no faithful form, as with `Some(None)` or a map whose keys are tuples.
    pub fn from_serde<T: Serialize + ?Sized>(value: &T) -> Result<Self, CodecError> {
        parse(&to_text(value)?).map_err(CodecError::encoding)
    }

    /// Reads this as a `T`, ignoring members that `T` lacks.
    ///
    /// # Errors
    ///
    /// If it is not a `T`.
    pub fn to_serde<T: DeserializeOwned>(&self) -> Result<T, CodecError> {
        from_text(self.print(Style::Compact).as_bytes(), false)
    }

    /// Reads JSON, which may have `NaN` and `Infinity`.
    ///
    /// # Errors
    ///
    /// If it is malformed; the error gives the line.
    pub fn from_json(text: &str) -> Result<Self, CodecError> {
        parse(text.as_bytes())
            .map_err(|error| CodecError::encoding(format_args!("line {}: {error}", error.line)))
    }

    /// This as indented JSON, with `NaN` and `Infinity` as Python writes them.
    pub fn to_json(&self) -> String {
        self.print(Style::Indented)
    }

    /// A repeated name keeps its first position and its last value, as in Python.
    pub(crate) fn object(members: Vec<(String, Self)>) -> Self {
        let mut positions = HashMap::with_capacity(members.len());
        for (name, _) in &members {
            let next = positions.len();
            positions.entry(&**name).or_insert(next);
        }
        if positions.len() == members.len() {
            return Self::Object(members);
        }
        let order: Vec<usize> = members.iter().map(|(name, _)| positions[&**name]).collect();
        let mut merged = vec![(String::new(), Self::Null); positions.len()];
        for (position, member) in order.into_iter().zip(members) {
            merged[position] = member;
        }
        Self::Object(merged)
    }

    /// Calls `change` on every value, the inner ones first.
    pub(crate) fn rewrite(&mut self, change: &mut impl FnMut(&mut Self)) {
        match self {
            Self::Array(items) => items.iter_mut().for_each(|item| item.rewrite(change)),
            Self::Object(members) => {
                for (_, value) in members {
                    value.rewrite(change);
                }
            }
            _ => {}
        }
        change(self);
    }

    pub(crate) fn into_canonical(mut self) -> String {
        self.rewrite(&mut |data| {
            if let Self::Object(members) = data {
                members.sort_by(|a, b| a.0.cmp(&b.0));
            }
        });
        self.print(Style::Ascii)
    }
}
