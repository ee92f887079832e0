//! What caches tell each other, and its two encodings.
//!
//! A record of the change log is a 24-byte [`Id`] and a body: a kind, and what that kind needs. A published
//! message is a 16-byte sender and then an encoded key, or `C5` and a body. A cache that reads no log takes
//! whatever is not a key for "all keys".

use std::sync::Arc;

use crate::stack::names::Names;
use crate::stack::stores::Removal;

/// The sender, and a serial number.
pub(super) type Id = [u8; 24];

const KEY: u8 = 1;
const PREFIX: u8 = 2;
#[cfg(feature = "glob")]
const GLOB: u8 = 3;
const TAG: u8 = 4;
const ALL: u8 = 5;
const UNLOGGED: u8 = 6;
const BODY: u8 = 0xC5;

#[derive(Clone, Debug)]
pub(in crate::stack) enum Change {
    /// The key's [text](crate::stack::key), and its encoding, which is empty if it has none.
    Key {
        text: String,
        encoded: Vec<u8>,
    },
    Prefix(String),
    #[cfg(feature = "glob")]
    Glob(cache_core::Glob),
    Tag(String),
    All,
}

pub(super) enum Entry {
    Change(Id, Change),
    /// A report that some cache publishes its changes without logging them.
    Unlogged,
    /// The record with which a log starts.
    Start,
}

impl Change {
    pub(in crate::stack) fn removal(&self, names: &Names) -> Removal {
        match self {
            Self::Key { text, .. } => Removal::Keys(vec![names.key(text)]),
            Self::Prefix(prefix) => Removal::Matching(names.strings(prefix, |_| true)),
            #[cfg(feature = "glob")]
            Self::Glob(glob) => {
                let glob = glob.clone();
                Removal::Matching(names.strings("", move |key| glob.is_match(key)))
            }
            Self::Tag(tag) => Removal::Tag(tag.clone()),
            Self::All => Removal::All,
        }
    }

    pub(super) fn to_record(&self, id: Id) -> Arc<[u8]> {
        [&id[..], &self.body()].concat().into()
    }

    pub(super) fn to_message(&self, sender: &[u8; 16]) -> Arc<[u8]> {
        match self {
            Self::Key { encoded, .. } if !encoded.is_empty() => {
                [sender, &encoded[..]].concat().into()
            }
            Self::All => sender[..].into(),
            _ => [&sender[..], &[BODY], &self.body()].concat().into(),
        }
    }

    /// What follows the sender in a message that holds no key.
    pub(super) fn from_message(rest: &[u8]) -> Self {
        rest.strip_prefix(&[BODY]).and_then(Self::from_body).unwrap_or(Self::All)
    }

    fn body(&self) -> Vec<u8> {
        let with = |kind: u8, text: &str| [&[kind], text.as_bytes()].concat();
        match self {
            // No UTF-8 text holds the byte FF.
            Self::Key { text, encoded } => [&with(KEY, text)[..], &[0xFF], encoded].concat(),
            Self::Prefix(prefix) => with(PREFIX, prefix),
            #[cfg(feature = "glob")]
            Self::Glob(glob) => with(GLOB, glob.as_str()),
            Self::Tag(tag) => with(TAG, tag),
            Self::All => vec![ALL],
        }
    }

    fn from_body(body: &[u8]) -> Option<Self> {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).ok();
        match body.split_first()? {
            (&KEY, rest) => {
                let end = rest.iter().position(|byte| *byte == 0xFF)?;
                Some(Self::Key { text: text(&rest[..end])?, encoded: rest[end + 1..].to_vec() })
            }
            (&PREFIX, rest) => text(rest).map(Self::Prefix),
            #[cfg(feature = "glob")]
            (&GLOB, rest) => cache_core::Glob::new(&text(rest)?).ok().map(Self::Glob),
            (&TAG, rest) => text(rest).map(Self::Tag),
            _ => None,
        }
    }
}

impl Entry {
    pub(super) fn unlogged_record(id: Id) -> Arc<[u8]> {
        [&id[..], &[UNLOGGED]].concat().into()
    }

    /// A record that is not understood drops all keys.
    pub(super) fn parse(record: &[u8]) -> Self {
        match record.split_first_chunk() {
            None if record.len() == 8 => Self::Start,
            None => Self::Change(Id::default(), Change::All),
            Some((_, [UNLOGGED])) => Self::Unlogged,
            Some((id, body)) => Self::Change(*id, Change::from_body(body).unwrap_or(Change::All)),
        }
    }
}

#[test]
fn the_records_of_format_1_read_and_are_written_the_same() {
    let bodies: [(&[u8], _); 4] = [
        (b"\x01=k\xFF\x07", r#"Key { text: "=k", encoded: [7] }"#),
        (b"\x02a", r#"Prefix("a")"#),
        (b"\x04t", r#"Tag("t")"#),
        (b"\x05", "All"),
    ];
    for (body, expected) in bodies {
        let record = [&[9; 24], body].concat();
        let Entry::Change(id, change) = Entry::parse(&record) else { panic!("{expected}") };
        assert_eq!((format!("{change:?}"), &*change.to_record(id)), (expected.into(), &*record));
    }
    assert!(matches!(Entry::parse(&[9; 25]), Entry::Change(_, Change::All)));
}
