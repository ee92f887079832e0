//! What caches tell each other.
//!
//! A record of the change log is a 24-byte [`Id`], a kind, and what that kind needs. A key is named by a digest, so
//! that the log gives nothing away and its records stay small. Only a cache with upper stores needs the key itself.

use std::collections::HashSet;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::StoreError;
use crate::record::position::Position;
use crate::store_kit::io::Io;
use crate::store_kit::{KeyFilter, LogRecord};
use crate::tiered::tier::Tier;

/// The sender, and a serial number.
pub(crate) type Id = [u8; 24];

/// In an id's last byte: the shared store may lack the change, so the record only has copies dropped.
pub(super) const UNAPPLIED: u8 = 0x80;

/// A key's text, as release `fac0ca6` logged it.
const SPELLED_KEY: u8 = 1;
const PREFIX: u8 = 2;
#[cfg(feature = "glob")]
const GLOB: u8 = 3;
const TAG: u8 = 4;
const ALL: u8 = 5;
const KEY: u8 = 7;
const REFRESH: u8 = 8;
const WANTS_KEYS: u8 = 9;

/// A change with a longer text is logged as a wider one, or by its digest.
pub(crate) const LONGEST_TEXT: usize = 1_024;

#[derive(Clone, Debug)]
pub(crate) enum Change {
    Key(ChangedKey),
    /// The key has a newer value, and the old one may still be served stale.
    Refresh(ChangedKey),
    Prefix(String),
    #[cfg(feature = "glob")]
    Glob(cache_core::Glob),
    Tag(String),
    All,
}

#[derive(Clone, Debug)]
pub(crate) struct ChangedKey {
    pub(crate) digest: u64,
    /// Its [spelling](crate::tiered::key), if that is known.
    pub(crate) text: Option<Box<str>>,
}

pub(crate) enum Message {
    Change(Id, Change),
    /// Some cache has upper stores, and asks for keys to be logged in full.
    WantsKeys,
    /// A record that starts a log, or keeps it from expiring.
    Nothing,
}

pub(crate) fn digest_of(text: &str) -> u64 {
    xxh3_64(text.as_bytes())
}

impl ChangedKey {
    pub(crate) fn new(text: &str) -> Self {
        Self { digest: digest_of(text), text: Some(text.into()) }
    }
}

impl Change {
    pub(crate) fn key(&self) -> Option<&ChangedKey> {
        if let Self::Key(key) | Self::Refresh(key) = self { Some(key) } else { None }
    }

    /// Equal for two changes of the same entries.
    pub(super) fn scope(&self) -> Arc<[u8]> {
        self.key()
            .map_or_else(|| self.clone(), |key| Self::Key(key.clone()))
            .to_record(Id::default(), false)
    }

    /// The change as it is logged and remembered. It covers at least the same entries.
    pub(crate) fn bounded(&self) -> Self {
        let bounded = |key: &ChangedKey| ChangedKey {
            digest: key.digest,
            text: key.text.as_deref().filter(|it| it.len() <= LONGEST_TEXT).map(Into::into),
        };
        match self {
            Self::Key(key) => Self::Key(bounded(key)),
            Self::Refresh(key) => Self::Refresh(bounded(key)),
            Self::Prefix(prefix) => Self::Prefix(prefix.chars().take(LONGEST_TEXT / 4).collect()),
            #[cfg(feature = "glob")]
            Self::Glob(glob) if glob.as_str().len() > LONGEST_TEXT => Self::All,
            Self::Tag(tag) if tag.len() > LONGEST_TEXT => Self::All,
            other => other.clone(),
        }
    }

    pub(crate) fn to_record(&self, id: Id, spells_keys: bool) -> Arc<[u8]> {
        let with = |kind: u8, digest: &[u8], text: &str| {
            [&id[..], &[kind], digest, text.as_bytes()].concat().into()
        };
        let with_key = |kind, key: &ChangedKey| {
            with(
                kind,
                &key.digest.to_le_bytes(),
                key.text.as_deref().filter(|_| spells_keys).unwrap_or_default(),
            )
        };
        match self {
            Self::Key(key) => with_key(KEY, key),
            Self::Refresh(key) => with_key(REFRESH, key),
            Self::Prefix(prefix) => with(PREFIX, &[], prefix),
            #[cfg(feature = "glob")]
            Self::Glob(glob) => with(GLOB, &[], glob.as_str()),
            Self::Tag(tag) => with(TAG, &[], tag),
            Self::All => with(ALL, &[], ""),
        }
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let text = |bytes| std::str::from_utf8(bytes).ok();
        let key = |rest: &[u8]| {
            let (digest, spelled) = rest.split_first_chunk()?;
            let spelled = Some(std::str::from_utf8(spelled).ok()?).filter(|it| !it.is_empty());
            Some(ChangedKey { digest: u64::from_le_bytes(*digest), text: spelled.map(Into::into) })
        };
        Some(match body.split_first()? {
            (&KEY, rest) => Self::Key(key(rest)?),
            (&REFRESH, rest) => Self::Refresh(key(rest)?),
            (&SPELLED_KEY, rest) => {
                Self::Key(ChangedKey::new(text(rest.split(|byte| *byte == 0xFF).next()?)?))
            }
            (&PREFIX, rest) => Self::Prefix(text(rest)?.into()),
            #[cfg(feature = "glob")]
            (&GLOB, rest) => Self::Glob(cache_core::Glob::new(text(rest)?).ok()?),
            (&TAG, rest) => Self::Tag(text(rest)?.into()),
            _ => return None,
        })
    }
}

impl Message {
    pub(crate) fn wants_keys(id: Id) -> Arc<[u8]> {
        [&id[..], &[WANTS_KEYS]].concat().into()
    }

    /// A record that is not understood changes all keys.
    pub(crate) fn parse(record: &[u8]) -> Self {
        match record.split_first_chunk() {
            None if record.len() == 8 => Self::Nothing,
            None => Self::Change(Id::default(), Change::All),
            Some((_, [WANTS_KEYS])) => Self::WantsKeys,
            Some((id, body)) => Self::Change(*id, Change::parse(body).unwrap_or(Change::All)),
        }
    }
}

/// `None` for a record that changes nothing.
pub(super) fn change_in(record: &LogRecord) -> Option<(Position, Id, Change)> {
    match Message::parse(&record.message) {
        Message::Change(id, change) => Some((record.position(), id, change)),
        Message::WantsKeys | Message::Nothing => None,
    }
}

impl Tier {
    /// Removes what `changes` outdate, and returns how many entries that was where it is known. Keys that have only a
    /// digest take a listing of the store.
    pub(crate) async fn apply(&self, io: Io, changes: &[&Change]) -> Result<usize, StoreError> {
        if changes.iter().any(|change| matches!(change, Change::All)) {
            return self.clear(io).await.map(|()| 0);
        }
        let (names, mut count) = (&self.settings.names, 0);
        let (mut keys, mut digests) = (Vec::new(), HashSet::new());
        for change in changes {
            match change {
                Change::Key(key) | Change::Refresh(key) => match &key.text {
                    Some(text) => keys.push(names.key(text)),
                    None => _ = digests.insert(key.digest),
                },
                Change::Prefix(prefix) => {
                    count += self.remove_matching(io, &names.strings(prefix, |_| true)).await?;
                }
                #[cfg(feature = "glob")]
                Change::Glob(glob) => {
                    let glob = glob.clone();
                    count += self
                        .remove_matching(io, &names.strings("", move |key| glob.is_match(key)))
                        .await?;
                }
                Change::Tag(tag) => self.invalidate_tag(io, tag).await?,
                Change::All => {}
            }
        }
        if !digests.is_empty() {
            let filter =
                KeyFilter::new(&*names.prefix, move |text| digests.contains(&digest_of(text)));
            count += self.remove_matching(io, &filter).await?;
        }
        Ok(count + self.remove(io, &keys).await?)
    }
}

#[test]
fn stored_records_read_the_same() {
    let key = r#"ChangedKey { digest: 1, text: Some("=k") }"#;
    let spelled = format!("Key({:?})", ChangedKey::new("=k"));
    let bodies: [(&[u8], String); 7] = [
        (b"\x07\x01\0\0\0\0\0\0\0=k", format!("Key({key})")),
        (b"\x08\x01\0\0\0\0\0\0\0=k", format!("Refresh({key})")),
        (b"\x07\x01\0\0\0\0\0\0\0", "Key(ChangedKey { digest: 1, text: None })".into()),
        (b"\x02a", r#"Prefix("a")"#.into()),
        (b"\x04t", r#"Tag("t")"#.into()),
        (b"\x05", "All".into()),
        (b"\x01=k\xFF\x07", spelled),
    ];
    for (body, expected) in bodies {
        let record = [&[9; 24], body].concat();
        let Message::Change(id, change) = Message::parse(&record) else { panic!("{expected}") };
        assert_eq!(format!("{change:?}"), expected);
        assert!(body[0] == SPELLED_KEY || *change.to_record(id, true) == *record, "{expected}");
    }
    assert!(matches!(Message::parse(&[6; 25]), Message::Change(_, Change::All)));
}
