//! Spreading a lock's readers over a few cache lines.

use std::cell::Cell;

use crate::sync::{cores, thread_local};

pub(super) const MAX_STRIPES: usize = 16;

thread_local! {
    /// Always below `stripe_count()`, since writers look at no other stripes.
    static STRIPE: Cell<usize> = const { Cell::new(0) };
}

/// One per core. A writer scans every stripe, so more stripes slow writes.
pub(super) fn stripe_count() -> usize {
    cores().clamp(2, MAX_STRIPES)
}

/// This thread's stripe, which tends to differ from those of threads that read at the same time.
#[inline(always)]
pub(super) fn own_stripe() -> usize {
    STRIPE.with(Cell::get) % MAX_STRIPES
}

/// For a thread that found another one in its stripe.
pub(super) fn change_stripe() {
    STRIPE.with(|stripe| stripe.set((stripe.get() + 1) % stripe_count()));
}
