//! How many bytes an entry takes, for a limit in bytes.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

/// The bytes that a value owns on the heap, for [`max_bytes`](crate::Builder::max_bytes). It is implemented for
/// std's numbers, strings, paths, collections, tuples and pointers. What is behind an `Arc` counts in full for
/// each entry that has it.
///
/// ```
/// use cache_core::{Cache, HeapSize};
///
/// #[derive(Clone)]
/// struct Page {
///     status: u16,
///     body: String,
/// }
///
/// impl HeapSize for Page {
///     fn heap_size(&self) -> usize {
///         self.body.heap_size()
///     }
/// }
///
/// let pages = Cache::<String, Page>::builder().max_bytes(1 << 20).build();
/// pages.insert("/".into(), Page { status: 200, body: "x".repeat(5_000) });
/// assert!((5_000..5_300).contains(&pages.weight()));
/// ```
#[diagnostic::on_unimplemented(
    message = "`max_bytes` does not know the size of `{Self}`",
    note = "implement `HeapSize` for it, or use `max_weight` with a function that gives an entry's bytes"
)]
pub trait HeapSize {
    /// The bytes, not counting `size_of::<Self>()`. An estimate will do.
    fn heap_size(&self) -> usize;
}

/// The table's cells are about three quarters full, and the policy and the deadlines take some bytes for each.
pub(crate) fn bytes_of_entry<K: HeapSize, V: HeapSize>(key: &K, value: &V) -> u64 {
    let in_table = size_of::<(K, V)>() * 3 / 2 + 64;
    [in_table, key.heap_size(), value.heap_size()]
        .into_iter()
        .fold(0, |sum: u64, it| sum.saturating_add(it as u64))
}

macro_rules! sizes {
    ($([$($generics:tt)*] $type:ty, $it:pat => $size:expr;)*) => {$(
        impl<$($generics)*> HeapSize for $type {
            #[inline]
            fn heap_size(&self) -> usize {
                let $it = self;
                $size
            }
        }
    )*};
}

macro_rules! inline_only {
    ($($type:ty),*) => { sizes! { $([] $type, _ => 0;)* } };
}

inline_only!(
    u8,
    u16,
    u32,
    u64,
    u128,
    usize,
    i8,
    i16,
    i32,
    i64,
    i128,
    isize,
    f32,
    f64,
    bool,
    char,
    ()
);
inline_only!(
    str,
    Path,
    OsStr,
    std::time::Duration,
    std::time::SystemTime,
    std::net::IpAddr,
    std::net::SocketAddr
);

fn of_items<'a, T: HeapSize + 'a>(items: impl IntoIterator<Item = &'a T>) -> usize {
    items.into_iter().map(T::heap_size).sum()
}

fn behind_pointer<T: HeapSize + ?Sized>(value: &T) -> usize {
    size_of_val(value) + value.heap_size()
}

const REFERENCE_COUNTS: usize = 2 * size_of::<usize>();

sizes! {
    [] String, it => it.capacity();
    [] PathBuf, it => it.capacity();
    [] OsString, it => it.capacity();
    [T: ?Sized] &T, _ => 0;
    [T: HeapSize] [T], it => if std::mem::needs_drop::<T>() { of_items(it) } else { 0 };
    [T: HeapSize, const N: usize] [T; N], it => it[..].heap_size();
    [T: HeapSize] Vec<T>, it => it.capacity() * size_of::<T>() + it[..].heap_size();
    [T: HeapSize] VecDeque<T>, it => it.capacity() * size_of::<T>() + of_items(it);
    [T: HeapSize] Option<T>, it => of_items(it);
    [T: HeapSize, E: HeapSize] Result<T, E>, it => it.as_ref().map_or_else(E::heap_size, T::heap_size);
    [T: HeapSize + ?Sized] Box<T>, it => behind_pointer(&**it);
    [T: HeapSize + ?Sized] Arc<T>, it => REFERENCE_COUNTS + behind_pointer(&**it);
    [T: HeapSize + ?Sized] Rc<T>, it => REFERENCE_COUNTS + behind_pointer(&**it);
    [T: ToOwned<Owned: HeapSize> + ?Sized] Cow<'_, T>, it => if let Cow::Owned(owned) = it { owned.heap_size() } else { 0 };
    [T: HeapSize, S] HashSet<T, S>, it => it.capacity() * (size_of::<T>() + 1) * 8 / 7 + of_items(it);
    [K: HeapSize, V: HeapSize, S] HashMap<K, V, S>, it =>
        it.capacity() * (size_of::<(K, V)>() + 1) * 8 / 7 + of_items(it.keys()) + of_items(it.values());
    [T: HeapSize] BTreeSet<T>, it => it.len() * size_of::<T>() * 3 / 2 + of_items(it);
    [K: HeapSize, V: HeapSize] BTreeMap<K, V>, it =>
        it.len() * size_of::<(K, V)>() * 3 / 2 + of_items(it.keys()) + of_items(it.values());
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: HeapSize, $($rest: HeapSize),*> HeapSize for ($first, $($rest),*) {
            #[expect(non_snake_case, reason = "each part is named for its type")]
            fn heap_size(&self) -> usize {
                let ($first, $($rest),*) = self;
                $first.heap_size() $(+ $rest.heap_size())*
            }
        }
        tuples!($($rest)*);
    };
}
tuples!(A B C D E F G H I J K L);
