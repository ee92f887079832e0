//! A memory fence in every thread of the process at once, where the system offers one.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

static DISABLED: AtomicBool = AtomicBool::new(false);

/// Stops every cache in this process from using Linux's `membarrier` system call.
///
/// A cache that is only being read lets its readers skip a memory fence, and the next writer makes
/// up for that with one call of `membarrier`. A sandbox that answers the call with an error needs
/// nothing from you. If yours kills the process instead, call this before other threads use a
/// cache, or set the environment variable `CACHE_STACK_NO_MEMBARRIER` to any value. Each hit then
/// runs the fence itself, which costs a few nanoseconds. A cache whose readers already skip the fence
/// still makes the call once for each shard, at its next write. On other systems this does nothing.
///
/// ```
/// cache_core::disable_membarrier();
/// ```
pub fn disable_membarrier() {
    DISABLED.store(true, SeqCst);
}

#[cfg(all(target_os = "linux", not(miri), not(test), not(cache_stack_portable)))]
mod system {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::SeqCst;
    use std::time::Duration;

    use rustix::thread::MembarrierCommand::{self, PrivateExpedited, RegisterPrivateExpedited};

    use super::{DISABLED, disable_membarrier};

    static ASKED: AtomicBool = AtomicBool::new(false);
    static REGISTERED: AtomicBool = AtomicBool::new(false);

    fn call(command: MembarrierCommand) -> bool {
        rustix::thread::membarrier(command).is_ok()
    }

    /// The first call registers the process, which can take some milliseconds. Calls made
    /// meanwhile do not wait for it, and return false.
    pub(crate) fn is_available() -> bool {
        if !ASKED.load(SeqCst) && !ASKED.swap(true, SeqCst) {
            let is_allowed =
                !DISABLED.load(SeqCst) && std::env::var_os("CACHE_STACK_NO_MEMBARRIER").is_none();
            let works = is_allowed && call(RegisterPrivateExpedited) && call(PrivateExpedited);
            REGISTERED.store(works, SeqCst);
        }
        REGISTERED.load(SeqCst) && !DISABLED.load(SeqCst)
    }

    pub(crate) fn fence_all_threads() {
        if !call(PrivateExpedited) {
            // The call was forbidden after a lock became reader-biased. None becomes so again, and
            // this sleep is many orders of magnitude longer than a processor holds a store back.
            disable_membarrier();
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

#[cfg(not(all(target_os = "linux", not(miri), not(test), not(cache_stack_portable))))]
mod system {
    /// Under shuttle every step is ordered anyway, so the reader-biased path is checked too.
    pub(crate) fn is_available() -> bool {
        cfg!(test)
    }

    pub(crate) fn fence_all_threads() {}
}

pub(super) use system::{fence_all_threads, is_available};
