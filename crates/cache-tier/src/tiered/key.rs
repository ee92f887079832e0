//! A key as text that is the same in every run and on every platform, and that no other key has.
//!
//! A key that is a string is `=` and that string, so prefixes and globs work on it. Any other is
//! `#` and a spelling in which the members of maps and sets are sorted.

use std::any::type_name;
use std::fmt::Write;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use serde::Serialize;
use serde::ser::{self, Serializer};

use crate::CodecError;
use crate::std_types::{as_path, as_text, as_time};

pub(crate) const TEXT: char = '=';
/// Stands for any key that has no text. Such a key is never in a store.
pub(crate) const UNSPELLED: &str = "?";
/// Options and newtypes count too, since each takes stack.
const DEEPEST: usize = 400;

type Spelled = Result<String, CodecError>;

pub(crate) fn text_of<K: Serialize + ?Sized>(key: &K) -> String {
    text_after("", key).unwrap_or_else(|_| UNSPELLED.into())
}

/// The digest by which the change log names `key`.
pub(crate) fn digest<K: Serialize>(key: &K) -> u64 {
    super::change_log::digest_of(&text_of(key))
}

pub(crate) fn text_after<K: Serialize + ?Sized>(prefix: &str, key: &K) -> Spelled {
    let join = |kind: char, text: &str| [prefix, kind.encode_utf8(&mut [0; 4]), text].concat();
    if let Some(text) = as_text(key) {
        return Ok(join(TEXT, text));
    }
    let spelled = Speller { depth: 0 }.spell(key)?;
    Ok(unquoted(&spelled).map_or_else(|| join('#', &spelled), |text| join(TEXT, text)))
}

#[derive(Clone, Copy)]
struct Speller {
    depth: usize,
}

impl Speller {
    /// Two of std's types need help. Paths can be equal although their text differs, and serde refuses a path that
    /// is not UTF-8 and a time before 1970.
    fn spell<T: Serialize + ?Sized>(self, value: &T) -> Spelled {
        if self.depth > DEEPEST {
            Err(CodecError::encoding(format_args!("the key is nested more than {DEEPEST} deep")))
        } else if let Some(path) = as_path(value).map(|path| path.components().collect::<PathBuf>())
        {
            Ok(path.to_str().map_or_else(
                || format!("p{}", hex::encode(path.as_os_str().as_encoded_bytes())),
                quoted,
            ))
        } else if let Some(Err(early)) = as_time(value).map(|time| time.duration_since(UNIX_EPOCH))
        {
            Ok(format!("t-{}", early.duration().as_nanos()))
        } else {
            value.serialize(Self { depth: self.depth + 1 })
        }
    }

    fn parts(self, label: String, is_sorted: bool) -> Parts {
        Parts { speller: self, label, items: Vec::new(), is_sorted }
    }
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

impl Serializer for Speller {
    type Ok = String;
    type Error = CodecError;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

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

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts, CodecError> {
        Ok(self.parts(String::new(), false))
    }

    fn serialize_tuple(self, _: usize) -> Result<Parts, CodecError> {
        Ok(self.parts(String::new(), false))
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Parts, CodecError> {
        Ok(self.parts(String::new(), false))
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Parts, CodecError> {
        Ok(self.parts(format!("!{}", quoted(variant)), false))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts, CodecError> {
        Ok(self.parts("m".into(), true))
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Parts, CodecError> {
        self.serialize_map(None)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Parts, CodecError> {
        Ok(self.parts(format!("!{}m", quoted(variant)), true))
    }
}

struct Parts {
    speller: Speller,
    label: String,
    items: Vec<String>,
    is_sorted: bool,
}

impl Parts {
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
        impl ser::$trait for Parts {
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
