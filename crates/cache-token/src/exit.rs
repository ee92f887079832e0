//! What a program that simply exits would lose, since a cache in a `static` is never dropped.
//!
//! Its commits are safe in the WAL. But its hits are not saved, and a copy of the database file alone would
//! lack them all, and hold the text of removed entries. So that is seen to when the process exits normally.

use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, Once, PoisonError, Weak};

use crate::cache::{Inner, LONGEST_WAIT};

static OPEN: Mutex<Vec<Weak<Inner>>> = Mutex::new(Vec::new());

#[expect(unsafe_code, reason = "std has no hook for a process's exit")]
// SAFETY: this is the signature in every C library, and any function is a valid argument.
unsafe extern "C" {
    safe fn atexit(hook: extern "C" fn()) -> c_int;
}

pub(crate) fn save_at_exit(cache: &Arc<Inner>) {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| _ = atexit(save_all));
    let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    open.retain(|cache| cache.strong_count() > 0);
    open.push(Arc::downgrade(cache));
}

/// Other threads may still be running, so nothing is closed and no wait is long.
extern "C" fn save_all() {
    let Ok(open) = OPEN.try_lock().map(|open| open.clone()) else { return };
    for cache in open.iter().filter_map(Weak::upgrade) {
        _ = catch_unwind(AssertUnwindSafe(move || {
            if cache.database.refuse_transaction().is_ok() {
                _ = cache.flush_within(LONGEST_WAIT);
                cache.tidy_or_warn();
                _ = cache.database.empty_wal(LONGEST_WAIT);
            }
        }));
    }
}
