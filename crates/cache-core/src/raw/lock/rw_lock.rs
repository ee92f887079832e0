//! The lock itself. The `raw` module's documentation argues that it is sound.
//!
//! A reader announces itself and then looks for a writer, and needs a fence between the two steps.
//! The lock's state decides who pays for that fence:
//!
//! - Normally the reader does, with one atomic swap on the flag of its stripe. If another reader
//!   holds that flag, it adds itself to a shared count instead, so readers never wait for each other.
//! - A lock that has had no writer for a while becomes *reader-biased*. Readers then announce
//!   themselves with a plain store to their thread's slot. The next writer pays instead: it has
//!   the system fence every thread, and ends the bias.

use std::cell::{Cell, UnsafeCell};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::compiler_fence;

use crossbeam_utils::CachePadded;

use super::parking::{Parking, spin_until};
use super::stripe::{MAX_STRIPES, change_stripe, own_stripe, stripe_count};
use super::{membarrier, thread_slot};
use crate::sync::{AtomicU32, AtomicUsize, thread_local};
use crate::time::Instant;

// The states. Only a writer ends `BIASED`, and every write leaves the lock `UNBIASED`.
const UNBIASED: u32 = 0;
/// Unbiased, and without a writer since `quiet_since`.
const QUIET: u32 = 1;
const BIASED: u32 = 2;
const WRITING: u32 = 3;

/// A thread considers biasing a lock once in this many fenced reads.
const READS_PER_REVIEW: u32 = if cfg!(test) { 1 } else { 1024 };
/// Ending the bias interrupts every running thread, so it starts only after this long unwritten.
const QUIET_MILLIS: usize = if cfg!(test) { 0 } else { 10 };

/// A `try_write` that meets a slow reader holds up other readers, so this many are then skipped.
const SKIPPED_TRIES: u32 = if cfg!(test) { 0 } else { 4096 };

thread_local! {
    static READS_UNTIL_REVIEW: Cell<u32> = const { Cell::new(READS_PER_REVIEW) };
}

/// The order of the fields puts the start of `data` in the cache line of `state`. Every call
/// fetches that line anyway, so it is the best place for what writers change and readers read.
#[repr(C)]
pub(crate) struct RwLock<T> {
    /// Each is held by at most one reader, which sets it to 1.
    flags: [CachePadded<AtomicUsize>; MAX_STRIPES],
    state: AtomicU32,
    /// The readers that hold neither a flag nor a slot.
    readers: AtomicU32,
    parking: Parking,
    data: UnsafeCell<T>,
    stripes: usize,
    quiet_since: AtomicUsize,
    tries_to_skip: AtomicU32,
}

// SAFETY: the lock hands out `&T` to several threads or `&mut T` to one, as the standard library's
// does, and has the same bounds.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    pub(crate) fn new(data: T) -> Self {
        Self {
            flags: std::array::from_fn(|_| CachePadded::new(AtomicUsize::new(0))),
            state: AtomicU32::new(UNBIASED),
            readers: AtomicU32::new(0),
            parking: Parking::default(),
            data: UnsafeCell::new(data),
            stripes: stripe_count(),
            quiet_since: AtomicUsize::new(0),
            tries_to_skip: AtomicU32::new(0),
        }
    }

    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn has_no_writer(&self) -> bool {
        self.state.load(SeqCst) != WRITING
    }

    #[inline(always)]
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        self.try_read().unwrap_or_else(|| self.read_contended())
    }

    /// The read lock, if it can be had at once. It also fails now and then for no reason, so that
    /// [`Self::read`] gets to review the bias.
    #[inline(always)]
    pub(crate) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        if self.state.load(Relaxed) == BIASED {
            if let Some(slot) = thread_slot::vacant() {
                slot.store(self.address(), Release);
                compiler_fence(SeqCst);
                let guard = ReadGuard::new(self, Some(slot));
                return (self.state.load(Acquire) == BIASED).then_some(guard);
            }
        }
        let reads_left = READS_UNTIL_REVIEW.with(Cell::get).checked_sub(1)?;
        READS_UNTIL_REVIEW.with(|reads| reads.set(reads_left));
        let flag = &*self.flags[own_stripe()];
        if flag.swap(1, SeqCst) != 0 {
            return None;
        }
        let guard = ReadGuard::new(self, Some(flag));
        self.has_no_writer().then_some(guard)
    }

    /// Joins the counted readers, and waits if there is a writer.
    #[cold]
    fn read_contended(&self) -> ReadGuard<'_, T> {
        if READS_UNTIL_REVIEW.with(Cell::get) == 0 {
            READS_UNTIL_REVIEW.with(|reads| reads.set(READS_PER_REVIEW));
            self.review_bias();
        } else if self.flags[own_stripe()].load(Relaxed) != 0 {
            change_stripe();
        }
        let attempt = || {
            self.readers.fetch_add(1, SeqCst);
            let guard = ReadGuard::new(self, None);
            self.has_no_writer().then_some(guard)
        };
        let at_once = self.has_no_writer().then(attempt).flatten();
        at_once.unwrap_or_else(|| self.parking.acquire(|| self.has_no_writer(), attempt))
    }

    #[inline(always)]
    fn withdraw_reader(&self, announced: Option<&AtomicUsize>) {
        if let Some(word) = announced {
            word.store(0, Release);
        } else {
            self.readers.fetch_sub(1, Release);
        }
        self.parking.notify();
    }

    /// Moves the lock one step towards being reader-biased.
    #[cold]
    fn review_bias(&self) {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let now = || START.elapsed().as_millis() as usize;
        let advance = |from, to| _ = self.state.compare_exchange(from, to, SeqCst, Relaxed);
        let quiet_for = || now().wrapping_sub(self.quiet_since.load(Relaxed));
        match self.state.load(Acquire) {
            UNBIASED => {
                self.quiet_since.store(now(), Relaxed);
                advance(UNBIASED, QUIET);
            }
            QUIET if (QUIET_MILLIS..).contains(&quiet_for()) && membarrier::is_available() => {
                advance(QUIET, BIASED);
            }
            BIASED => _ = thread_slot::register(),
            _ => {}
        }
    }

    #[inline(always)]
    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        let before =
            if self.parking.is_starving() { WRITING } else { self.state.swap(WRITING, SeqCst) };
        if matches!(before, BIASED | WRITING) || !self.has_no_fenced_reader() {
            self.write_contended(before);
        }
        WriteGuard { lock: self, exclusive: PhantomData }
    }

    /// Goes on from finding the state `before`, until the lock is this thread's alone.
    #[cold]
    fn write_contended(&self, mut before: u32) {
        if before == WRITING {
            before = self.parking.acquire(|| self.has_no_writer(), || self.try_take_state());
        }
        let has_no_reader = self.watch_readers(before);
        self.parking.wait_until(has_no_reader);
    }

    /// The write lock, unless another writer has it or a reader stays for more than an instant.
    /// In the second case it also fails for a while afterwards.
    pub(crate) fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        if let Some(left) = self.tries_to_skip.load(Relaxed).checked_sub(1) {
            self.tries_to_skip.store(left, Relaxed);
            return None;
        }
        let before = self.try_take_state()?;
        if spin_until(self.watch_readers(before)) {
            return Some(WriteGuard { lock: self, exclusive: PhantomData });
        }
        self.tries_to_skip.store(SKIPPED_TRIES, Relaxed);
        self.release_state(before);
        None
    }

    /// Returns the state that this thread replaced with `WRITING`.
    fn try_take_state(&self) -> Option<u32> {
        Some(self.state.swap(WRITING, SeqCst)).filter(|&before| before != WRITING)
    }

    #[inline(always)]
    fn release_state(&self, state: u32) {
        self.state.store(state, Release);
        self.parking.notify();
    }

    /// Returns a test of whether all readers have left, for the writer that replaced `before`.
    fn watch_readers(&self, before: u32) -> impl Fn() -> bool {
        let mut slots = Vec::new();
        if before == BIASED {
            membarrier::fence_all_threads();
            slots = thread_slot::all();
        }
        move || {
            self.has_no_fenced_reader()
                && slots.iter().all(|slot| slot.reading.load(SeqCst) != self.address())
        }
    }

    #[inline(always)]
    fn has_no_fenced_reader(&self) -> bool {
        self.readers.load(SeqCst) == 0
            && self.flags[..self.stripes].iter().all(|flag| flag.load(SeqCst) == 0)
    }
}

/// It is created as soon as the reader has announced itself, since dropping it withdraws that, and
/// is handed out only if the reader then sees no writer.
pub(crate) struct ReadGuard<'a, T> {
    lock: &'a RwLock<T>,
    /// The slot or flag that this reader set. With neither, it is among the counted readers.
    announced: Option<&'a AtomicUsize>,
    /// Only its own thread may clear a slot, so the guard is not `Send`.
    thread_bound: PhantomData<*const ()>,
}

impl<'a, T> ReadGuard<'a, T> {
    #[inline(always)]
    fn new(lock: &'a RwLock<T>, announced: Option<&'a AtomicUsize>) -> Self {
        Self { lock, announced, thread_bound: PhantomData }
    }
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: this reader announced itself and then saw no writer (steps 2 and 4 in `raw`).
        unsafe { &*self.lock.data.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.lock.withdraw_reader(self.announced);
    }
}

pub(crate) struct WriteGuard<'a, T> {
    lock: &'a RwLock<T>,
    exclusive: PhantomData<&'a mut T>,
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: as for `deref_mut`.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this writer took the state and then saw no reader (steps 1, 3 and 4 in `raw`).
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.lock.release_state(UNBIASED);
    }
}
