//! Deserializing any type from [`Data`], by `serde_json`'s conventions.

use std::any::type_name;

use cache_tier::internal::RAW_JSON;
use serde::de::value::{Error, MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{Error as _, IntoDeserializer, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};

use super::Data;

#[derive(Clone, Copy)]
pub(super) enum Reader<'a> {
    Value(&'a Data),
    /// A member's name, which also spells a key that is a number or a boolean.
    Name(&'a str),
}

impl IntoDeserializer<'_> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

fn members<'de>(
    members: &[(String, Data)],
) -> MapDeserializer<'de, impl Iterator<Item = (Reader<'_>, Reader<'_>)>, Error> {
    MapDeserializer::new(
        members.iter().map(|(name, value)| (Reader::Name(name), Reader::Value(value))),
    )
}

macro_rules! spelled {
    ($($method:ident)+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let Self::Name(name) = self else { return self.deserialize_any(visitor) };
            Reader::Value(&super::parse(name.as_bytes()).map_err(Error::custom)?).deserialize_any(visitor)
        }
    )+};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let data = match self {
            Self::Value(data) => data,
            Self::Name(name) => return visitor.visit_str(name),
        };
        match data {
            Data::Null => visitor.visit_unit(),
            Data::Bool(value) => visitor.visit_bool(*value),
            Data::Integer(value) => match (u64::try_from(*value), i64::try_from(*value)) {
                (Ok(value), _) => visitor.visit_u64(value),
                (_, Ok(value)) => visitor.visit_i64(value),
                _ => visitor.visit_i128(*value),
            },
            Data::BigInteger(digits) => visitor.visit_u128(digits.parse().map_err(Error::custom)?),
            // A `serde_json::Value` accepts the number, and then stores null.
            Data::Float(value) if !value.is_finite() && type_name::<V>().contains("serde_json") => {
                Err(Error::custom(
                    "it has a NaN or an infinity, which would become null; read it as `Data`",
                ))
            }
            Data::Float(value) => visitor.visit_f64(*value),
            Data::String(text) => visitor.visit_str(text),
            Data::Array(items) => {
                SeqDeserializer::new(items.iter().map(Reader::Value)).deserialize_any(visitor)
            }
            Data::Object(object) => members(object).deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Value(Data::Null) => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        // Beside a NaN this type was written as a map, which it then fails to ask for.
        if name == RAW_JSON {
            return self.deserialize_any(visitor);
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self {
            Self::Name(name) => visitor.visit_enum(name.into_deserializer()),
            Self::Value(Data::String(name)) => {
                visitor.visit_enum(name.as_str().into_deserializer())
            }
            Self::Value(Data::Object(object)) if object.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(members(object)))
            }
            Self::Value(_) => self.deserialize_any(visitor),
        }
    }

    spelled! {
        deserialize_bool deserialize_f32 deserialize_f64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
    }

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
