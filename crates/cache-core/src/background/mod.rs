//! The threads that a user can ask for. None starts before it has work, and each ends when it has
//! none left.

mod housekeeper;
mod pool;
mod spawner;
mod timer;

pub use housekeeper::Housekeeper;
pub(crate) use pool::Pool;
pub use spawner::{BlockingWork, Spawner, Task, block_on};
pub use timer::sleep;
pub(crate) use timer::{Alarm, TIMEOUTS};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// For real threads, which the model checks never start.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
