//! A vector of fixed capacity that starts on a cache line.

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

const CACHE_LINE: usize = 64;

/// A `Vec` is aligned only as its items are, so every second 32-byte item can straddle two cache
/// lines. Here none does.
pub(crate) struct AlignedVec<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    items: PhantomData<T>,
}

// SAFETY: the vector owns its items and shares them only through references, as a `Vec` does.
unsafe impl<T: Send> Send for AlignedVec<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for AlignedVec<T> {}

impl<T> AlignedVec<T> {
    /// Reserves the memory without touching it.
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        let layout = Self::layout(capacity);
        let start = if layout.size() == 0 {
            NonNull::dangling()
        } else {
            // SAFETY: the size is not zero.
            let block = unsafe { alloc::alloc(layout) };
            NonNull::new(block.cast()).unwrap_or_else(|| alloc::handle_alloc_error(layout))
        };
        Self { start, len: 0, capacity, items: PhantomData }
    }

    fn layout(capacity: usize) -> Layout {
        let layout = Layout::array::<T>(capacity).and_then(|layout| layout.align_to(CACHE_LINE));
        layout.expect("the items fit in the address space")
    }

    /// There must be room for the item.
    #[inline]
    pub(crate) fn push(&mut self, item: T) {
        assert!(self.len < self.capacity, "the vector is full");
        // SAFETY: by invariants 1 and 2 this position is in the block, and holds no item.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: the item is initialised, and `len` no longer covers it, so it is read once.
        Some(unsafe { self.start.add(self.len).read() })
    }
}

impl<T> Deref for AlignedVec<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: by invariant 2 these items are initialised. They are borrowed as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for AlignedVec<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for AlignedVec<T> {
    fn drop(&mut self) {
        /// Frees the block even if an item's destructor panics.
        struct Block(*mut u8, Layout);

        impl Drop for Block {
            fn drop(&mut self) {
                if self.1.size() > 0 {
                    // SAFETY: by invariant 1 the block was allocated with this layout.
                    unsafe { alloc::dealloc(self.0, self.1) };
                }
            }
        }

        let _block = Block(self.start.as_ptr().cast(), Self::layout(self.capacity));
        // SAFETY: the items are initialised, and nothing uses them afterwards.
        unsafe { std::ptr::drop_in_place::<[T]>(&raw mut **self) };
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
    use std::rc::Rc;

    use super::{AlignedVec, CACHE_LINE};

    fn matches_a_vec<T: Clone + PartialEq>(item: impl Fn(usize) -> T) {
        let (mut aligned, mut plain) = (AlignedVec::with_capacity(100), Vec::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [100, 0, 37, 5, 100, 60] {
            while plain.len() < len {
                plain.push(item(rng.usize(..)));
                aligned.push(plain[plain.len() - 1].clone());
            }
            while plain.len() > len {
                assert!(aligned.pop() == plain.pop());
            }
            assert!(aligned.iter_mut().eq(&mut plain));
        }
        assert!(size_of::<T>() == 0 || aligned.as_ptr().addr() % CACHE_LINE == 0);
    }

    #[test]
    fn it_matches_a_vec_for_items_of_any_size_and_alignment() {
        #[derive(Clone, PartialEq)]
        #[repr(align(256))]
        struct Aligned(usize);
        matches_a_vec(|_| ());
        matches_a_vec(|number| number as u8);
        matches_a_vec(|number| number.to_string());
        matches_a_vec(|number| [number; 400]);
        matches_a_vec(Aligned);
    }

    #[test]
    #[should_panic(expected = "the vector is full")]
    fn it_never_writes_past_its_capacity() {
        let mut items = AlignedVec::with_capacity(1);
        items.push(1);
        items.push(2);
    }

    #[test]
    fn every_item_is_dropped_once_even_if_one_destructor_panics() {
        struct Item(#[expect(dead_code, reason = "it is only counted")] Rc<()>, bool);
        impl Drop for Item {
            fn drop(&mut self) {
                if self.1 {
                    resume_unwind(Box::new(()));
                }
            }
        }
        let (alive, mut items) = (Rc::new(()), AlignedVec::with_capacity(20));
        (0..20).for_each(|index| items.push(Item(alive.clone(), index == 10)));
        assert!(catch_unwind(AssertUnwindSafe(|| drop(items))).is_err());
        assert_eq!(Rc::strong_count(&alive), 1);
    }
}
