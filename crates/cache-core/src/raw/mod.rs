//! All of this crate's `unsafe` code, behind safe interfaces, and the argument that it is sound.
//!
//! Nothing outside this module can break the reasoning below. The crate's unit tests check it with
//! shuttle, and `cargo xtask sanitize` runs the integration tests under AddressSanitizer.
//!
//! # The reader-writer lock
//!
//! [`RwLock`] must never let a `&mut T` exist beside any other reference to its data.
//!
//! 1. *Writers exclude each other.* A writer owns the lock from the moment that its atomic swap
//!    changes `state` to `WRITING` until it stores another state. Every other change of `state`
//!    is a compare-and-swap from a state that is not `WRITING`.
//! 2. *A reader announces itself, and then checks for a writer.* It has three ways to announce
//!    itself: it stores the lock's address in its thread's slot, it sets its stripe's flag, or it
//!    adds one to the lock's count of readers. It withdraws the announcement only after its last
//!    use of the data. Only the thread that owns a slot writes it, and only the thread whose swap
//!    set a flag clears it.
//! 3. *A writer takes `state`, and then checks for readers.* It touches the data only after it has
//!    seen every flag clear and the count at zero, and, if `state` was `BIASED`, no slot naming
//!    the lock.
//! 4. *One of the two sees the other.* For flags and the count, both steps on both sides are
//!    sequentially consistent. For slots the reader has only a compiler fence between its steps,
//!    and goes on only if `state` is still `BIASED`. The writer that ends `BIASED` calls
//!    `membarrier` between its own steps, which runs a full fence in every thread. If that fence
//!    comes after the reader's store, the writer sees the slot. If it comes before, the reader
//!    sees that `state` has changed. A writer that gives up puts `BIASED` back, so the next writer
//!    looks at the slots again.
//! 5. *Each sees what came before.* Unlocking is a release, and the loads in steps 2 and 3 acquire.
//!
//! Step 4 has one exception. If the system refuses `membarrier` after it has allowed it, the writer
//! sleeps for 10 ms instead, and relies on processors to publish a store within that time.
//!
//! Backoff, parking and the queue decide only who goes next. Exclusion never depends on them.
//!
//! # The aligned vector
//!
//! [`AlignedVec`] keeps two invariants, and calls no code of `T` but its destructor.
//!
//! 1. The vector alone owns a block with room for `capacity` items, which never changes. The block
//!    is freed with the layout that it was allocated with, and one of no bytes is never allocated.
//! 2. `len <= capacity`, and item `i` is initialised if and only if `i < len`.
//!
//! # Processor instructions
//!
//! [`prefetch`] and [`matching_bytes`] use SSE instructions that every x86-64 processor has. A
//! prefetch reads nothing and cannot fault, whatever its address.
//!
//! [`prefetch_pointee`] loads words from within a live reference, so those loads cannot fault either.
//! The words may be padding, or a cell that another reader is changing, which Rust code must not read.
//! That is why it is written in assembly: they reach only a prefetch and a register that is discarded,
//! so the block has no visible effect.

#![allow(unsafe_code)]

mod aligned_vec;
mod cpu;
mod lock;

pub(crate) use aligned_vec::AlignedVec;
pub(crate) use cpu::{cold_path, matching_bytes, prefetch, prefetch_pointee};
pub use lock::disable_membarrier;
pub(crate) use lock::{ReadGuard, RwLock, WriteGuard, known_thread_index, thread_index};
