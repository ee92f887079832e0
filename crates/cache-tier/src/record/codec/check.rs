//! Finds, before a value is stored, what a format would silently change or could not read back.

use std::cell::Cell;

use serde::Serialize;
use serde::ser::{self, Serializer};

use super::{CodecError, byte_lists};

/// Under `serde_json`'s limit of 128, and well within a thread's stack.
pub(super) const DEEPEST: usize = 100;
/// Formats do not count options and newtypes, but the stack does.
pub(super) const MOST_WRAPPERS: usize = 3 * DEEPEST;
/// The name under which `serde_json` passes text that is JSON already.
pub const RAW_JSON: &str = "$serde_json::private::RawValue";

/// What a format cannot keep.
#[derive(Clone, Copy, Debug)]
pub struct Gaps {
    /// It writes `Some(x)` as `x`, and so cannot tell `Some(None)` from `None`.
    pub nested_null: bool,
    /// It writes NaN and the infinities as null.
    pub non_finite: bool,
}

/// Walks `value` without writing anything.
///
/// # Errors
///
/// If it falls into one of the `gaps`, is nested too deep, or its `Serialize` fails.
pub fn check<T: Serialize + ?Sized>(value: &T, gaps: Gaps) -> Result<(), CodecError> {
    survey(value, gaps).map(drop)
}

/// What a value needs beyond plain MessagePack.
#[derive(Clone, Copy, Default)]
pub(super) struct Survey {
    /// The bytes that are in [long lists](byte_lists).
    pub(super) listed_bytes: usize,
    pub(super) has_nested_null: bool,
}

/// As [`check`], and says what it found.
pub(super) fn survey<T: Serialize + ?Sized>(value: &T, gaps: Gaps) -> Result<Survey, CodecError> {
    let found = &Cell::default();
    value.serialize(Walk { gaps, found, depth: 0, wrappers: 0, in_some: false, is_raw: false })?;
    Ok(found.get())
}

#[derive(Clone, Copy)]
struct Walk<'a> {
    gaps: Gaps,
    found: &'a Cell<Survey>,
    /// The lists, maps and variants around this point.
    depth: usize,
    /// The options and newtypes around it.
    wrappers: usize,
    /// Nothing but newtypes lies between this point and a `Some`.
    in_some: bool,
    /// Text here is JSON, and is written as it is.
    is_raw: bool,
}

type Verdict = Result<(), CodecError>;

impl Walk<'_> {
    fn deeper(self, levels: usize) -> Result<Self, CodecError> {
        Self { depth: self.depth + levels, in_some: false, ..self }.checked()
    }

    fn wrapped(self, in_some: bool) -> Result<Self, CodecError> {
        Self { wrappers: self.wrappers + 1, in_some, ..self }.checked()
    }

    fn checked(self) -> Result<Self, CodecError> {
        if self.depth > DEEPEST || self.wrappers > MOST_WRAPPERS {
            return Err(CodecError::encoding(format_args!(
                "it is nested more than {DEEPEST} deep"
            )));
        }
        Ok(self)
    }

    fn null(self) -> Verdict {
        if self.in_some && self.gaps.nested_null {
            return Err(CodecError::encoding(
                "it has a `Some` around `None`, `()` or null, which JSON would read back as `None`",
            ));
        }
        if self.in_some {
            self.found.set(Survey { has_nested_null: true, ..self.found.get() });
        }
        Ok(())
    }
}

macro_rules! harmless {
    ($($method:ident($($type:ty),*);)*) => {$(
        fn $method(self, $(_: $type),*) -> Verdict {
            Ok(())
        }
    )*};
}

macro_rules! opening {
    ($($method:ident($($type:ty),*) $levels:literal;)*) => {$(
        fn $method(self, $(_: $type),*) -> Result<Self, CodecError> {
            self.deeper($levels)
        }
    )*};
}

impl Serializer for Walk<'_> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    harmless! {
        serialize_bool(bool); serialize_char(char); serialize_bytes(&[u8]);
        serialize_i8(i8); serialize_i16(i16); serialize_i32(i32); serialize_i64(i64); serialize_i128(i128);
        serialize_u8(u8); serialize_u16(u16); serialize_u32(u32); serialize_u64(u64); serialize_u128(u128);
        serialize_unit_variant(&'static str, u32, &'static str);
    }

    opening! {
        serialize_seq(Option<usize>) 1;
        serialize_tuple(usize) 1;
        serialize_tuple_struct(&'static str, usize) 1;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) 2;
        serialize_map(Option<usize>) 1;
        serialize_struct_variant(&'static str, u32, &'static str, usize) 2;
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Verdict {
        let (inside, mut items) = (self.deeper(1)?, items.into_iter());
        if byte_lists::is_of_bytes::<I>() && byte_lists::is_long(&items) {
            let listed_bytes = self.found.get().listed_bytes.saturating_add(items.size_hint().0);
            self.found.set(Survey { listed_bytes, ..self.found.get() });
            return Ok(());
        }
        items.try_for_each(|item| item.serialize(inside))
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Self, CodecError> {
        let is_raw = self.gaps.nested_null && name == RAW_JSON;
        Ok(Self { is_raw, in_some: is_raw && self.in_some, ..self.deeper(1)? })
    }

    fn serialize_str(self, text: &str) -> Verdict {
        if self.is_raw && text == "null" { self.null() } else { Ok(()) }
    }

    fn serialize_f32(self, number: f32) -> Verdict {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Verdict {
        if self.gaps.non_finite && !number.is_finite() {
            return Err(CodecError::encoding("this format has no NaN or infinity"));
        }
        Ok(())
    }

    fn serialize_none(self) -> Verdict {
        self.null()
    }

    fn serialize_unit(self) -> Verdict {
        self.null()
    }

    fn serialize_unit_struct(self, _: &'static str) -> Verdict {
        self.null()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Verdict {
        value.serialize(self.wrapped(true)?)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Verdict {
        value.serialize(self.wrapped(self.in_some)?)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Verdict {
        value.serialize(self.deeper(1)?)
    }
}

macro_rules! compound {
    ($($trait:ident { $($method:ident($($type:ty)?))* })*) => {$(
        impl ser::$trait for Walk<'_> {
            type Ok = ();
            type Error = CodecError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $type,)? value: &T) -> Verdict {
                value.serialize(*self)
            })*

            fn end(self) -> Verdict {
                Ok(())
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
    SerializeStruct { serialize_field(&'static str) }
    SerializeStructVariant { serialize_field(&'static str) }
}
