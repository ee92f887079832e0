//! What names an entry.

use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::Data;
use crate::error::Result;

pub(crate) const LONG_JSON: usize = 48;

/// A hash, which is any text, and optionally the JSON it was made from, which tells apart entries
/// whose hashes collide. Both are compared byte for byte.
///
/// A key without JSON is loose, as in Python: it reads the entry that has no JSON or else the
/// hash's first, and it removes all of the hash's entries.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub(crate) hash: String,
    pub(crate) json: String,
}

impl Key {
    /// A key with no JSON. Text converts to one, so `cache.get("abc")` works.
    pub fn new(hash: impl Into<String>) -> Self {
        Self { hash: hash.into(), json: String::new() }
    }

    /// Adds the text that was hashed. It is never parsed.
    #[must_use]
    #[doc(alias = "key_json")]
    pub fn with_json(self, json: impl Into<String>) -> Self {
        Self { json: json.into(), ..self }
    }

    /// The key of any serde value: its JSON with sorted keys and no spaces, in ASCII, and the
    /// first 16 hex digits of that text's SHA-256. The order of a map does not matter; that of a
    /// `HashSet` does, so use a `BTreeSet`.
    ///
    /// ```
    /// let key = cache_token::Key::from_data(&serde_json::json!({ "b": 1, "a": "é" }))?;
    /// assert_eq!(key.json(), Some(r#"{"a":"\u00e9","b":1}"#));
    /// # Ok::<(), cache_token::TokenError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the value has no faithful JSON form.
    pub fn from_data<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let json = Data::from_serde(value)?.into_canonical();
        Ok(Self { hash: hex::encode(&Sha256::digest(&json)[..8]), json })
    }

    /// What stands in a row for JSON that is long enough to be compressed: its length and a hash of it.
    pub(crate) fn digest(&self) -> Option<[u8; 12]> {
        (self.json.len() >= LONG_JSON).then(|| {
            let mut digest = [0; 12];
            digest[..4].copy_from_slice(&(self.json.len() as u32).to_le_bytes());
            digest[4..]
                .copy_from_slice(&xxhash_rust::xxh3::xxh3_64(self.json.as_bytes()).to_le_bytes());
            digest
        })
    }

    /// The hash.
    pub fn hash(&self) -> &str {
        &self.hash
    }

    /// The JSON, if there is any.
    pub fn json(&self) -> Option<&str> {
        Some(&*self.json).filter(|json| !json.is_empty())
    }
}

impl From<&Self> for Key {
    fn from(key: &Self) -> Self {
        key.clone()
    }
}

macro_rules! from_text {
    ($($text:ty),+) => {$(
        impl From<$text> for Key {
            fn from(hash: $text) -> Self {
                Self::new(hash)
            }
        }
    )+};
}
from_text!(&str, String, &String);
