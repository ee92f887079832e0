//! A value's shape: a digest of what serde sees in it besides the data.
//!
//! It covers kinds, `Some` and `None`, the number of items in each collection, and the names of fields, variants and
//! newtypes. It is stored, so a change to any number or step here turns every stored entry into a miss.

use std::fmt::{Display, Error};

use serde::ser::{self, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use super::byte_lists;
use crate::std_types::as_text;

#[derive(Clone, Copy)]
enum Kind {
    Bool = 1,
    I8,
    I16,
    I32,
    I64,
    I128,
    U8,
    U16,
    U32,
    U64,
    U128,
    F32,
    F64,
    Char,
    Text,
    Bytes,
    None,
    Some,
    Unit,
    UnitStruct,
    UnitVariant,
    Newtype,
    NewtypeVariant,
    List,
    Tuple,
    TupleStruct,
    TupleVariant,
    Map,
    Struct,
    StructVariant,
    SkippedField,
}

impl Kind {
    #[inline]
    fn digest(self) -> u64 {
        mix(0x243f_6a88_85a3_08d3, self as u64)
    }

    #[inline]
    fn named(self, name: &str) -> u64 {
        mix(self.digest(), xxh3_64(name.as_bytes()))
    }
}

/// The shift keeps it from being linear, so that sums of its results do not cancel.
#[inline]
fn mix(first: u64, second: u64) -> u64 {
    let product = (first.rotate_left(23) ^ second).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

/// The shape of `value`, or `None` if its `Serialize` fails. A format that `is_positional` finds fields by their
/// order and not by their names, so there the order counts.
pub(super) fn of<T: Serialize + ?Sized>(value: &T, is_positional: bool) -> Option<u64> {
    value.serialize(Walk { is_positional, on_field: |_: &'static str, _: &str, it| it }).ok()
}

/// As [`of`], where each field counts as what `on_field` makes of its struct's name, its own name and its digest.
pub(super) fn with_fields<T: Serialize + ?Sized>(
    value: &T,
    on_field: &dyn Fn(&'static str, &str, u64) -> u64,
) -> Option<u64> {
    value.serialize(Walk { is_positional: false, on_field }).ok()
}

trait OnField: Fn(&'static str, &str, u64) -> u64 + Copy {}

impl<F: Fn(&'static str, &str, u64) -> u64 + Copy> OnField for F {}

#[derive(Clone, Copy)]
struct Walk<F> {
    is_positional: bool,
    on_field: F,
}

impl<F> Walk<F> {
    #[inline]
    fn open(self, kind: u64, owner: &'static str) -> Parts<F> {
        Parts { walk: self, kind, owner, has_named_keys: false, key: 0, digest: 0 }
    }
}

macro_rules! leaves {
    ($($method:ident($($type:ty)?) $kind:ident)*) => {$(
        #[inline]
        fn $method(self, $(_: $type)?) -> Result<u64, Error> {
            Ok(Kind::$kind.digest())
        }
    )*};
}

macro_rules! openings {
    ($($part:ident $method:ident($($name:tt: $type:ty),*) => $kind:expr, $owner:expr;)*) => {$(
        type $part = Parts<F>;

        #[inline]
        fn $method(self, $($name: $type),*) -> Result<Parts<F>, Error> {
            Ok(self.open($kind, $owner))
        }
    )*};
}

impl<F: OnField> Serializer for Walk<F> {
    type Ok = u64;
    type Error = Error;
    type SerializeMap = Parts<F>;

    leaves! {
        serialize_bool(bool) Bool serialize_char(char) Char serialize_str(&str) Text serialize_bytes(&[u8]) Bytes
        serialize_i8(i8) I8 serialize_i16(i16) I16 serialize_i32(i32) I32 serialize_i64(i64) I64
        serialize_u8(u8) U8 serialize_u16(u16) U16 serialize_u32(u32) U32 serialize_u64(u64) U64
        serialize_i128(i128) I128 serialize_u128(u128) U128 serialize_f32(f32) F32 serialize_f64(f64) F64
        serialize_none() None serialize_unit() Unit serialize_unit_struct(&'static str) UnitStruct
    }

    openings! {
        SerializeSeq serialize_seq(_: Option<usize>) => Kind::List.digest(), "";
        SerializeTuple serialize_tuple(_: usize) => Kind::Tuple.digest(), "";
        SerializeTupleStruct serialize_tuple_struct(_: &'static str, _: usize) => Kind::TupleStruct.digest(), "";
        SerializeStruct serialize_struct(name: &'static str, _: usize) => Kind::Struct.digest(), name;
        SerializeTupleVariant serialize_tuple_variant(_: &'static str, _: u32, variant: &'static str, _: usize)
            => Kind::TupleVariant.named(variant), "";
        SerializeStructVariant serialize_struct_variant(_: &'static str, _: u32, variant: &'static str, _: usize)
            => Kind::StructVariant.named(variant), variant;
    }

    /// A struct that has a `flatten` field is a map of unknown length, whose keys are the names of fields.
    #[inline]
    fn serialize_map(self, length: Option<usize>) -> Result<Parts<F>, Error> {
        Ok(Parts { has_named_keys: length.is_none(), ..self.open(Kind::Map.digest(), "") })
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<u64, Error> {
        let mut items = items.into_iter();
        let sum = if byte_lists::is_of_bytes::<I>() {
            Kind::U8.digest().wrapping_mul(items.count() as u64)
        } else {
            items.try_fold(0, |sum: u64, item| Ok(sum.wrapping_add(item.serialize(self)?)))?
        };
        Ok(mix(Kind::List.digest(), sum))
    }

    #[inline]
    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<u64, Error> {
        Ok(Kind::Text.digest())
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, Error> {
        Ok(mix(Kind::Some.digest(), value.serialize(self)?))
    }

    #[inline]
    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<u64, Error> {
        Ok(Kind::UnitVariant.named(variant))
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &str,
        value: &T,
    ) -> Result<u64, Error> {
        Ok(mix(Kind::Newtype.named(name), value.serialize(self)?))
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<u64, Error> {
        Ok(mix(Kind::NewtypeVariant.named(variant), value.serialize(self)?))
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        !self.is_positional
    }
}

/// A list, tuple, map or struct that is being walked.
struct Parts<F> {
    walk: Walk<F>,
    kind: u64,
    owner: &'static str,
    has_named_keys: bool,
    /// The shape of the key whose value comes next.
    key: u64,
    digest: u64,
}

impl<F: OnField> Parts<F> {
    /// Serde does not tell a set from a list, so the order of a collection's items must not count.
    #[inline]
    fn add_unordered(&mut self, shape: u64) {
        self.digest = self.digest.wrapping_add(shape);
    }

    #[inline]
    fn add_ordered(&mut self, shape: u64) {
        self.digest = mix(self.digest, shape);
    }

    #[inline]
    fn set_key(&mut self, shape: u64) {
        self.key = shape;
    }

    #[inline]
    fn add_value(&mut self, shape: u64) {
        self.add_unordered(mix(self.key, shape));
    }

    #[inline]
    fn add_field(&mut self, name: &str, shape: u64) {
        let field = (self.walk.on_field)(self.owner, name, mix(xxh3_64(name.as_bytes()), shape));
        if self.walk.is_positional && !self.has_named_keys {
            self.add_ordered(field);
        } else {
            self.add_unordered(field);
        }
    }
}

macro_rules! compound {
    ($($trait:ident { $($method:ident => $add:ident($($name:ident)?))* } { $($more:tt)* })*) => {$(
        impl<F: OnField> ser::$trait for Parts<F> {
            type Ok = u64;
            type Error = Error;

            $(#[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), Error> {
                value.serialize(self.walk).map(|shape| self.$add($($name,)? shape))
            })*

            $($more)*

            #[inline]
            fn end(self) -> Result<u64, Error> {
                Ok(mix(self.kind, self.digest))
            }
        }
    )*};
}

/// A field that `skip_serializing_if` leaves out still belongs to the type.
macro_rules! skip_field {
    () => {
        #[inline]
        fn skip_field(&mut self, name: &'static str) -> Result<(), Error> {
            self.add_field(name, Kind::SkippedField.digest());
            Ok(())
        }
    };
}

compound! {
    SerializeSeq { serialize_element => add_unordered() } {}
    SerializeTuple { serialize_element => add_ordered() } {}
    SerializeTupleStruct { serialize_field => add_ordered() } {}
    SerializeTupleVariant { serialize_field => add_ordered() } {}
    SerializeStruct { serialize_field => add_field(name) } { skip_field!(); }
    SerializeStructVariant { serialize_field => add_field(name) } { skip_field!(); }
    SerializeMap { serialize_key => set_key() serialize_value => add_value() } {
        #[inline]
        fn serialize_entry<K, V>(&mut self, key: &K, value: &V) -> Result<(), Error>
        where
            K: Serialize + ?Sized,
            V: Serialize + ?Sized,
        {
            match as_text(key).filter(|_| self.has_named_keys) {
                Some(name) => value.serialize(self.walk).map(|shape| self.add_field(name, shape)),
                None => self.serialize_key(key).and_then(|()| self.serialize_value(value)),
            }
        }
    }
}
