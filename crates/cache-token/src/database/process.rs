//! Noticing a fork, without a system call on each read.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

static FORKS: AtomicU32 = AtomicU32::new(0);

/// A number that differs in a child that was forked after [`watch`] was called.
pub(super) fn generation() -> u32 {
    FORKS.load(Relaxed)
}

pub(super) fn watch() {
    #[cfg(unix)]
    {
        type Hook = Option<extern "C" fn()>;

        #[expect(unsafe_code, reason = "std has no hook for a fork")]
        // SAFETY: this is the signature in POSIX. The hook only changes an atomic, which a child may do.
        unsafe extern "C" {
            safe fn pthread_atfork(
                before: Hook,
                in_parent: Hook,
                in_child: Hook,
            ) -> std::ffi::c_int;
        }

        extern "C" fn count() {
            FORKS.fetch_add(1, Relaxed);
        }

        static REGISTERED: std::sync::Once = std::sync::Once::new();
        REGISTERED.call_once(|| _ = pthread_atfork(None, None, Some(count)));
    }
}
