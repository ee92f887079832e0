//! Shell-style patterns over keys.

use std::fmt;
use std::str::FromStr;

/// Matching recurses once per `*`, so this also bounds its depth.
const LONGEST_PATTERN: usize = 4096;

/// A shell-style pattern that matches whole keys, case-sensitively.
///
/// `*` is any run of characters and `?` any one character; both include `/`. `[15]`, `[0-3]` and
/// `[!0-3]` are classes. Everything else stands for itself, except that on Windows `/` and `\`
/// match each other.
///
/// ```
/// use cache_core::{Cache, Glob};
///
/// let cache: Cache<String, u64> = Cache::new(100);
/// cache.insert_many([("user:1/avatar".into(), 1), ("post:1".into(), 2)]);
/// assert_eq!(cache.remove_many(&Glob::new("user:*")?), 1);
/// # Ok::<(), cache_core::GlobError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Glob(glob::Pattern);

/// Why a text is not a [`Glob`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GlobError {
    /// A class has no end, or nothing in it.
    #[error("the glob {pattern:?} has a `[` that opens no class; write `[[]` to match a bracket")]
    #[non_exhaustive]
    UnclosedClass {
        /// The text given.
        pattern: String,
    },
    /// The text is longer than 4,096 bytes.
    #[error("a glob of {length} bytes is over the limit of {LONGEST_PATTERN}")]
    #[non_exhaustive]
    TooLong {
        /// Its length in bytes.
        length: usize,
    },
}

impl Glob {
    /// Compiles a pattern.
    ///
    /// # Errors
    ///
    /// If a `[` is not closed, or the pattern is longer than 4,096 bytes.
    pub fn new(pattern: &str) -> Result<Self, GlobError> {
        if pattern.len() > LONGEST_PATTERN {
            return Err(GlobError::TooLong { length: pattern.len() });
        }
        // Keys are not paths: `**` means what `*` does.
        let mut chars: Vec<char> = pattern.chars().collect();
        chars.dedup_by(|next, previous| (*previous, *next) == ('*', '*'));
        glob::Pattern::new(&String::from_iter(chars))
            .map(Self)
            .map_err(|_| GlobError::UnclosedClass { pattern: pattern.into() })
    }

    /// A pattern that matches exactly `text`, to build a larger one from text you do not control.
    pub fn escape(text: &str) -> String {
        glob::Pattern::escape(text)
    }

    /// The pattern, from which [`new`](Self::new) makes an equal glob.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// Whether the whole of `key` matches.
    pub fn is_match(&self, key: &str) -> bool {
        self.0.matches(key)
    }
}

impl FromStr for Glob {
    type Err = GlobError;

    fn from_str(pattern: &str) -> Result<Self, GlobError> {
        Self::new(pattern)
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
