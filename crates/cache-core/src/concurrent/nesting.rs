//! Ending the recursion of listeners that use their own cache during a mass expiry.
//!
//! A call purges a few expired entries and reports them. If the listener or a destructor then uses
//! the cache, that call purges a few more and reports them, and so on until the stack overflows.
//! So once reports are nested a few deep, a call purges everything that is due.

use std::cell::Cell;

use crate::sync::thread_local;

const MAX_DEPTH: usize = 4;

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// Held by a thread while it reports and drops expired entries.
pub(crate) struct ReportingExpiry(());

impl ReportingExpiry {
    pub(crate) fn enter() -> Self {
        DEPTH.with(|depth| depth.set(depth.get() + 1));
        Self(())
    }
}

impl Drop for ReportingExpiry {
    fn drop(&mut self) {
        DEPTH.with(|depth| depth.set(depth.get() - 1));
    }
}

/// The steps of purging to do now, by a call that would like to do `usual`.
pub(super) fn purge_steps(usual: usize) -> usize {
    if DEPTH.with(Cell::get) >= MAX_DEPTH { usize::MAX } else { usual }
}
