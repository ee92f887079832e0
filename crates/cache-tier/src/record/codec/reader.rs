//! A wrapper around a deserializer, and around everything that it hands out.
//!
//! It reads what [`packed`](super::packed) adds to MessagePack, and bounds the depth. When asked, it also notes each
//! field that the type skips, which serde does in silence.

use std::cell::RefCell;
use std::fmt;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, IgnoredAny, MapAccess,
    SeqAccess, VariantAccess, Visitor,
};

use super::byte_lists;
use super::check::{DEEPEST, MOST_WRAPPERS, RAW_JSON};
use super::packed::{Dialect, SOME};
use super::unknown::{Decoded, Layout, Skipped};

/// Deserializes a `T`, and notes the fields of the data that it skips.
///
/// # Errors
///
/// The deserializer's.
pub fn noting_skipped<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
) -> Result<Decoded<T>, D::Error> {
    read(from, Rules { dialect: None, lends: true, notes_skipped: true })
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// `None` for a format other than MessagePack.
    pub(super) dialect: Option<Dialect>,
    /// Whether types may borrow strings and bytes.
    pub(super) lends: bool,
    pub(super) notes_skipped: bool,
}

pub(super) fn read<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
    rules: Rules,
) -> Result<Decoded<T>, D::Error> {
    let notes = RefCell::default();
    let place = Place { notes: &notes, role: Role::Other, rules, depth: 0, wrappers: 0 };
    let value = T::deserialize(Watched(from, place))?;
    Ok(Decoded { value, skipped: notes.into_inner().skipped })
}

#[derive(Default)]
struct Notes {
    /// The name of the innermost struct that is being read.
    owner: &'static str,
    layout: Layout,
    last_field: String,
    skipped: Skipped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Other,
    /// The fields of a struct whose skipped ones are noted, or one's value.
    InStruct,
    FieldName,
    /// A list or a tuple has been asked for.
    List,
    /// A newtype has been asked for.
    Newtype,
}

#[derive(Clone, Copy)]
struct Place<'a> {
    notes: &'a RefCell<Notes>,
    role: Role,
    rules: Rules,
    /// The lists, maps and variants around this point.
    depth: u8,
    /// The marked options around it.
    wrappers: u16,
}

impl Place<'_> {
    #[inline]
    fn with(self, role: Role) -> Self {
        Self { role, ..self }
    }

    #[inline]
    fn has_byte_lists(self) -> bool {
        self.rules.dialect >= Some(Dialect::ByteLists)
    }

    #[inline]
    fn has_marked_options(self) -> bool {
        self.rules.dialect == Some(Dialect::MarkedOptions)
    }

    /// `rmp-serde` does not count variants, and starts anew inside a marked option. Other formats count for themselves.
    #[inline]
    fn deeper<E: Error>(self) -> Result<Self, E> {
        if self.rules.dialect.is_some() && usize::from(self.depth) > DEEPEST {
            return Err(E::custom("depth limit exceeded"));
        }
        Ok(Self { depth: self.depth.saturating_add(1), ..self })
    }

    /// Runs `read`, which reads one struct or struct variant.
    #[inline]
    fn in_struct<T, E>(
        self,
        name: &'static str,
        fields: &[&str],
        read: impl FnOnce(Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let swap = |name, layout| {
            let notes = &mut *self.notes.borrow_mut();
            (
                std::mem::replace(&mut notes.owner, name),
                std::mem::replace(&mut notes.layout, layout),
            )
        };
        let outer = self.rules.notes_skipped.then(|| swap(name, Layout::default()));
        let value = read(self.with(if outer.is_some() { Role::InStruct } else { Role::Other }));
        if let Some((outer_name, outer_layout)) = outer {
            let (_, layout) = swap(outer_name, outer_layout);
            // An enum's size says nothing of one variant's.
            let has_room = !name.is_empty() && layout.has_room::<T>(fields);
            for field in layout.skipped {
                *self.notes.borrow_mut().skipped.entry((name, field)).or_insert(true) &= has_room;
            }
        }
        value
    }

    #[inline]
    fn note_name(self, name: &str) {
        if self.role == Role::FieldName {
            name.clone_into(&mut self.notes.borrow_mut().last_field);
        }
    }

    /// Gives `visitor` the `Some` that a MessagePack extension holds.
    fn visit_marked_option<'de, V: Visitor<'de>, D: Deserializer<'de>>(
        self,
        extension: D,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let (SOME, content) = <(i8, &[u8])>::deserialize(extension)? else {
            return Err(D::Error::custom("an extension is of an unknown kind"));
        };
        if usize::from(self.wrappers) >= MOST_WRAPPERS {
            return Err(D::Error::custom("depth limit exceeded"));
        }
        let inside = Self { wrappers: self.wrappers + 1, role: Role::Other, ..self };
        let mut from = rmp_serde::Deserializer::from_read_ref(content).with_human_readable();
        visitor.visit_some(Watched(&mut from, inside)).map_err(D::Error::custom)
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
            if self.1.has_byte_lists() {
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
        deserialize_unit() deserialize_map()
        deserialize_unit_struct(name: &'static str)
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        if self.1.has_marked_options() {
            self.deserialize_any(MarkedOption(visitor))
        } else {
            let visitor = self.inner(visitor);
            self.0.deserialize_option(visitor)
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.1.in_struct(name, fields, |place| {
            if place.has_byte_lists() {
                self.0.deserialize_any(Watched(visitor, place))
            } else {
                self.0.deserialize_struct(name, fields, Watched(visitor, place))
            }
        })
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let visitor = Watched(visitor, self.1.with(Role::Newtype));
        // Outside JSON this type writes itself as a map, which it then fails to ask for.
        if name == RAW_JSON && self.1.rules.dialect.is_some() {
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
        if self.1.role != Role::InStruct {
            return self.0.deserialize_ignored_any(visitor);
        }
        let field = std::mem::take(&mut self.1.notes.borrow_mut().last_field);
        // A tag's value is the name of its struct. The skipped value may be of any shape.
        self.0.deserialize_any(Watched(IgnoredAny, self.1.with(Role::FieldName)))?;
        let notes = &mut *self.1.notes.borrow_mut();
        if notes.owner.is_empty() || notes.owner != notes.last_field {
            notes.layout.skipped.push(field);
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
        if self.1.rules.lends { self.0.visit_borrowed_str(text) } else { self.0.visit_str(text) }
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<V::Value, E> {
        if self.1.has_byte_lists() {
            byte_lists::visit(bytes, self.1.role == Role::List, self.0, V::visit_bytes)
        } else {
            self.0.visit_bytes(bytes)
        }
    }

    fn visit_borrowed_bytes<E: Error>(self, bytes: &'de [u8]) -> Result<V::Value, E> {
        if !self.1.rules.lends {
            self.visit_bytes(bytes)
        } else if self.1.has_byte_lists() {
            byte_lists::visit(bytes, self.1.role == Role::List, self.0, V::visit_borrowed_bytes)
        } else {
            self.0.visit_borrowed_bytes(bytes)
        }
    }

    fn visit_byte_buf<E: Error>(self, bytes: Vec<u8>) -> Result<V::Value, E> {
        if self.1.has_byte_lists() {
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
        // This is also how `rmp-serde` hands over an extension.
        if self.1.has_marked_options() && self.1.role != Role::Newtype {
            return self.1.visit_marked_option(from, self.0);
        }
        let from = self.inner(from);
        self.0.visit_newtype_struct(from)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        self.0.visit_seq(Watched(items, self.1.deeper()?.with(Role::Other)))
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<V::Value, A::Error> {
        self.0.visit_map(Watched(members, self.1.deeper()?))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        self.0.visit_enum(Watched(variant, self.1.deeper()?.with(Role::Other)))
    }
}

/// Takes nil for `None`, and only a marked option for `Some`.
struct MarkedOption<V>(V);

impl<'de, V: Visitor<'de>> Visitor<'de> for MarkedOption<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_unit<E: Error>(self) -> Result<V::Value, E> {
        self.0.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(from)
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
        let role = if self.1.role == Role::InStruct { Role::FieldName } else { Role::Other };
        self.0.next_key_seed(Watched(seed, self.1.with(role)))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        if self.1.role == Role::InStruct {
            self.1.notes.borrow_mut().layout.add::<S::Value>();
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
        if self.1.has_byte_lists() {
            return self.newtype_variant_seed(Anything(visitor));
        }
        self.0.tuple_variant(len, Watched(visitor, self.1))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.1.in_struct("", fields, |place| {
            let visitor = Watched(visitor, place);
            if self.1.has_byte_lists() {
                self.0.newtype_variant_seed(Anything(visitor))
            } else {
                self.0.struct_variant(fields, visitor)
            }
        })
    }
}
