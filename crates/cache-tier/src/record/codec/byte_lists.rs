//! Long lists of bytes, at the size and nearly the speed of a copy.
//!
//! Serde treats a `Vec<u8>` as any other list, for which MessagePack spends up to two bytes on each item. In
//! codec 4 such a list is a MessagePack `bin`. A reader must still hand it to serde as a list, because
//! `flatten` and `untagged` tell lists from bytes. So each long `bin` starts with a byte that says which it is.

use std::any::type_name;
use std::borrow::Cow;

use serde::de::value::SeqDeserializer;
use serde::de::{Deserializer, Error, Visitor};
use serde::ser::{Impossible, Serialize, Serializer};

use crate::std_types::copied_as;

/// Shorter lists are written as in codec 1, and so are shorter runs of bytes.
const LONG: usize = 1 << 10;
const BYTES: u8 = 0;
const LIST: u8 = 1;

/// Whether `I` iterates over bytes.
#[inline]
pub(super) fn is_of_bytes<I: IntoIterator>() -> bool {
    typeid::of::<I::Item>() == typeid::of::<&u8>()
}

pub(super) fn is_long(items: &impl Iterator) -> bool {
    items.size_hint().0 >= LONG
}

/// Gives `visitor` what a `bin` of codec 4 stands for. As in codec 1, one that wants a list takes bytes for that too.
pub(super) fn visit<'de, 'a, V: Visitor<'de>, E: Error>(
    bin: &'a [u8],
    wants_list: bool,
    visitor: V,
    visit_bytes: impl FnOnce(V, &'a [u8]) -> Result<V::Value, E>,
) -> Result<V::Value, E> {
    let (is_list, bytes) = match bin {
        _ if bin.len() <= LONG => (wants_list, bin),
        [BYTES, bytes @ ..] => (wants_list, bytes),
        [LIST, items @ ..] => (true, items),
        _ => return Err(E::custom("a long run of bytes is of an unknown kind")),
    };
    // Another visitor that makes a `Vec<u8>` may check or change the items.
    let is_serdes_own =
        type_name::<V>().starts_with("serde") && type_name::<V>().ends_with("::VecVisitor<u8>");
    if let Some(list) = (is_list && is_serdes_own).then(|| copied_as(bytes)).flatten() {
        Ok(list)
    } else if is_list {
        SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
    } else {
        visit_bytes(visitor, bytes)
    }
}

/// The `bin` for a long list, whose items must be [bytes](is_of_bytes).
pub(super) fn bin_of_list(items: impl Iterator<Item: Serialize>) -> Vec<u8> {
    let mut bin = Vec::with_capacity(1 + items.size_hint().0);
    bin.push(LIST);
    bin.extend(items.map(|item| item.serialize(Byte).unwrap_or_default()));
    bin
}

pub(super) fn bin_of_bytes(bytes: &[u8]) -> Cow<'_, [u8]> {
    if bytes.len() < LONG { bytes.into() } else { [&[BYTES], bytes].concat().into() }
}

/// Takes the byte out of an item that is known to be one.
struct Byte;

macro_rules! not_a_byte {
    ($($method:ident$(<$value:ident>)?($($type:ty),*) -> $ok:ty;)*) => {$(
        fn $method$(<$value: Serialize + ?Sized>)?(self, $(_: $type),*) -> Result<$ok, std::fmt::Error> {
            Err(std::fmt::Error)
        }
    )*};
}

type Never = Impossible<u8, std::fmt::Error>;

impl Serializer for Byte {
    type Ok = u8;
    type Error = std::fmt::Error;
    type SerializeSeq = Never;
    type SerializeTuple = Never;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    #[inline]
    fn serialize_u8(self, byte: u8) -> Result<u8, std::fmt::Error> {
        Ok(byte)
    }

    not_a_byte! {
        serialize_bool(bool) -> u8; serialize_char(char) -> u8; serialize_str(&str) -> u8;
        serialize_i8(i8) -> u8; serialize_i16(i16) -> u8; serialize_i32(i32) -> u8; serialize_i64(i64) -> u8;
        serialize_u16(u16) -> u8; serialize_u32(u32) -> u8; serialize_u64(u64) -> u8;
        serialize_f32(f32) -> u8; serialize_f64(f64) -> u8; serialize_bytes(&[u8]) -> u8;
        serialize_none() -> u8; serialize_unit() -> u8; serialize_unit_struct(&'static str) -> u8;
        serialize_unit_variant(&'static str, u32, &'static str) -> u8;
        serialize_some<T>(&T) -> u8; serialize_newtype_struct<T>(&'static str, &T) -> u8;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> u8;
        serialize_seq(Option<usize>) -> Never; serialize_map(Option<usize>) -> Never;
        serialize_tuple(usize) -> Never; serialize_tuple_struct(&'static str, usize) -> Never;
        serialize_struct(&'static str, usize) -> Never;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Never;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Never;
    }
}
