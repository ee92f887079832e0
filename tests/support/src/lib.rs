//! What the tests of several crates share.

#![allow(clippy::missing_panics_doc, reason = "a panic is how a test fails")]

mod child;
mod events;
pub mod heap;
pub mod history;
pub mod layers;
#[cfg(feature = "redis")]
mod proxy;
#[cfg(feature = "redis")]
mod server;

use std::io::Write;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

pub use child::{Child, child_role, listen, say};
pub use events::on_events;
#[cfg(feature = "redis")]
pub use proxy::{Fate, Held, Proxy};
#[cfg(feature = "redis")]
pub use server::{Redis, free_port, listener};

/// A number of seconds.
pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Turns a hang into a failure.
pub fn finishes(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = std::thread::spawn(move || {
        let _running = running;
        test();
    });
    assert_eq!(ended.recv_timeout(secs(180)), Err(RecvTimeoutError::Disconnected), "it hangs");
    if let Err(panic) = thread.join() {
        std::panic::resume_unwind(panic);
    }
}

/// Waits for what another thread or process will bring about.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < secs(30), "it never came to hold");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Sends a signal, such as `STOP`, to a process that the test has started.
pub fn signal(name: &str, process: u32) {
    let kill = format!("kill -{name} {process}");
    assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

/// Says that this test is skipped, past the harness's capture of output.
pub fn skip(why: &str) {
    let note = format!("skipped {}: {why}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(note.as_bytes()).unwrap();
}

/// A file or folder of the reference material, or a note that the test is skipped.
pub fn reference(path: &str) -> Option<PathBuf> {
    let dir = std::env::var_os("CACHE_REFERENCE_DIR");
    if dir.is_none() {
        skip("CACHE_REFERENCE_DIR is not set");
    }
    Some(PathBuf::from(dir?).join(path))
}
