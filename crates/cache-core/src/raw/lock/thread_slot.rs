//! One slot per thread, in which it names the reader-biased lock that it is reading.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicUsize, Mutex, global, lock, thread_local};

pub(super) struct ThreadSlot {
    /// The address of the lock, or zero. Only the slot's thread writes it.
    pub(super) reading: AtomicUsize,
    index: usize,
}

/// Slots are never freed, so a writer may look at one whose thread has ended. They are reused, so
/// there are no more of them than there have been threads at once.
#[derive(Default)]
struct Slots {
    all: Vec<&'static ThreadSlot>,
    unused: Vec<&'static ThreadSlot>,
}

global! {
    static SLOTS: Mutex<Slots> = Mutex::default();
}

/// Gives the thread's slot back when the thread ends.
struct ReturnOnExit;

impl Drop for ReturnOnExit {
    fn drop(&mut self) {
        _ = INDEX.try_with(|index| index.set(usize::MAX));
        // A slot that a leaked guard still occupies is never reused.
        if let Ok(Some(slot)) = OWN.try_with(Cell::take) {
            if slot.reading.load(Relaxed) == 0 {
                lock(&SLOTS).unused.push(slot);
            }
        }
    }
}

thread_local! {
    static OWN: Cell<Option<&'static ThreadSlot>> = const { Cell::new(None) };
    /// The index of `OWN`, or `usize::MAX`.
    static INDEX: Cell<usize> = const { Cell::new(usize::MAX) };
    static RETURN_ON_EXIT: ReturnOnExit = const { ReturnOnExit };
}

/// This thread's slot, if it has one and is not using it.
#[inline(always)]
pub(super) fn vacant() -> Option<&'static AtomicUsize> {
    OWN.with(Cell::get).map(|slot| &slot.reading).filter(|reading| reading.load(Relaxed) == 0)
}

/// A small number that no other running thread has. It is `None` while the thread is ending.
///
/// A thread that inherits the number of one that has ended sees all that thread's writes.
pub(crate) fn thread_index() -> Option<usize> {
    register().map(|slot| slot.index)
}

/// As [`thread_index`], but `usize::MAX` if the thread has none yet.
#[inline(always)]
pub(crate) fn known_thread_index() -> usize {
    INDEX.with(Cell::get)
}

/// Gives this thread a slot, unless it has one or is ending.
#[cold]
pub(super) fn register() -> Option<&'static ThreadSlot> {
    if OWN.with(Cell::get).is_none() && RETURN_ON_EXIT.try_with(|_| ()).is_ok() {
        let Slots { all, unused } = &mut *lock(&SLOTS);
        let slot = unused.pop().unwrap_or_else(|| {
            let slot = ThreadSlot { reading: AtomicUsize::new(0), index: all.len() };
            let slot: &ThreadSlot = Box::leak(Box::new(CachePadded::new(slot)));
            all.push(slot);
            slot
        });
        OWN.with(|own| own.set(Some(slot)));
        INDEX.with(|index| index.set(slot.index));
    }
    OWN.with(Cell::get)
}

/// Every slot. A thread that registers after this call sees everything written before it.
pub(super) fn all() -> Vec<&'static ThreadSlot> {
    lock(&SLOTS).all.clone()
}
