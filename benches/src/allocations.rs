//! Counts each thread's heap bytes. A thread-local sum is cheap enough to leave on while timing.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    static HELD: Cell<usize> = const { Cell::new(0) };
}

fn count(taken: usize, freed: usize) {
    HELD.set(HELD.get().wrapping_add(taken).wrapping_sub(freed));
}

// SAFETY: every call goes to `System` unchanged, and counting neither allocates nor panics.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(0, layout.size());
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size, layout.size());
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.realloc(block, layout, size) }
    }
}

/// The heap bytes that the result of `build` holds, if it was built on this thread alone.
pub(crate) fn held_by<T>(build: impl FnOnce() -> T) -> usize {
    let before = HELD.get();
    let _built = build();
    HELD.get().wrapping_sub(before)
}

#[test]
fn counts_what_is_kept_and_not_what_was_freed() {
    let build = || {
        let mut kept = vec![0_u8; 5_000].repeat(2);
        kept.reserve_exact(1_000);
        kept
    };
    assert_eq!(held_by(build), 11_000);
}
