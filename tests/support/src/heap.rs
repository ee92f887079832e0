//! Counts each thread's heap bytes. A thread-local sum is cheap enough to leave on while timing.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// The allocator that the functions here need. A binary makes it its `#[global_allocator]`.
#[derive(Debug)]
pub struct Counting;

thread_local! {
    /// It is negative in a thread that frees what others allocated.
    static HELD: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
}

fn count(taken: usize, freed: usize) {
    let held = HELD.get().wrapping_add_unsigned(taken).wrapping_sub_unsigned(freed);
    HELD.set(held);
    PEAK.set(PEAK.get().max(held));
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

/// What some work did to this thread's heap, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Growth {
    /// What it left allocated.
    pub kept: isize,
    /// The most that it had allocated at once.
    pub peak: isize,
}

/// Runs `work`. Calls must not be nested.
pub fn growth_during<T>(work: impl FnOnce() -> T) -> (T, Growth) {
    let before = HELD.get();
    PEAK.set(before);
    let result = work();
    (result, Growth { kept: HELD.get() - before, peak: PEAK.get() - before })
}
