//! Noticing that stored data has a field which the type now lacks.
//!
//! Serde skips such fields in silence. This wraps a deserializer, and everything that it hands out, to see
//! each request to skip a field's value. The same wrapper reads codec 4's [lists of bytes](byte_lists).

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, IgnoredAny, MapAccess,
    SeqAccess, VariantAccess, Visitor,
};

use super::byte_lists;

/// More than these are not named in the error.
const MOST_NAMED: usize = 16;

/// Deserializes a `T`, and fails if the data has a field that `T` lacks. The field that `#[serde(tag)]` adds
/// to a struct is no such field, and nor, as a rule, is one with `#[serde(skip_deserializing)]`.
///
/// # Errors
///
/// The deserializer's, or one that names such fields.
pub fn strictly<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    read(from, Rules { unknown: Unknown::RefusedUnlessWriteOnly, format: Format::Other })
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) unknown: Unknown,
    pub(super) format: Format,
}

/// What becomes of a field that the type does not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unknown {
    Ignored,
    Refused,
    RefusedUnlessWriteOnly,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    /// Types get strings and bytes that they cannot borrow.
    MessagePack,
    BorrowedMessagePack,
    WithByteLists,
    Other,
}

pub(super) fn read<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
    rules: Rules,
) -> Result<T, D::Error> {
    let notes = RefCell::default();
    let value = T::deserialize(Watched(from, Place { notes: &notes, role: Role::Other, rules }))?;
    let unknown: Vec<_> = notes.into_inner().unknown.into_iter().collect();
    if unknown.is_empty() || rules.unknown == Unknown::Ignored {
        Ok(value)
    } else {
        Err(D::Error::custom(format_args!("unknown field `{}`", unknown.join("`, `"))))
    }
}

#[derive(Default)]
struct Notes {
    last_field: String,
    unknown: BTreeSet<String>,
    /// Of the innermost struct that is being read.
    fields: Fields,
}

#[derive(Default)]
struct Fields {
    /// How many values were read, and the bytes that they take in memory.
    read: usize,
    size: usize,
    skipped: Vec<String>,
}

impl Fields {
    /// Whether the skipped fields may be ones that `T` writes but does not read. Serde does not name those. But
    /// if `T` has read all that it names, and is larger than they are, then it has such a field.
    fn are_explained_by<T>(&self, named: &[&str]) -> bool {
        self.read == named.len() + self.skipped.len()
            && size_of::<T>() > self.size.next_multiple_of(align_of::<T>())
    }
}

#[derive(Clone, Copy)]
enum Role {
    Other,
    /// The fields of a struct with this name, or one's value. A struct variant has no name.
    InStruct(Option<&'static str>),
    FieldName,
    /// A list or a tuple has been asked for.
    List,
}

#[derive(Clone, Copy)]
struct Place<'a> {
    notes: &'a RefCell<Notes>,
    role: Role,
    rules: Rules,
}

impl Place<'_> {
    fn with(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Runs `read`, which reads one struct or struct variant.
    fn in_struct<T, E>(
        self,
        named: Option<&[&str]>,
        read: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let outer = std::mem::take(&mut self.notes.borrow_mut().fields);
        let value = read();
        let notes = &mut *self.notes.borrow_mut();
        let own = std::mem::replace(&mut notes.fields, outer);
        let named = named.filter(|_| self.rules.unknown == Unknown::RefusedUnlessWriteOnly);
        if !own.skipped.is_empty() && !named.is_some_and(|named| own.are_explained_by::<T>(named)) {
            let room = MOST_NAMED.saturating_sub(notes.unknown.len());
            notes.unknown.extend(own.skipped.into_iter().take(room));
        }
        value
    }

    fn note_name(self, name: &str) {
        if let Role::FieldName = self.role {
            name.clone_into(&mut self.notes.borrow_mut().last_field);
        }
    }
}

/// A deserializer, visitor, seed or accessor.
struct Watched<'a, X>(X, Place<'a>);

impl<'a, X> Watched<'a, X> {
    /// For what lies inside this.
    fn inner<Y>(&self, inner: Y) -> Watched<'a, Y> {
        Watched(inner, self.1.with(Role::Other))
    }
}

macro_rules! forward_requests {
    ($($method:ident($($argument:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* visitor: V) -> Result<V::Value, D::Error> {
            let visitor = self.inner(visitor);
            self.0.$method($($argument,)* visitor)
        }
    )*};
}

/// `rmp-serde` would hand these a `bin` item by item, with the byte that codec 4 puts first.
macro_rules! forward_lists {
    ($($method:ident($($argument:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* visitor: V) -> Result<V::Value, D::Error> {
            let visitor = Watched(visitor, self.1.with(Role::List));
            if self.1.rules.format == Format::WithByteLists {
                self.0.deserialize_any(visitor)
            } else {
                self.0.$method($($argument,)* visitor)
            }
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Watched<'_, D> {
    type Error = D::Error;

    forward_requests! {
        deserialize_any() deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_option() deserialize_unit() deserialize_map()
        deserialize_unit_struct(name: &'static str)
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let visitor = Watched(visitor, self.1.with(Role::InStruct(Some(name))));
        self.1.in_struct(Some(fields), || {
            if self.1.rules.format == Format::WithByteLists {
                self.0.deserialize_any(visitor)
            } else {
                self.0.deserialize_struct(name, fields, visitor)
            }
        })
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let visitor = self.inner(visitor);
        // Outside JSON this type writes itself as a map, which it then fails to ask for.
        if name == "$serde_json::private::RawValue" && self.1.rules.format != Format::Other {
            return self.0.deserialize_any(visitor);
        }
        self.0.deserialize_newtype_struct(name, visitor)
    }

    forward_lists! {
        deserialize_seq() deserialize_tuple(len: usize) deserialize_tuple_struct(name: &'static str, len: usize)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_identifier(Watched(visitor, self.1))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        let Role::InStruct(name) = self.1.role else {
            return self.0.deserialize_ignored_any(visitor);
        };
        let field = std::mem::take(&mut self.1.notes.borrow_mut().last_field);
        // A tag's value is the name of its struct. The skipped value may be of any shape.
        self.0.deserialize_any(Watched(IgnoredAny, self.1.with(Role::FieldName)))?;
        let notes = &mut *self.1.notes.borrow_mut();
        if name == Some(&notes.last_field) {
            notes.fields.read = notes.fields.read.saturating_sub(1);
        } else if notes.fields.skipped.len() < MOST_NAMED {
            notes.fields.skipped.push(field);
        }
        visitor.visit_unit()
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

macro_rules! forward_visits {
    ($($method:ident($($value:ident: $type:ty)?) $(as $name:expr)?;)*) => {$(
        fn $method<E: Error>(self, $($value: $type)?) -> Result<V::Value, E> {
            $(self.1.note_name($name);)?
            self.0.$method($($value)?)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Watched<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    forward_visits! {
        visit_bool(it: bool); visit_char(it: char); visit_f32(it: f32); visit_f64(it: f64);
        visit_i8(it: i8); visit_i16(it: i16); visit_i32(it: i32); visit_i64(it: i64); visit_i128(it: i128);
        visit_u8(it: u8); visit_u16(it: u16); visit_u32(it: u32); visit_u64(it: u64); visit_u128(it: u128);
        visit_str(it: &str) as it; visit_string(it: String) as &it; visit_none(); visit_unit();
    }

    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> Result<V::Value, E> {
        self.1.note_name(text);
        if self.1.rules.format == Format::MessagePack {
            self.0.visit_str(text)
        } else {
            self.0.visit_borrowed_str(text)
        }
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<V::Value, E> {
        if self.1.rules.format == Format::WithByteLists {
            byte_lists::visit(bytes, matches!(self.1.role, Role::List), self.0)
        } else {
            self.0.visit_bytes(bytes)
        }
    }

    fn visit_borrowed_bytes<E: Error>(self, bytes: &'de [u8]) -> Result<V::Value, E> {
        if matches!(self.1.rules.format, Format::MessagePack | Format::WithByteLists) {
            self.visit_bytes(bytes)
        } else {
            self.0.visit_borrowed_bytes(bytes)
        }
    }

    fn visit_byte_buf<E: Error>(self, bytes: Vec<u8>) -> Result<V::Value, E> {
        if self.1.rules.format == Format::WithByteLists {
            self.visit_bytes(&bytes)
        } else {
            self.0.visit_byte_buf(bytes)
        }
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        let from = self.inner(from);
        self.0.visit_some(from)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        let from = self.inner(from);
        self.0.visit_newtype_struct(from)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        let items = self.inner(items);
        self.0.visit_seq(items)
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<V::Value, A::Error> {
        self.0.visit_map(Watched(members, self.1))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        let variant = self.inner(variant);
        self.0.visit_enum(variant)
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Watched<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Watched(from, self.1))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Watched<'_, A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Watched(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Watched<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        let role = if let Role::InStruct(_) = self.1.role { Role::FieldName } else { Role::Other };
        self.0.next_key_seed(Watched(seed, self.1.with(role)))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        if let Role::InStruct(_) = self.1.role {
            let fields = &mut self.1.notes.borrow_mut().fields;
            (fields.read, fields.size) = (fields.read + 1, fields.size + size_of::<S::Value>());
        }
        self.0.next_value_seed(Watched(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Watched<'a, A> {
    type Error = A::Error;
    type Variant = Watched<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        self.0.variant_seed(seed).map(|(name, content)| (name, Watched(content, self.1)))
    }
}

/// Lets a visitor have whatever is there.
struct Anything<V>(V);

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Anything<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        from.deserialize_any(self.0)
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Watched<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Watched(seed, self.1))
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, A::Error> {
        if self.1.rules.format == Format::WithByteLists {
            return self.newtype_variant_seed(Anything(visitor));
        }
        self.0.tuple_variant(len, Watched(visitor, self.1))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        let visitor = Watched(visitor, self.1.with(Role::InStruct(None)));
        self.1.in_struct(None, || {
            if self.1.rules.format == Format::WithByteLists {
                self.0.newtype_variant_seed(Anything(visitor))
            } else {
                self.0.struct_variant(fields, visitor)
            }
        })
    }
}
