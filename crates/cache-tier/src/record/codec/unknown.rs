//! Refusing stored data that has a field which the type now lacks.

use std::collections::BTreeMap;

use super::CodecError;

/// By the name of a struct, which is empty for a variant, and of a field that it skipped: whether the struct
/// [has room](Layout::has_room) for that field.
pub(super) type Skipped = BTreeMap<(&'static str, String), bool>;

/// What has been read of one struct.
#[derive(Default)]
pub(super) struct Layout {
    values: usize,
    /// Their size in memory: without padding, and with that of `repr(C)`.
    packed: usize,
    padded: usize,
    pub(super) skipped: Vec<String>,
}

impl Layout {
    pub(super) fn add<F>(&mut self) {
        self.values += 1;
        self.packed += size_of::<F>();
        self.padded = self.padded.next_multiple_of(align_of::<F>()) + size_of::<F>();
    }

    /// Whether the skipped fields may be ones that `T` writes but does not read. Serde names those only to a caller
    /// that can serialize. But a `T` that has read all its `named` fields, and is larger than they explain, has another.
    pub(super) fn has_room<T>(&self, named: &[&str]) -> bool {
        let [packed, padded] =
            [self.packed, self.padded].map(|size| size.next_multiple_of(align_of::<T>()));
        self.values == named.len() + self.skipped.len()
            && size_of::<T>() > packed
            && size_of::<T>() != padded
    }
}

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
    /// If a field was skipped, and its struct has no room for one with `#[serde(skip_deserializing)]`.
    pub fn whole(mut self) -> Result<T, CodecError> {
        self.skipped.retain(|_, has_room| !*has_room);
        self.refusing_skipped()
    }

    fn refusing_skipped(self) -> Result<T, CodecError> {
        let Some((owner, _)) = self.skipped.keys().next() else { return Ok(self.value) };
        // A stored map looks like a struct, so these names may be its keys.
        tracing::debug!(fields = ?self.skipped, "a stored value has unknown fields");
        let owner = if owner.is_empty() { "a variant".into() } else { format!("`{owner}`") };
        Err(CodecError::decoding::<T>(format_args!(
            "unknown field in {owner} (its name is logged at debug level)"
        )))
    }

    /// As [`whole`](Self::whole), but it allows just the fields that the type also skips in what it has written itself.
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
            self.skipped.retain(|field, _| !own.contains_key(field));
        }
        self.refusing_skipped()
    }
}
