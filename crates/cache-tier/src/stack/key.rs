//! A key as text that is the same in every run and on every platform, and that no other key has.
//!
//! A key that is a string is `=` and that string, so prefixes and globs work on it. Any other is
//! `#` and a spelling in which the members of maps and sets are sorted.

use std::any::type_name;
use std::cell::Cell;
use std::fmt::Write;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::ser::{self, Serializer};
use sha2::{Digest, Sha256};

use crate::CodecError;

pub(super) const TEXT: char = '=';
/// Stands for any key that has no text. Such a key is never in a store.
pub(super) const UNSPELLED: &str = "?";
/// Options and newtypes count too, since each takes stack.
const DEEPEST: usize = 400;

type Spelled = Result<String, CodecError>;

pub(super) fn text_of<K: Serialize + Hash + ?Sized>(key: &K) -> String {
    text_after("", key).unwrap_or_else(|_| UNSPELLED.into())
}

pub(super) fn text_after<K: Serialize + Hash + ?Sized>(prefix: &str, key: &K) -> Spelled {
    let has_gap = &Cell::new(false);
    let spelled = Speller { depth: 0, has_gap }.spell(key)?;
    if has_gap.get() {
        let mut digest = HashDigest(Sha256::new());
        key.hash(&mut digest);
        return Ok(format!("{prefix}#{spelled}~{}", hex::encode(digest.0.finalize())));
    }
    let (kind, text) = unquoted(&spelled).map_or(('#', &*spelled), |text| (TEXT, text));
    Ok([prefix, kind.encode_utf8(&mut [0; 4]), text].concat())
}

/// Takes all that a key's `Hash` gives it. That tells apart the values that serde refuses.
struct HashDigest(Sha256);

impl Hasher for HashDigest {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update((bytes.len() as u64).to_le_bytes());
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.clone().finalize().iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }
}

#[derive(Clone, Copy)]
struct Speller<'a> {
    depth: usize,
    /// Set once a part has been left out.
    has_gap: &'a Cell<bool>,
}

impl<'a> Speller<'a> {
    /// Two of std's types need help. Paths can be equal although their text differs, and serde refuses a path that
    /// is not UTF-8 and a time before 1970.
    fn spell<T: Serialize + ?Sized>(self, value: &T) -> Spelled {
        if self.depth > DEEPEST {
            return Err(CodecError::encoding(format_args!(
                "the key is nested more than {DEEPEST} deep"
            )));
        }
        let spelled = value.serialize(Self { depth: self.depth + 1, ..self });
        let name = type_name::<T>().trim_start_matches('&').trim_end_matches('>');
        let is = |own| name == own || name.starts_with("alloc::") && name.ends_with(own);
        let is_path = is("std::path::PathBuf") || is("std::path::Path");
        match spelled {
            Ok(spelled) if is_path => Ok(unquoted(&spelled).map(normal_path).unwrap_or(spelled)),
            Err(_) if is_path || is("std::time::SystemTime") => {
                self.has_gap.set(true);
                Ok("~".into())
            }
            spelled => spelled,
        }
    }

    fn parts(self, label: String, is_sorted: bool) -> Parts<'a> {
        Parts { speller: self, label, items: Vec::new(), is_sorted }
    }
}

fn normal_path(text: &str) -> String {
    quoted(&Path::new(text).components().collect::<PathBuf>().to_string_lossy())
}

fn unquoted(spelled: &str) -> Option<&str> {
    Some(spelled.strip_prefix('"')?.split_once(':')?.1)
}

/// Its length comes first, so nothing in it needs escaping.
fn quoted(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len() + 8);
    _ = write!(quoted, "\"{}:{text}", text.len());
    quoted
}

macro_rules! displayed {
    ($($method:ident($type:ty))*) => {$(
        fn $method(self, value: $type) -> Spelled {
            Ok(value.to_string())
        }
    )*};
}

impl<'a> Serializer for Speller<'a> {
    type Ok = String;
    type Error = CodecError;
    type SerializeSeq = Parts<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeTupleVariant = Parts<'a>;
    type SerializeMap = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeStructVariant = Parts<'a>;

    displayed! {
        serialize_bool(bool) serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_i128(i128) serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
        serialize_u128(u128)
    }

    fn serialize_f32(self, value: f32) -> Spelled {
        self.serialize_f64(value.into())
    }

    fn serialize_f64(self, value: f64) -> Spelled {
        Ok(format!("f{:016x}", value.to_bits()))
    }

    fn serialize_char(self, value: char) -> Spelled {
        Ok(format!("c{}", u32::from(value)))
    }

    fn serialize_str(self, value: &str) -> Spelled {
        Ok(quoted(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Spelled {
        self.collect_seq(value)
    }

    fn serialize_none(self) -> Spelled {
        Ok("none".into())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Spelled {
        Ok(format!("?{}", self.spell(value)?))
    }

    fn serialize_unit(self) -> Spelled {
        Ok("()".into())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Spelled {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Spelled {
        Ok(format!("!{}", quoted(variant)))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Spelled {
        self.spell(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Spelled {
        Ok(format!("!{}({})", quoted(variant), self.spell(value)?))
    }

    /// Serde has no notion of a set, but hands over the collection, whose type has a name.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Spelled {
        let is_set =
            type_name::<I>().split('<').next().is_some_and(|name| name.ends_with("::HashSet"));
        let items = items.into_iter().map(|item| self.spell(&item)).collect::<Result<_, _>>()?;
        Parts { items, ..self.parts(String::new(), is_set) }.finish()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts<'a>, CodecError> {
        Ok(self.parts(String::new(), false))
    }

    fn serialize_tuple(self, _: usize) -> Result<Parts<'a>, CodecError> {
        Ok(self.parts(String::new(), false))
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Parts<'a>, CodecError> {
        Ok(self.parts(String::new(), false))
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Parts<'a>, CodecError> {
        Ok(self.parts(format!("!{}", quoted(variant)), false))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts<'a>, CodecError> {
        Ok(self.parts("m".into(), true))
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Parts<'a>, CodecError> {
        self.serialize_map(None)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Parts<'a>, CodecError> {
        Ok(self.parts(format!("!{}m", quoted(variant)), true))
    }
}

struct Parts<'a> {
    speller: Speller<'a>,
    label: String,
    items: Vec<String>,
    is_sorted: bool,
}

impl Parts<'_> {
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), CodecError> {
        self.items.push(self.speller.spell(value)?);
        Ok(())
    }

    /// Completes the member whose name is the last item.
    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), CodecError> {
        let name = self.items.pop().unwrap_or_default();
        self.items.push(format!("{name}={}", self.speller.spell(value)?));
        Ok(())
    }

    fn field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Result<(), CodecError> {
        self.item(name).and_then(|()| self.value(value))
    }

    #[expect(clippy::unnecessary_wraps, reason = "it is what `end` returns")]
    fn finish(mut self) -> Spelled {
        if self.is_sorted {
            self.items.sort_unstable();
        }
        Ok(format!("{}[{}]", self.label, self.items.join(",")))
    }
}

macro_rules! compound {
    ($($trait:ident { $($method:ident => $own:ident($($name:ident)?))* })*) => {$(
        impl ser::$trait for Parts<'_> {
            type Ok = String;
            type Error = CodecError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), CodecError> {
                self.$own($($name,)? value)
            })*

            fn end(self) -> Spelled {
                self.finish()
            }
        }
    )*};
}
compound! {
    SerializeSeq { serialize_element => item() }
    SerializeTuple { serialize_element => item() }
    SerializeTupleStruct { serialize_field => item() }
    SerializeTupleVariant { serialize_field => item() }
    SerializeMap { serialize_key => item() serialize_value => value() }
    SerializeStruct { serialize_field => field(name) }
    SerializeStructVariant { serialize_field => field(name) }
}
