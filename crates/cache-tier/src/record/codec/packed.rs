//! Writing MessagePack as `rmp-serde` does, but for unit structs, [long lists of bytes](byte_lists), and options that
//! it would confuse.

use serde::ser::{self, Error, Serialize, Serializer};

use super::check::{Gaps, survey};
use super::{CodecError, MARK, byte_lists};
use crate::std_types::as_text;

/// The type of the extension that holds the content of a `Some`.
pub(super) const SOME: i8 = 1;

/// The codec's number. Each has what those before it have, and a value gets the first that serves it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dialect {
    Plain = 1,
    ByteLists = 4,
    /// Each `Some` is an extension, so that `Some(None)` is not `None`.
    MarkedOptions = 5,
}

pub(super) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, CodecError> {
    encode_spoiling(value, None)
}

/// The bytes of `value`, where the field `name` of each struct called `owner` holds what no type expects.
pub(super) fn with_nonsense_in<T: Serialize>(
    value: &T,
    owner: &str,
    name: &str,
) -> Result<Vec<u8>, CodecError> {
    encode_spoiling(value, Some(&(owner, name)))
}

fn encode_spoiling<T: Serialize + ?Sized>(
    value: &T,
    spoiled: Option<&(&str, &str)>,
) -> Result<Vec<u8>, CodecError> {
    let found = survey(value, Gaps { nested_null: false, non_finite: false })?;
    let dialect = match (found.has_nested_null, found.listed_bytes) {
        (true, _) => Dialect::MarkedOptions,
        (false, 0) => Dialect::Plain,
        (false, _) => Dialect::ByteLists,
    };
    let mut bytes = Vec::with_capacity(128 + found.listed_bytes + found.listed_bytes.min(1 << 10));
    bytes.extend([MARK, dialect as u8]);
    let mode = Mode { dialect, spoiled, is_in_owner: false };
    append(&mut bytes, value, mode).map_err(CodecError::from_serializer)?;
    Ok(bytes)
}

fn append<T: Serialize + ?Sized>(
    bytes: &mut Vec<u8>,
    value: &T,
    mode: Mode<'_>,
) -> Result<(), rmp_serde::encode::Error> {
    // Serde's `flatten` and `tag` always decode as if the format were readable.
    let mut writer = rmp_serde::Serializer::new(bytes).with_struct_map().with_human_readable();
    Packed(value, mode).serialize(&mut writer)
}

#[derive(Clone, Copy)]
struct Mode<'a> {
    dialect: Dialect,
    /// The struct and the field that get nonsense.
    spoiled: Option<&'a (&'a str, &'a str)>,
    is_in_owner: bool,
}

impl Mode<'_> {
    #[inline]
    fn inside(self, owner: &str) -> Self {
        Self { is_in_owner: self.spoiled.is_some_and(|it| it.0 == owner), ..self }
    }

    #[inline]
    fn spoils(self, name: &str) -> bool {
        self.is_in_owner && self.spoiled.is_some_and(|it| it.1 == name)
    }
}

const NONSENSE: (bool, [char; 1], ()) = (true, ['?'], ());

struct Bytes<'a>(&'a [u8]);

impl Serialize for Bytes<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(self.0)
    }
}

/// A value, a serializer or one of its parts.
struct Packed<'a, X>(X, Mode<'a>);

impl<T: Serialize + ?Sized> Serialize for Packed<'_, &T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(Packed(to, self.1))
    }
}

macro_rules! scalars {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        fn $method(self, $($name: $type),*) -> Result<S::Ok, S::Error> {
            self.0.$method($($name),*)
        }
    )*};
}

macro_rules! wrappers {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        fn $method<T: Serialize + ?Sized>(self, $($name: $type,)* value: &T) -> Result<S::Ok, S::Error> {
            self.0.$method($($name,)* &Packed(value, self.1))
        }
    )*};
}

macro_rules! openings {
    ($($part:ident $method:ident($($name:ident: $type:ty),*) $owner:expr;)*) => {$(
        type $part = Packed<'a, S::$part>;

        fn $method(self, $($name: $type),*) -> Result<Self::$part, S::Error> {
            self.0.$method($($name),*).map(|part| Packed(part, self.1.inside($owner)))
        }
    )*};
}

impl<'a, S: Serializer> Serializer for Packed<'a, S> {
    type Ok = S::Ok;
    type Error = S::Error;

    scalars! {
        serialize_bool(it: bool) serialize_char(it: char) serialize_str(it: &str)
        serialize_i8(it: i8) serialize_i16(it: i16) serialize_i32(it: i32) serialize_i64(it: i64)
        serialize_u8(it: u8) serialize_u16(it: u16) serialize_u32(it: u32) serialize_u64(it: u64)
        serialize_i128(it: i128) serialize_u128(it: u128) serialize_f32(it: f32) serialize_f64(it: f64)
        serialize_none() serialize_unit()
        serialize_unit_variant(name: &'static str, index: u32, variant: &'static str)
    }

    wrappers! {
        serialize_newtype_struct(name: &'static str)
        serialize_newtype_variant(name: &'static str, index: u32, variant: &'static str)
    }

    openings! {
        SerializeSeq serialize_seq(len: Option<usize>) "";
        SerializeMap serialize_map(len: Option<usize>) "";
        SerializeTuple serialize_tuple(len: usize) "";
        SerializeStruct serialize_struct(name: &'static str, len: usize) name;
        SerializeTupleStruct serialize_tuple_struct(name: &'static str, len: usize) "";
        SerializeTupleVariant serialize_tuple_variant(name: &'static str, index: u32, variant: &'static str, len: usize) "";
        SerializeStructVariant serialize_struct_variant(name: &'static str, index: u32, variant: &'static str, len: usize) variant;
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        if self.1.dialect != Dialect::MarkedOptions {
            return self.0.serialize_some(&Packed(value, self.1));
        }
        let mut content = Vec::new();
        append(&mut content, value, self.1).map_err(S::Error::custom)?;
        self.0
            .serialize_newtype_struct(rmp_serde::MSGPACK_EXT_STRUCT_NAME, &(SOME, Bytes(&content)))
    }

    /// As an empty list, which is `rmp-serde`'s choice, it could not be read inside an untagged enum.
    fn serialize_unit_struct(self, _: &'static str) -> Result<S::Ok, S::Error> {
        self.0.serialize_unit()
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<S::Ok, S::Error> {
        if self.1.dialect == Dialect::Plain {
            return self.0.serialize_bytes(bytes);
        }
        self.0.serialize_bytes(&byte_lists::bin_of_bytes(bytes))
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<S::Ok, S::Error> {
        let mut items = items.into_iter();
        if self.1.dialect != Dialect::Plain
            && byte_lists::is_of_bytes::<I>()
            && byte_lists::is_long(&items)
        {
            return self.0.serialize_bytes(&byte_lists::bin_of_list(items));
        }
        let (least, most) = items.size_hint();
        let mut list = self.serialize_seq(most.filter(|&most| most == least))?;
        items.try_for_each(|item| ser::SerializeSeq::serialize_element(&mut list, &item))?;
        ser::SerializeSeq::end(list)
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

macro_rules! compound {
    ($($trait:ident { $($method:ident($($name:ident)?))* } $({ $($more:tt)* })?)*) => {$(
        impl<S: ser::$trait> ser::$trait for Packed<'_, S> {
            type Ok = S::Ok;
            type Error = S::Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), S::Error> {
                $(if self.1.spoils($name) {
                    return self.0.$method($name, &NONSENSE);
                })?
                self.0.$method($($name,)? &Packed(value, self.1))
            })*

            $($($more)*)?

            fn end(self) -> Result<S::Ok, S::Error> {
                self.0.end()
            }
        }
    )*};
}
compound! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() } {
        fn serialize_entry<K, V>(&mut self, key: &K, value: &V) -> Result<(), S::Error>
        where
            K: Serialize + ?Sized,
            V: Serialize + ?Sized,
        {
            if as_text(key).is_some_and(|name| self.1.spoils(name)) {
                return self.0.serialize_entry(key, &NONSENSE);
            }
            self.0.serialize_entry(&Packed(key, self.1), &Packed(value, self.1))
        }
    }
    SerializeStruct { serialize_field(name) }
    SerializeStructVariant { serialize_field(name) }
}
