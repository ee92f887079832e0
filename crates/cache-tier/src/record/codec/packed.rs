//! Writing MessagePack as `rmp-serde` does, but for unit structs and [long lists of bytes](byte_lists).

use serde::ser::{self, Serialize, Serializer};

use super::byte_lists;

/// A value, a serializer or one of its parts, and whether this is codec 4.
pub(super) struct Packed<X>(pub(super) X, pub(super) bool);

impl<T: Serialize + ?Sized> Serialize for Packed<&T> {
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
    ($($part:ident $method:ident($($name:ident: $type:ty),*))*) => {$(
        type $part = Packed<S::$part>;

        fn $method(self, $($name: $type),*) -> Result<Self::$part, S::Error> {
            self.0.$method($($name),*).map(|part| Packed(part, self.1))
        }
    )*};
}

impl<S: Serializer> Serializer for Packed<S> {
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
        serialize_some() serialize_newtype_struct(name: &'static str)
        serialize_newtype_variant(name: &'static str, index: u32, variant: &'static str)
    }

    openings! {
        SerializeSeq serialize_seq(len: Option<usize>)
        SerializeMap serialize_map(len: Option<usize>)
        SerializeTuple serialize_tuple(len: usize)
        SerializeStruct serialize_struct(name: &'static str, len: usize)
        SerializeTupleStruct serialize_tuple_struct(name: &'static str, len: usize)
        SerializeTupleVariant serialize_tuple_variant(name: &'static str, index: u32, variant: &'static str, len: usize)
        SerializeStructVariant serialize_struct_variant(name: &'static str, index: u32, variant: &'static str, len: usize)
    }

    /// As an empty list, which is `rmp-serde`'s choice, it could not be read inside an untagged enum.
    fn serialize_unit_struct(self, _: &'static str) -> Result<S::Ok, S::Error> {
        self.0.serialize_unit()
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<S::Ok, S::Error> {
        self.0.serialize_bytes(&if self.1 { byte_lists::bin_of_bytes(bytes) } else { bytes.into() })
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<S::Ok, S::Error> {
        let mut items = items.into_iter();
        if self.1 && byte_lists::is_of_bytes::<I>() && byte_lists::is_long(&items) {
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
    ($($trait:ident { $($method:ident($($name:ident)?))* })*) => {$(
        impl<S: ser::$trait> ser::$trait for Packed<S> {
            type Ok = S::Ok;
            type Error = S::Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), S::Error> {
                self.0.$method($($name,)? &Packed(value, self.1))
            })*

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
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(name) }
    SerializeStructVariant { serialize_field(name) }
}
