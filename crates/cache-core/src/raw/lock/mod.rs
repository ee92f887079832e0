//! A reader-writer lock whose readers do not write to a shared cache line.

mod backoff;
mod membarrier;
mod parking;
mod rw_lock;
mod stripe;
mod thread_slot;

pub use membarrier::disable_membarrier;
pub(crate) use rw_lock::{ReadGuard, RwLock, WriteGuard};
pub(crate) use thread_slot::{known_thread_index, thread_index};
