//! Refusing stored data that has a field which the type now lacks.

use std::collections::BTreeSet;

use super::CodecError;

/// The name of a struct, which is empty for a variant, and of a field that it skipped.
pub(super) type Skipped = BTreeSet<(&'static str, String)>;

/// A decoded value, and the fields of the data that its type skipped. The field that `#[serde(tag)]` adds to a
/// struct is not among them.
pub struct Decoded<T> {
    pub(super) value: T,
    pub(super) skipped: Skipped,
}

impl<T> std::fmt::Debug for Decoded<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Decoded").finish_non_exhaustive()
    }
}

impl<T> From<T> for Decoded<T> {
    fn from(value: T) -> Self {
        Self { value, skipped: Skipped::new() }
    }
}

impl<T> Decoded<T> {
    /// The value.
    ///
    /// # Errors
    ///
    /// If a field was skipped.
    pub fn whole(self) -> Result<T, CodecError> {
        let Some((owner, _)) = self.skipped.first() else { return Ok(self.value) };
        // A stored map looks like a struct, so these names may be its keys.
        tracing::debug!(fields = ?self.skipped, "a stored value has unknown fields");
        let owner = if owner.is_empty() { "a variant".into() } else { format!("`{owner}`") };
        Err(CodecError::decoding::<T>(format_args!(
            "unknown field in {owner} (its name is logged at debug level)"
        )))
    }

    /// As [`whole`](Self::whole), but it allows the fields that the type also skips in what it has written itself.
    ///
    /// # Errors
    ///
    /// If another field was skipped.
    pub fn whole_but_for_own(
        mut self,
        round_trip: impl FnOnce(&T) -> Result<Self, CodecError>,
    ) -> Result<T, CodecError> {
        if !self.skipped.is_empty() {
            let own = round_trip(&self.value).map(|own| own.skipped).unwrap_or_default();
            self.skipped.retain(|field| !own.contains(field));
        }
        self.whole()
    }
}
