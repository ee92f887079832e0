//! Calling several listeners, of which any may panic.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Delivers the events of one call. A listener's panic waits until all have been delivered.
#[derive(Default)]
pub(crate) struct Delivery {
    first_panic: Option<Box<dyn Any + Send>>,
}

impl Delivery {
    pub(crate) fn send(&mut self, event: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(event)) {
            self.first_panic.get_or_insert(panic);
        }
    }

    pub(crate) fn finish(self) {
        if let Some(panic) = self.first_panic {
            resume_unwind(panic);
        }
    }
}
