//! Recognising a few of std's types in code that is generic over serde's. This is the crate's only unsafe code.
//!
//! Serde refuses some paths and times, and fills a `Vec<u8>` one byte at a time, which is ten times slower than a copy.
//! A key that is a plain string can skip serde altogether.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

/// `value` as a `U`, if that is its type.
///
/// # Safety
///
/// Lifetimes are not compared, so the caller must keep nothing from the result for longer than `value` is borrowed.
#[expect(unsafe_code, reason = "serde's values need not be `'static`, so `Any` cannot do this")]
unsafe fn cast<T: ?Sized, U: ?Sized>(value: &T) -> Option<&U> {
    // SAFETY: `T` and `U` are one type but for lifetimes, so their references have one layout.
    (typeid::of::<T>() == typeid::of::<U>()).then(|| unsafe { std::mem::transmute_copy(&value) })
}

macro_rules! first_cast {
    ($value:ident as $target:ty: $($type:ty),+) => {
        // SAFETY: each of these types is covariant, and what it gives is borrowed for as long as the value is.
        None$(.or_else(|| unsafe { cast::<_, $type>($value) }.map(|it| -> &$target { it })))+
    };
}

#[expect(unsafe_code, reason = "as for `cast`")]
pub(crate) fn as_path<T: ?Sized>(value: &T) -> Option<&Path> {
    first_cast!(value as Path: Path, PathBuf, &Path, &PathBuf, Box<Path>, Arc<Path>, Arc<PathBuf>, Cow<'_, Path>)
}

#[expect(unsafe_code, reason = "as for `cast`")]
pub(crate) fn as_text<T: ?Sized>(value: &T) -> Option<&str> {
    first_cast!(value as str: str, String, &str)
}

#[expect(unsafe_code, reason = "as for `cast`")]
pub(crate) fn as_time<T: ?Sized>(value: &T) -> Option<&SystemTime> {
    first_cast!(value as SystemTime: SystemTime, &SystemTime)
}

/// A copy of `bytes`, if `T` is `Vec<u8>`.
#[expect(unsafe_code, reason = "as for `cast`")]
pub(crate) fn copied_as<T>(bytes: &[u8]) -> Option<T> {
    (typeid::of::<T>() == typeid::of::<Vec<u8>>()).then(|| {
        let copy = std::mem::ManuallyDrop::new(bytes.to_vec());
        // SAFETY: `T` is `Vec<u8>`, which has no lifetimes, and the original is never dropped.
        unsafe { std::mem::transmute_copy(&*copy) }
    })
}
