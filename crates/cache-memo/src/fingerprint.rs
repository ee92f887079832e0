//! A digest that stands in a key for what cannot be hashed or compared there.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use cache_core::HeapSize;

/// What stands in a memoized function's key for its `files`, or for an argument that `serialize` names: their
/// SHA-256. The helper `cache_key` makes one.
///
/// If a file cannot be read or the argument cannot be serialized, the fingerprint equals no other.
///
/// ```
/// use cache_memo::{Fingerprint, memoize};
///
/// #[memoize(files = [path])]
/// fn size(path: &str) -> usize {
///     std::fs::read(path).map_or(0, |bytes| bytes.len())
/// }
///
/// let (path, contents): (String, Fingerprint) = size::cache_key("Cargo.toml");
/// assert_eq!(contents, size::cache_key(&path).1);
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint(Result<[u8; 32], usize>);

impl Fingerprint {
    pub(crate) fn new(digest: Option<[u8; 32]>) -> Self {
        static UNKNOWN: AtomicUsize = AtomicUsize::new(0);
        Self(digest.ok_or_else(|| UNKNOWN.fetch_add(1, Relaxed)))
    }

    #[doc(hidden)]
    pub fn is_known(self) -> bool {
        self.0.is_ok()
    }
}

impl Hash for Fingerprint {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.0 {
            Ok(digest) => state.write(digest),
            Err(number) => state.write_usize(*number),
        }
    }
}

impl HeapSize for Fingerprint {
    fn heap_size(&self) -> usize {
        0
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Ok(digest) => digest.iter().try_for_each(|byte| write!(f, "{byte:02x}")),
            Err(_) => f.write_str("unknown"),
        }
    }
}

#[cfg(feature = "store")]
impl serde::Serialize for Fingerprint {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if !self.is_known() {
            return Err(serde::ser::Error::custom("an argument or a file could not be read"));
        }
        to.collect_str(&format_args!("{self:?}"))
    }
}

/// The fingerprint of what `argument` serializes to, whatever the order of its maps and sets.
#[cfg(feature = "store")]
pub fn serialized<T: serde::Serialize + ?Sized>(argument: &T) -> Fingerprint {
    use sha2::{Digest, Sha256};
    let text = cache_tier::internal::spell(argument).inspect_err(|error| {
        tracing::warn!(%error, "a result is not cached, since an argument cannot be serialized");
    });
    Fingerprint::new(text.ok().map(|text| Sha256::digest(text).into()))
}
